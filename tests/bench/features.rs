//! The sections that measure what the volatile cache, fault rules and a write log cost.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use crate::Options;
use crate::back_end::{Disk, PLAIN, Recipe};
use crate::report::{Table, Unit};
use crate::speed::{Filled, compare};
use crate::support::{GIB, MIB, Server};
use crate::workload::{PAGE_CACHE, RANDOM, Run, Workload};

const WITH_FLUSHES: [Workload; 2] = [
    Workload {
        title: "4 KiB random write, depth 32, cold pages, every eighth request a flush",
        flushes: true,
        ..PAGE_CACHE[1]
    },
    Workload {
        title: "128 KiB sequential write, depth 8, cold pages, every eighth request a flush",
        flushes: true,
        ..PAGE_CACHE[3]
    },
];

pub fn volatile_cache(options: &Options) {
    let disks = [
        ("--volatile-cache", Recipe::Radixblk(&["--volatile-cache"])),
        ("plain", PLAIN),
    ]
    .map(|(name, recipe)| (name, Filled::new(options, &recipe, options.span_bytes())));
    disks[0].1.disk.server().connect().flush().unwrap();
    compare(options, &WITH_FLUSHES, &disks);
}

/// The rules cover bytes that lie past the span, so each request is compared with them and passes.
pub fn idle_rules(options: &Options) {
    let span = options.span_bytes();
    let range = format!("--range={span}+4096");
    let disks = [
        ("an error rule", vec!["error", &range]),
        ("a delay rule", vec!["delay", "1s", &range]),
        ("no rule", vec!["clear"]),
    ]
    .map(|(name, rule)| {
        let disk = PLAIN.start(options, span + MIB);
        disk.fill(span);
        disk.server().run("fault", &rule).success();
        (name, Filled { disk, span })
    });
    compare(options, &[PAGE_CACHE[1], RANDOM[0]], &disks);
}

/// Each run writes the span once, to a new log. `dd` writes as many bytes to the same folder.
pub fn record(options: &Options) {
    let span = options.span_bytes();
    for place in [env!("CARGO_TARGET_TMPDIR"), "/dev/shm"] {
        for workload in [PAGE_CACHE[3], PAGE_CACHE[1]] {
            let title = format!("{}, logged in {place}", workload.title);
            let cases = [("--record", true), ("dd bs=1M", false)];
            Table::measure(&title, Unit::Gibibytes, options.runs, &cases, |&records| {
                let seconds = match records {
                    true => time_to_record(options, Path::new(place), workload),
                    false => time_of_dd(options, Path::new(place)),
                };
                span as f64 / GIB as f64 / seconds
            });
        }
    }
}

fn time_to_record(options: &Options, place: &Path, workload: Workload) -> f64 {
    let (span, folder) = (options.span_bytes(), tempfile::tempdir_in(place).unwrap());
    let arguments = ["--size", &span.to_string(), "--record", "log"];
    let disk = Disk::Radixblk(options.on_back_end_cpu(|| Server::start_in(folder, &arguments)));
    disk.fill(span);
    let achieved = disk.serve(Run::new(workload, span, None));
    assert!(disk.server().path("log").metadata().unwrap().len() > 2 * span);
    achieved.elapsed.as_secs_f64()
}

fn time_of_dd(options: &Options, place: &Path) -> f64 {
    let folder = tempfile::tempdir_in(place).unwrap();
    let mut dd = Command::new("dd");
    dd.args(["if=/dev/zero", "of=file", "bs=1M", "status=none"]);
    dd.arg(format!("count={}", options.span))
        .current_dir(&folder);
    let began = Instant::now();
    assert!(options.on_back_end_cpu(|| dd.status()).unwrap().success());
    began.elapsed().as_secs_f64()
}
