//! The store with no ring in front, on one thread and on two. `memcpy` shows how far the machine's
//! memory lets anything scale.

use std::thread;

use radixblk::harness::DirectDisk;

use crate::memcpy::{Copier, FlatArray, copy, copy_unverified};
use crate::report::{Table, Unit, figure};
use crate::workload::{FILL, RANDOM, Request, Run, Workload};
use crate::{Options, pin};

impl Copier for DirectDisk {
    fn transfer(&mut self, requests: &[Request], blocks: &mut [u8]) {
        DirectDisk::transfer(
            self,
            requests
                .iter()
                .map(|request| (request.offset, request.write)),
            blocks,
        );
    }
}

pub fn scaling(options: &Options) {
    let span = options.span_bytes();
    let (mut store, array) = (DirectDisk::new(span), FlatArray::new(span));
    copy(&mut store, Run::new(FILL, span, None));
    copy(&mut &array, Run::new(FILL, span, None));
    let contestants = [
        ("store, 2 threads", (true, 2)),
        ("store, 1 thread", (true, 1)),
        ("memcpy, 2 threads", (false, 2)),
        ("memcpy, 1 thread", (false, 1)),
    ];
    for workload in RANDOM {
        let title = format!("No ring: {}", workload.title);
        let table = Table::measure(
            &title,
            Unit::of(&workload),
            options.runs,
            &contestants,
            |&(is_store, threads)| match is_store {
                true => on_threads(options, threads, workload, &store),
                false => on_threads(options, threads, workload, &&array),
            },
        );
        let gain = |row: usize| table.rows[row].median() / table.rows[row + 1].median();
        println!(
            "  two threads / one: store {:.2}, memcpy {:.2}",
            gain(0),
            gain(2)
        );
    }
}

/// The sum of what `threads` threads achieve together, each on a CPU of its own.
fn on_threads(
    options: &Options,
    threads: usize,
    workload: Workload,
    copier: &(impl Copier + Clone + Send),
) -> f64 {
    thread::scope(|scope| {
        let start = |&cpu: &usize| {
            let mut copier = copier.clone();
            scope.spawn(move || {
                pin(&[cpu]);
                let run = Run::new(workload, options.span_bytes(), Some(options.time));
                figure(&workload, &copy_unverified(&mut copier, run))
            })
        };
        let running: Vec<_> = options.cpus[..threads].iter().map(start).collect();
        running
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .sum()
    })
}
