//! The benchmark: radixblk beside other vhost-user-blk back ends and plain `memcpy`.
//!
//! Runs of the contestants alternate, so that a machine that drifts treats them alike, and each
//! figure is a median. The load runs on one CPU and the back end on another. Data is verified, and
//! a wrong byte ends the benchmark.

#[path = "../support/mod.rs"]
mod support;

mod back_end;
mod base;
mod chart;
mod costs;
mod crash_states;
mod features;
mod forks;
mod generator;
mod guest;
mod memcpy;
mod page_cache;
mod report;
mod speed;
mod store;
mod workload;

use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, ValueEnum};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

#[derive(Parser)]
#[command(
    bin_name = "cargo bench --",
    about = "Measures radixblk beside other back ends"
)]
struct Options {
    /// What to measure [default: everything]
    sections: Vec<Section>,
    /// The length of one run
    #[arg(long, default_value = "2s", value_parser = humantime::parse_duration)]
    time: Duration,
    /// Runs of each contestant
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
    /// The part of the disk in use, in MiB. `large-span` uses ten times this, `snapshot` eight
    #[arg(long, default_value_t = 1024, value_parser = clap::value_parser!(u64).range(16..1 << 30))]
    span: u64,
    /// Also measure the back end that listens on SOCKET. Its data is overwritten
    #[arg(long, value_name = "NAME=SOCKET", value_parser = named)]
    peer: Vec<(String, String)>,
    /// Also measure the back end that COMMAND starts, with {socket} and {bytes} filled in
    #[arg(long, value_name = "NAME=COMMAND", value_parser = named)]
    start: Vec<(String, String)>,
    /// Leave qemu-storage-daemon out
    #[arg(long)]
    no_qemu: bool,
    /// The CPUs for the load and for the back end [default: the first two]
    #[arg(long, num_args = 2, value_names = ["LOAD", "BACK_END"])]
    cpus: Vec<usize>,
    /// Draw the throughput sections in this SVG file
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Section {
    /// Reads and writes as Linux's page cache makes them: indirect tables of scattered, cold pages
    PageCache,
    /// Such reads into pages that the back end has never touched, and with the data then loaded
    AroundReads,
    /// 4 KiB random reads and writes at depth 32, with hot buffers as in the sections that follow
    Random,
    /// 128 KiB sequential reads and writes at depth 8
    Sequential,
    /// 4 KiB reads at depth 1, spinning and with interrupts
    Latency,
    /// A 70/30 mix, and a 4 MiB span that is written and read back
    Mixed,
    /// One pass of writes over an empty disk
    FirstWrite,
    /// First writes to pages that a snapshot shares, against those to an empty disk
    SharedWrite,
    /// First writes with `--prealloc`, to an empty disk and under a snapshot, against overwrites
    Prealloc,
    /// A state file, and a disk after many small discards, against a plain disk
    MemoryKinds,
    /// `--volatile-cache` against a plain disk, with flushes
    VolatileCache,
    /// Fault rules that match nothing against none
    IdleRules,
    /// `--record` against `dd` to the same folder
    Record,
    /// Ten times the span against the span
    LargeSpan,
    /// The sandbox on against off
    Sandbox,
    /// 100 snapshots held against none
    SnapshotsHeld,
    /// The store with no ring, on one thread and on two
    Store,
    /// CPU time when idle and at 1,000 requests a second
    Cpu,
    /// CPU time, threads and descriptors for 64 attached forks, and latency beside `stat --watch`
    Forks,
    /// Resident memory of an empty, a full and a discarded disk, and of forks
    Memory,
    /// The time of a snapshot, a fork and a rollback
    Snapshot,
    /// A base image against an overlay: the start, memory, reads, first writes and exports
    Base,
    /// The time that `crash-test` takes for a state, on the span and on ten times the span
    CrashStates,
    /// fio in a guest
    Guest,
    /// fio in user-mode Linux, whose driver runs at native speed without KVM
    UserModeLinux,
}

fn named(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("put a name and = in front")?;
    Ok((name.to_owned(), value.to_owned()))
}

impl Options {
    fn span_bytes(&self) -> u64 {
        self.span * support::MIB
    }

    /// Runs `work` on the back end's CPU. A process that it starts stays there.
    fn on_back_end_cpu<T>(&self, work: impl FnOnce() -> T) -> T {
        self.on_cpus(&self.cpus[1..], work)
    }

    fn on_cpus<T>(&self, cpus: &[usize], work: impl FnOnce() -> T) -> T {
        pin(cpus);
        let result = work();
        pin(&self.cpus[..1]);
        result
    }
}

/// Keeps the calling thread on `cpus`.
fn pin(cpus: &[usize]) {
    let mut set = CpuSet::new();
    for &cpu in cpus.iter() {
        set.set(cpu);
    }
    sched_setaffinity(None, &set).unwrap_or_else(|error| panic!("cannot run on {cpus:?}: {error}"));
}

fn main() {
    let mut options = Options::parse();
    if options.sections.is_empty() {
        options.sections = Section::value_variants().to_vec();
    }
    if options.cpus.is_empty() {
        let allowed = sched_getaffinity(None).unwrap();
        options.cpus = (0..CpuSet::MAX_CPU)
            .filter(|&cpu| allowed.is_set(cpu))
            .take(2)
            .collect();
    }
    assert_eq!(options.cpus.len(), 2, "the benchmark needs two CPUs");
    pin(&options.cpus[..1]);
    report::print_method(&options);

    let mut charted = Vec::new();
    for section in &options.sections {
        println!(
            "\n== {} ==",
            section.to_possible_value().unwrap().get_name()
        );
        match section {
            Section::PageCache => {
                charted.extend(speed::against_peers(&options, &workload::PAGE_CACHE))
            }
            Section::AroundReads => drop(speed::against_peers(&options, &workload::AROUND_READS)),
            Section::Random => charted.extend(speed::against_peers(&options, &workload::RANDOM)),
            Section::Sequential => {
                charted.extend(speed::against_peers(&options, &workload::SEQUENTIAL))
            }
            Section::Latency => drop(speed::against_peers(&options, &workload::LATENCY)),
            Section::Mixed => drop(speed::against_peers(&options, &workload::MIXED)),
            Section::FirstWrite => speed::first_write(&options),
            Section::SharedWrite => speed::shared_write(&options),
            Section::Prealloc => speed::prealloc(&options),
            Section::MemoryKinds => speed::memory_kinds(&options),
            Section::VolatileCache => features::volatile_cache(&options),
            Section::IdleRules => features::idle_rules(&options),
            Section::Record => features::record(&options),
            Section::LargeSpan => speed::large_span(&options),
            Section::Sandbox => speed::sandbox(&options),
            Section::SnapshotsHeld => speed::snapshots_held(&options),
            Section::Store => store::scaling(&options),
            Section::Cpu => costs::cpu(&options),
            Section::Forks => {
                forks::many_attached(&options);
                forks::beside_stat(&options);
            }
            Section::Memory => costs::memory(&options),
            Section::Snapshot => costs::snapshot_times(&options),
            Section::Base => base::against_an_overlay(&options),
            Section::CrashStates => crash_states::rate(&options),
            Section::Guest => guest::fio(&options, guest::in_qemu),
            Section::UserModeLinux => guest::fio(&options, guest::in_user_mode_linux),
        }
    }
    if let Some(path) = &options.chart {
        assert!(
            !charted.is_empty(),
            "--chart needs the section `page-cache`, `random` or `sequential`"
        );
        std::fs::write(path, chart::draw(&charted)).expect("cannot write the chart");
    }
}
