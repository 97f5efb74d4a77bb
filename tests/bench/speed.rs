//! The sections that put the load generator to two or more disks and compare them.

use crate::Options;
use crate::back_end::{Disk, Recipe, contestants};
use crate::report::{Table, Unit, figure};
use crate::support::Control;
use crate::workload::{FILL, RANDOM, Run, Workload};

const PLAIN: Recipe = Recipe::Radixblk(&[]);

/// A filled disk, and how much of it to use.
struct Filled {
    disk: Disk,
    span: u64,
}

impl Filled {
    fn new(options: &Options, recipe: &Recipe, span: u64) -> Self {
        Self {
            disk: recipe.start_filled(options, span),
            span,
        }
    }
}

fn compare(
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
    for workload in [
        FILL,
        Workload {
            title: "4 KiB first write, depth 32",
            random: false,
            ..RANDOM[1]
        },
    ] {
        Table::measure(
            workload.title,
            Unit::of(&workload),
            options.runs,
            &recipes,
            |recipe| {
                figure(
                    &workload,
                    &recipe
                        .start(options, span)
                        .serve(Run::new(workload, span, None)),
                )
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
    let mut control = Control::connect(held.server().socket());
    for number in 0..100 {
        control.snapshot(&number.to_string()).unwrap();
        // Each snapshot differs from the last, as real ones do.
        held.fill(FILL.block);
    }
    held.fill(span);
    compare(options, &RANDOM, &disks);
}
