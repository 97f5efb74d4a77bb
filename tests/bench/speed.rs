//! The sections that put the load generator to two or more disks and compare them.

use std::thread::sleep;
use std::time::Duration;

use crate::Options;
use crate::back_end::{Disk, PLAIN, Recipe, contestants};
use crate::report::{Table, Unit, figure};
use crate::support::{MIB, PAGE};
use crate::workload::{FILL, PAGE_CACHE, RANDOM, Run, Workload};

const SMALL_FILL: Workload = Workload {
    title: "4 KiB first write, depth 32",
    random: false,
    ..RANDOM[1]
};

/// A filled disk, and how much of it to use.
pub struct Filled {
    pub disk: Disk,
    pub span: u64,
}

impl Filled {
    pub fn new(options: &Options, recipe: &Recipe, span: u64) -> Self {
        Self {
            disk: recipe.start_filled(options, span),
            span,
        }
    }
}

pub fn compare(
    options: &Options,
    workloads: &[Workload],
    disks: &[(impl AsRef<str>, Filled)],
) -> Vec<Table> {
    let table = |workload: &Workload| {
        Table::measure(
            workload.title,
            Unit::of(workload),
            options.runs,
            disks,
            |filled| {
                figure(
                    workload,
                    &filled
                        .disk
                        .serve(Run::new(*workload, filled.span, Some(options.time))),
                )
            },
        )
    };
    workloads.iter().map(table).collect()
}

pub fn against_peers(options: &Options, workloads: &[Workload]) -> Vec<Table> {
    let fill = |(name, recipe)| (name, Filled::new(options, &recipe, options.span_bytes()));
    let disks: Vec<_> = contestants(options).into_iter().map(fill).collect();
    compare(options, workloads, &disks)
}

/// Each run gets a new process. A peer that is already listening cannot be emptied, so it sits out.
pub fn first_write(options: &Options) {
    let mut recipes = contestants(options);
    recipes.retain(|(_, recipe)| !matches!(recipe, Recipe::Listening(_)));
    let span = options.span_bytes();
    for workload in [FILL, SMALL_FILL] {
        Table::measure(
            workload.title,
            Unit::of(&workload),
            options.runs,
            &recipes,
            |recipe| {
                let disk = recipe.start(options, span);
                warm_free_memory(options);
                figure(&workload, &disk.serve(Run::new(workload, span, None)))
            },
        );
    }
}

pub fn large_span(options: &Options) {
    let disks = [10 * options.span_bytes(), options.span_bytes()].map(|span| {
        (
            format!("{} MiB", span >> 20),
            Filled::new(options, &PLAIN, span),
        )
    });
    compare(options, &RANDOM, &disks);
}

pub fn sandbox(options: &Options) {
    let disks = [
        ("sandbox", PLAIN),
        ("--sandbox none", Recipe::Radixblk(&["--sandbox", "none"])),
    ]
    .map(|(name, recipe)| (name, Filled::new(options, &recipe, options.span_bytes())));
    compare(options, &RANDOM, &disks);
}

/// The span is written again after the snapshots, so the runs touch only pages that are not shared.
pub fn snapshots_held(options: &Options) {
    let span = options.span_bytes();
    let disks =
        ["100 snapshots", "no snapshot"].map(|name| (name, Filled::new(options, &PLAIN, span)));
    let held = &disks[0].1.disk;
    for number in 0..100 {
        held.snapshot(&number.to_string());
        // Each snapshot differs from the last, as real ones do.
        held.fill(FILL.block);
    }
    held.fill(span);
    compare(options, &RANDOM, &disks);
}

/// A state file, and a disk that has had one page of every 2 MiB discarded and is filled again.
pub fn memory_kinds(options: &Options) {
    let span = options.span_bytes();
    let disks = [
        ("plain", PLAIN),
        ("--state", Recipe::WithState),
        ("after small discards", PLAIN),
    ]
    .map(|(name, recipe)| (name, Filled::new(options, &recipe, span)));
    let discarded = &disks[2].1.disk;
    let mut client = discarded.server().connect();
    for offset in (0..span).step_by(2 * MIB as usize) {
        client.discard(offset, PAGE).unwrap();
    }
    drop(client);
    // Time enough for the pages to go back to the kernel, if they were to.
    sleep(Duration::from_secs(1));
    discarded.fill(span);
    compare(
        options,
        &[RANDOM, [PAGE_CACHE[0], PAGE_CACHE[1]]].concat(),
        &disks,
    );
}

/// One pass of writes to pages that a snapshot shares, and one to an empty disk.
pub fn shared_write(options: &Options) {
    let span = options.span_bytes();
    let cases = [("an empty disk", false), ("under a snapshot", true)];
    let scattered = Workload {
        title: "4 KiB random first write, depth 32, an eighth of the span",
        ..RANDOM[1]
    };
    for workload in [FILL, SMALL_FILL, scattered] {
        Table::measure(
            workload.title,
            Unit::of(&workload),
            options.runs,
            &cases,
            |&is_shared| {
                let disk = PLAIN.start(options, span);
                if is_shared {
                    disk.fill(span);
                    disk.snapshot("all");
                }
                warm_free_memory(options);
                let mut run = Run::new(workload, span, None);
                // Few of so few random writes meet the same page.
                run.pass_len /= if workload.random { 8 } else { 1 };
                figure(&workload, &disk.serve(run))
            },
        );
    }
}

/// One pass of writes to a disk that has taken its memory at the start.
pub fn prealloc(options: &Options) {
    let span = options.span_bytes();
    // Whether the disk is filled first, and whether a snapshot is then taken.
    let cases = [
        ("overwrite", (true, false)),
        ("first write", (false, false)),
        ("under a snapshot", (true, true)),
    ];
    for workload in [FILL, SMALL_FILL] {
        Table::measure(
            workload.title,
            Unit::of(&workload),
            options.runs,
            &cases,
            |&(is_filled, is_shared)| {
                let disk = Recipe::Preallocated.start(options, span);
                if is_filled {
                    disk.fill(span);
                }
                if is_shared {
                    disk.snapshot("all");
                }
                figure(&workload, &disk.serve(Run::new(workload, span, None)))
            },
        );
    }
}

/// In a virtual machine, memory that was freed just now comes several times as fast as memory that
/// the hypervisor has taken back. This gives every first write the former.
fn warm_free_memory(options: &Options) {
    Recipe::Memcpy.start_filled(options, options.span_bytes() + 64 * MIB);
}
