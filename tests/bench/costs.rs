//! The sections that measure what radixblk costs its host: CPU time, memory, and the time of its
//! commands.

use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::Options;
use crate::back_end::PLAIN;
use crate::report::{Row, Table, Unit};
use crate::support::*;

pub fn cpu(options: &Options) {
    let disk = PLAIN.start_filled(options, options.span_bytes());
    let (server, mut client) = (disk.server(), disk.server().connect());
    println!("\nCPU time with a front end attached (% of one CPU)");
    for (name, period) in [
        ("idle", None),
        ("1,000 reads a second", Some(Duration::from_millis(1))),
    ] {
        sleep(Duration::from_millis(500));
        let shares = (0..options.runs).map(|_| {
            let (start, before) = (Instant::now(), server.cpu_time());
            match period {
                Some(period) => read_slowly(&mut client, options, period),
                None => sleep(options.time),
            }
            100.0 * (server.cpu_time() - before).div_duration_f64(start.elapsed())
        });
        println!(
            "  {name:26}{:9.3}",
            Row::new(name, shares.collect()).median()
        );
    }
}

fn read_slowly(queue: &mut Queue, options: &Options, period: Duration) {
    let start = Instant::now();
    for number in 0..options.time.div_duration_f64(period) as u32 {
        queue
            .read(
                u64::from(number) * 1021 * PAGE % options.span_bytes(),
                PAGE as usize,
            )
            .unwrap();
        sleep((start + period * (number + 1)).saturating_duration_since(Instant::now()));
    }
}

pub fn memory(options: &Options) {
    let show = |name: &str, bytes: u64| println!("  {name:54}{:9.1}", bytes as f64 / MIB as f64);
    let settle = || sleep(Duration::from_secs(2));
    println!("\nResident memory (MiB)");

    let huge = PLAIN.start(options, 1 << 60);
    huge.server()
        .connect()
        .write((1 << 60) - SECTOR, &[1; 512])
        .unwrap();
    show(
        "a 1 EiB disk with its last sector written",
        huge.server().resident(),
    );

    let span = options.span_bytes();
    let disk = PLAIN.start(options, span);
    let server = disk.server();
    show(
        &format!("a {} MiB disk, empty", options.span),
        server.resident(),
    );
    disk.fill(span);
    settle();
    show("full", server.resident());

    let mut control = Control::connect(server.socket());
    let forks: Vec<_> = (0..100)
        .map(|number| server.path(&format!("fork{number}")))
        .collect();
    for fork in forks.iter() {
        _ = control.fork(fork, None).unwrap();
    }
    show("with 100 idle forks", server.resident());
    for fork in &forks {
        Client::connect(fork)
            .write(0, &vec![1; MIB as usize])
            .unwrap();
    }
    show("after each fork has written 1 MiB", server.resident());
    for fork in forks.iter() {
        _ = control.remove_fork(fork).unwrap();
    }
    settle();
    show("2 s after the forks are removed", server.resident());

    let mut client = server.connect();
    for offset in (0..span).step_by(GIB as usize) {
        client.discard(offset, GIB.min(span - offset)).unwrap();
    }
    settle();
    show("2 s after everything is discarded", server.resident());
}

/// The times are the server's own, from its replies: they leave out the start of a client.
pub fn snapshot_times(options: &Options) {
    let disks = [
        8 * options.span_bytes(),
        options.span_bytes() * 80 / 1024 / MIB * MIB,
    ]
    .map(|data| {
        let disk = PLAIN.start(options, 8 * options.span_bytes());
        disk.fill(data);
        (format!("{} MiB of data", data / MIB), disk)
    });
    let mut number = 0;
    let mut table = |title: &str, command: fn(&Server, &mut Control, &str) -> Duration| {
        Table::measure(
            title,
            Unit::Microseconds,
            5 * options.runs,
            &disks,
            |disk| {
                number += 1;
                let server = disk.server();
                // A write in between gives the command a changed tree to work on.
                server
                    .connect()
                    .write(0, &pattern(number, PAGE as usize))
                    .unwrap();
                let mut control = Control::connect(server.socket());
                command(server, &mut control, &number.to_string()).as_secs_f64() * 1e6
            },
        );
    };
    for (_, disk) in disks.iter() {
        _ = disk.server().run("snapshot", &["base"]).success();
    }
    table("snapshot", |_, control, name| {
        control.snapshot(name).unwrap()
    });
    table("fork", |server, control, name| {
        control.fork(&server.path(name), None).unwrap()
    });
    table("rollback", |_, control, _| {
        control.force_rollback("base").unwrap()
    });
}
