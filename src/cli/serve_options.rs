//! The options that describe a served disk, shared by the bare command and `run`.

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::TypedValueParser;
use clap::{Args, ValueEnum, value_parser};
use rustix::thread::CpuSet;

use super::image_options::{IMAGE_FILE, ImageOptions};
use super::progress;
use super::units::{parse_duration, parse_size};
use crate::vhost::MAX_QUEUES;
use crate::{Poll, Server, ServerBuilder};

#[derive(Args)]
pub struct ServeOptions {
    /// Size of the disk, such as 1G, or auto for the image's but at least 1G; only what is written
    /// takes memory [default: the image's or the base's]
    #[arg(long, value_parser = parse_size_or_auto, help_heading = "Disk")]
    size: Option<DiskSize>,
    /// Refuse writes
    #[arg(long, help_heading = "Disk")]
    read_only: bool,
    /// Serial number that the guest sees, up to 20 bytes
    #[arg(
        long,
        value_name = "TEXT",
        default_value = "radixblk",
        help_heading = "Disk"
    )]
    serial: String,
    /// Logical block size: 512 or 4096
    #[arg(long, value_name = "BYTES", default_value = "512", value_parser = parse_block_size,
          help_heading = "Disk")]
    block_size: u32,
    /// Also serve the disk and its snapshots over NBD, on SOCKET.nbd, and each fork likewise
    #[arg(long, help_heading = "Disk")]
    pub nbd: bool,

    /// Start with a copy of this raw or qcow2 image, which is never changed
    #[arg(long, value_name = "FILE", group = IMAGE_FILE, help_heading = "Contents")]
    pub image: Option<PathBuf>,
    /// Start at once on this raw or qcow2 image, which is read as needed and never changed; only
    /// the changes take memory
    #[arg(long, value_name = "FILE", group = IMAGE_FILE, help_heading = "Contents")]
    pub base: Option<PathBuf>,
    #[command(flatten, next_help_heading = "Contents")]
    image_options: ImageOptions,
    /// Keep the data in this file on tmpfs or hugetlbfs, so that it outlives the process
    #[arg(long, value_name = "FILE", help_heading = "Contents")]
    pub state: Option<PathBuf>,

    /// Most memory for the data and index of the disk, its snapshots and forks [default: 3/4 of
    /// the host's or cgroup's]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, help_heading = "Resources")]
    max_memory: Option<u64>,
    /// Take the memory for a full disk at start, so that first writes are fast; with SIZE, for so
    /// much data of the disk, its snapshots and forks
    #[arg(long, value_name = "SIZE", value_parser = parse_size, help_heading = "Resources")]
    prealloc: Option<Option<u64>>,
    /// Queues to offer, 1 to 64; QEMU asks for one for each CPU, and unused ones cost nothing
    #[arg(long, value_name = "N", default_value_t = MAX_QUEUES, help_heading = "Resources",
          value_parser = value_parser!(u16).range(1..=MAX_QUEUES.into()))]
    pub num_queues: u16,
    /// Most threads that serve a disk's queues [default: one for each core, up to 4]
    #[arg(long, value_name = "N", help_heading = "Resources",
          value_parser = value_parser!(u16).range(1..=MAX_QUEUES.into()).map(usize::from))]
    threads: Option<usize>,
    /// How long to look for more requests before sleeping: a duration, 0, or always
    #[arg(long, value_name = "TIME", default_value = "50us", value_parser = parse_poll,
          help_heading = "Resources")]
    poll: Poll,
    /// Pin the threads to these CPUs in turn, such as 2,3 or 4-7
    #[arg(long, value_name = "CPUS", value_parser = parse_cpus, help_heading = "Resources")]
    pin: Option<Cpus>,

    /// Let `power-cut` lose the writes that the guest has not flushed
    #[arg(long, help_heading = "Crash testing")]
    volatile_cache: bool,
    /// Log writes, flushes and marks to this file, for `crash-test`
    #[arg(long, value_name = "FILE", help_heading = "Crash testing")]
    pub record: Option<PathBuf>,

    /// Whether to confine the process once it has started
    #[arg(
        long,
        value_name = "MODE",
        default_value = "on",
        help_heading = "Process"
    )]
    pub sandbox: Sandbox,
    /// Least severe messages to print: error, warn, info or debug
    #[arg(
        long,
        value_name = "LEVEL",
        default_value = "info",
        help_heading = "Process"
    )]
    pub log_level: tracing::Level,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Sandbox {
    /// seccomp, and Landlock where the kernel has it
    On,
    /// No confinement
    #[value(alias = "off")]
    None,
}

