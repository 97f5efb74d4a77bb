//! All that can be chosen about a server, and the checks that need no file.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::error::{Error, Result};
use crate::store::Prealloc;
use crate::vhost::{self, MAX_QUEUES, Poll};
use crate::{disk, image};

const MAX_DEFAULT_THREADS: usize = 4;
/// What virtio's GET_ID request holds.
const MAX_SERIAL: usize = 20;

/// Is told how many bytes are done, and of how many.
pub type Progress = Arc<dyn Fn(u64, u64) + Send + Sync>;

/// `ServerBuilder` has a documented method for each field.
#[derive(Clone)]
pub struct Config {
    pub socket_path: Option<PathBuf>,
    pub socket_group: Option<u32>,
    pub nbd: bool,
    pub size: Option<u64>,
    /// Without a `size`, the disk is at least this large.
    pub least_size: Option<u64>,
    pub disk: disk::Settings,
    pub image: Option<PathBuf>,
    pub base: Option<PathBuf>,
    pub image_options: image::OpenOptions,
    pub load_progress: Option<Progress>,
    pub state: Option<PathBuf>,
    pub record: Option<PathBuf>,
    pub max_memory: Option<u64>,
    pub prealloc: Prealloc,
    pub num_queues: u16,
    pub threads: Option<usize>,
    pub poll: Poll,
    pub pin: Vec<usize>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            socket_path: None,
            socket_group: None,
            nbd: false,
            size: None,
            least_size: None,
            disk: disk::Settings {
                block_size: 512,
                read_only: false,
                serial: "radixblk".to_owned(),
                volatile_cache: false,
            },
            image: None,
            base: None,
            image_options: image::OpenOptions::default(),
            load_progress: None,
            state: None,
            record: None,
            max_memory: None,
            prealloc: Prealloc::Nothing,
            num_queues: MAX_QUEUES,
            threads: None,
            poll: Poll::Window(Duration::from_micros(50)),
            pin: Vec::new(),
        }
    }
}

impl Config {
    /// Refuses the values that could never work.
    pub fn check(&self) -> Result {
        let serial = self.disk.serial.len();
        let is_count = |count: usize| (1..=MAX_QUEUES.into()).contains(&count);
        let flaw = if self.size == Some(0) {
            "--size: a disk cannot be empty".to_owned()
        } else if self.base.is_some() && self.image.is_some() {
            "--base and --image: a disk starts from one of them".to_owned()
        } else if self.base.is_some() && self.image_options.force_share {
            "--image-force-share: a --base must not change; --image takes a copy".to_owned()
        } else if !matches!(self.disk.block_size, 512 | 4096) {
            "--block-size: the block size is 512 or 4096".to_owned()
        } else if serial > MAX_SERIAL {
            format!("--serial: a serial has at most {MAX_SERIAL} bytes, and this has {serial}")
        } else if !is_count(self.num_queues.into()) {
            format!("--num-queues: a disk has 1 to {MAX_QUEUES} queues")
        } else if self.threads.is_some_and(|threads| !is_count(threads)) {
            format!("--threads: a disk has 1 to {MAX_QUEUES} threads")
        } else if let Some(cpu) = first_unusable_cpu(&self.pin)? {
            format!("--pin: this process cannot run on CPU {cpu}")
        } else {
            return Ok(());
        };
        Err(Error::invalid_input(flaw))
    }

    pub fn vhost(&self) -> vhost::Options {
        let cores = match self.pin.len() {
            0 => crate::util::cpu_count(),
            pinned => pinned,
        };
        vhost::Options {
            num_queues: self.num_queues,
            threads: self.threads.unwrap_or(cores.min(MAX_DEFAULT_THREADS)),
            poll: self.poll,
            pin: self.pin.clone(),
        }
    }
}

/// Tries each CPU, because only the kernel knows which ones the cgroup allows. They may lie outside
/// the present mask.
fn first_unusable_cpu(cpus: &[usize]) -> std::io::Result<Option<usize>> {
    if cpus.is_empty() {
        return Ok(None);
    }
    let can_run_on = |cpu| {
        let mut only = CpuSet::new();
        only.set(cpu);
        sched_setaffinity(None, &only).is_ok()
    };
    let present = sched_getaffinity(None)?;
    let mut cpus = cpus.iter().copied();
    let unusable = cpus.find(|&cpu| cpu >= CpuSet::MAX_CPU || !can_run_on(cpu));
    sched_setaffinity(None, &present)?;
    Ok(unusable)
}
