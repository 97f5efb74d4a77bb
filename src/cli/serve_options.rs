//! The options that describe a served disk, shared by the bare command and `run`.

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::TypedValueParser;
use clap::{Args, ValueEnum, value_parser};
use rustix::thread::CpuSet;

use super::error::{self, Error};
use super::image_options::ImageOptions;
use super::units::{format_size, parse_duration, parse_size};
use crate::vhost::{self, MAX_QUEUES};
use crate::{disk, image};

const MAX_DEFAULT_THREADS: usize = 4;
/// What virtio's GET_ID request holds.
const MAX_SERIAL: usize = 20;

#[derive(Args)]
pub struct ServeOptions {
    /// Size of the disk, such as 1G; only what is written takes memory [default: the image's]
    #[arg(long, value_parser = parse_disk_size, help_heading = "Disk")]
    size: Option<u64>,
    /// Refuse writes
    #[arg(long, help_heading = "Disk")]
    read_only: bool,
    /// Serial number that the guest sees, up to 20 bytes
    #[arg(long, value_name = "TEXT", default_value = "radixblk", value_parser = parse_serial,
          help_heading = "Disk")]
    serial: String,
    /// Logical block size: 512 or 4096
    #[arg(long, value_name = "BYTES", default_value = "512", value_parser = parse_block_size,
          help_heading = "Disk")]
    block_size: u32,

    /// Start with a copy of this raw or qcow2 image, which is never changed
    #[arg(long, value_name = "FILE", help_heading = "Contents")]
    pub image: Option<PathBuf>,
    #[command(flatten, next_help_heading = "Contents")]
    image_options: ImageOptions,
    /// Keep the data in this file on tmpfs or hugetlbfs, so that it outlives the process
    #[arg(long, value_name = "FILE", help_heading = "Contents")]
    pub state: Option<PathBuf>,

    /// Most memory for the data and index of the disk, its snapshots and forks [default: 3/4 of
    /// the host's or cgroup's]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, help_heading = "Resources")]
    max_memory: Option<u64>,
    /// Take the memory at start, so that first writes are as fast as later ones
    #[arg(long, help_heading = "Resources")]
    prealloc: bool,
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
    poll: vhost::Poll,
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

#[derive(Clone)]
struct Cpus(Vec<usize>);

impl ServeOptions {
    pub fn open_image(&self) -> error::Result<Option<image::Image>> {
        Ok(self.image_options.open(self.image.as_deref())?)
    }

    pub fn pool(&self, image: Option<&image::Image>) -> error::Result<disk::PoolOptions> {
        Ok(disk::PoolOptions {
            size: self.disk_size(image.map(image::Image::size))?,
            max_memory: self.max_memory,
            prealloc: self.prealloc,
            state: self.state.clone(),
        })
    }

    fn disk_size(&self, image_size: Option<u64>) -> error::Result<u64> {
        let block = u64::from(self.block_size);
        match (self.size, image_size) {
            (None, None) => Err(Error::Usage(
                "the disk needs a size: give --size, as in --size 1G, or an --image".into(),
            )),
            (None, Some(0)) => Err(Error::Failed("the --image is empty: give a --size".into())),
            (None, Some(image)) => Ok(image.next_multiple_of(block)),
            (Some(size), _) if !size.is_multiple_of(block) => Err(Error::Usage(format!(
                "--size {size} is not a whole number of {block}-byte blocks; {} is",
                (size - size % block).max(block)
            ))),
            (Some(size), Some(image)) if size < image => Err(Error::Failed(format!(
                "--size {} is smaller than the image, which has {} ({image} bytes); \
                 raise it or leave it out",
                format_size(size),
                format_size(image)
            ))),
            (Some(size), _) => Ok(size),
        }
    }

    pub fn settings(&self) -> disk::Settings {
        disk::Settings {
            block_size: self.block_size,
            read_only: self.read_only,
            serial: self.serial.clone(),
            volatile_cache: self.volatile_cache,
        }
    }

    pub fn vhost(&self) -> vhost::Options {
        let pin = self.pin.clone().map_or(Vec::new(), |cpus| cpus.0);
        let cores = match pin.len() {
            0 => std::thread::available_parallelism().map_or(1, usize::from),
            pinned => pinned,
        };
        vhost::Options {
            num_queues: self.num_queues,
            threads: self.threads.unwrap_or(cores.min(MAX_DEFAULT_THREADS)),
            poll: self.poll,
            pin,
        }
    }
}

fn parse_disk_size(text: &str) -> Result<u64, String> {
    match parse_size(text)? {
        0 => Err("a disk cannot be empty".into()),
        // Whoever types 0.1G wants about that much, not an error about its last few bytes.
        size if text.contains('.') && !size.is_multiple_of(512) => {
            Ok(size.checked_next_multiple_of(4096).unwrap_or(size))
        }
        size => Ok(size),
    }
}

fn parse_serial(text: &str) -> Result<String, String> {
    match text.len() {
        ..=MAX_SERIAL => Ok(text.to_owned()),
        length => Err(format!(
            "a serial has at most {MAX_SERIAL} bytes, and this has {length}"
        )),
    }
}

fn parse_block_size(text: &str) -> Result<u32, String> {
    match parse_size(text) {
        Ok(size @ (512 | 4096)) => Ok(size as u32),
        _ => Err("the block size is 512 or 4096".into()),
    }
}

fn parse_poll(text: &str) -> Result<vhost::Poll, String> {
    Ok(match text.to_lowercase().as_str() {
        "always" => vhost::Poll::Always,
        "never" | "off" => vhost::Poll::Never,
        _ => match parse_duration(text).map_err(|error| format!("{error}; or 0, or always"))? {
            Duration::ZERO => vhost::Poll::Never,
            window => vhost::Poll::Window(window),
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
    // Only the kernel knows which CPUs the cgroup allows. They may lie outside the present mask.
    let present = rustix::thread::sched_getaffinity(None).map_err(|error| error.to_string())?;
    let unusable = cpus.iter().find(|&&cpu| {
        let mut only = CpuSet::new();
        only.set(cpu);
        rustix::thread::sched_setaffinity(None, &only).is_err()
    });
    rustix::thread::sched_setaffinity(None, &present).map_err(|error| error.to_string())?;
    match unusable {
        Some(cpu) => Err(format!("this process cannot run on CPU {cpu}")),
        None => Ok(Cpus(cpus)),
    }
}