#[derive(Clone, Copy)]
enum DiskSize {
    Bytes(u64),
    /// For a fixed command line, such as a systemd unit's, that may or may not be given an image.
    Auto,
}

#[derive(Clone)]
struct Cpus(Vec<usize>);

impl ServeOptions {
    /// A server with these options. The sandbox and the log are the process's, and not among them.
    pub fn builder(&self) -> ServerBuilder {
        let mut builder = Server::builder()
            .read_only(self.read_only)
            .serial(&self.serial)
            .block_size(self.block_size)
            .nbd(self.nbd)
            .on_progress(progress::byte_reporter("loading"))
            .prealloc(self.prealloc.is_some())
            .num_queues(self.num_queues)
            .poll(self.poll)
            .volatile_cache(self.volatile_cache);
        builder = self.image_options.apply(builder);
        match self.size {
            Some(DiskSize::Bytes(size)) => builder = builder.size(size),
            Some(DiskSize::Auto) => builder.config.least_size = Some(1 << 30),
            None => {}
        }
        if let Some(path) = &self.image {
            builder = builder.image(path);
        }
        if let Some(path) = &self.base {
            builder = builder.base(path);
        }
        if let Some(path) = &self.state {
            builder = builder.state(path);
        }
        if let Some(size) = self.max_memory {
            builder = builder.max_memory(size);
        }
        if let Some(Some(size)) = self.prealloc {
            builder = builder.prealloc_size(size);
        }
        if let Some(count) = self.threads {
            builder = builder.threads(count);
        }
        if let Some(Cpus(cpus)) = self.pin.clone() {
            builder = builder.pin(cpus);
        }
        if let Some(path) = &self.record {
            builder = builder.record(path);
        }
        builder
    }
}

fn parse_size_or_auto(text: &str) -> Result<DiskSize, String> {
    if text == "auto" {
        return Ok(DiskSize::Auto);
    }
    parse_disk_size(text).map(DiskSize::Bytes)
}

pub fn parse_disk_size(text: &str) -> Result<u64, String> {
    let mut size = parse_size(text)?;
    // Whoever types 0.1G wants about that much, not an error about its last few bytes.
    if text.contains('.') && !size.is_multiple_of(512) {
        size = size.checked_next_multiple_of(4096).unwrap_or(size);
    }
    Ok(size)
}

fn parse_block_size(text: &str) -> Result<u32, String> {
    u32::try_from(parse_size(text)?).map_err(|_| "no block is that large".into())
}

fn parse_poll(text: &str) -> Result<Poll, String> {
    Ok(match text.to_lowercase().as_str() {
        "always" => Poll::Always,
        "never" | "off" => Poll::Never,
        _ => match parse_duration(text).map_err(|error| format!("{error}; or 0, or always"))? {
            Duration::ZERO => Poll::Never,
            window => Poll::Window(window),
        },
    })
}

fn parse_cpus(text: &str) -> Result<Cpus, String> {
    let number = |text: &str| {
        text.trim()
            .parse::<usize>()
            .ok()
            .filter(|&n| n < CpuSet::MAX_CPU)
    };
    let mut cpus = Vec::new();
    for item in text.split(',') {
        let (first, last) = item.split_once('-').unwrap_or((item, item));
        match number(first).zip(number(last)) {
            Some((first, last)) if first <= last => cpus.extend(first..=last),
            _ => return Err("expected CPU numbers such as 2,3 or 4-7".into()),
        }
    }
    Ok(Cpus(cpus))
}
