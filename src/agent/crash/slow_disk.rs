//! A disk that is slow for the workload's file data, and quick for the journal.
//!
//! The workload runs in a control group whose writes are throttled to a standstill, so a commit
//! overtakes them every time, however busy the host is. They are let go when the workload asks
//! for them to be durable, or when anything turns out to be waiting for them.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::thread;
use std::time::Duration;

use super::sys::Pid;
use crate::command::lock;
use crate::protocol::FIRST_DISK;

const HIERARCHY: &str = "/run/radixblk/cgroup";
const POLL: Duration = Duration::from_millis(4);
/// After this many polls in which the guest stood still in a traced call, it waits for the writes.
const POLLS_IN_A_CALL: u32 = 3;
/// Outside a call, it is more likely waiting for a page of a program from the host.
const POLLS_ELSEWHERE: u32 = 250;

pub struct SlowDisk(Arc<Mutex<Throttle>>);

struct Throttle {
    group: PathBuf,
    /// The disk, as MAJOR:MINOR.
    device: String,
    is_holding: bool,
    /// How many calls of the workload, or of the schedule, are in progress.
    calls: usize,
    /// Counts the calls, so that a standstill is not mixed up with a series of short waits.
    progress: u64,
}

impl SlowDisk {
    pub fn new() -> io::Result<Self> {
        let hierarchy = Path::new(HIERARCHY);
        let group = hierarchy.join("workload");
        if !group.exists() {
            crate::mounts::mount("cgroup2", hierarchy, "cgroup2", "")?;
            // Dirty pages belong to a group only if both controllers are on.
            fs::write(hierarchy.join("cgroup.subtree_control"), "+io +memory")?;
            fs::create_dir(&group)?;
        }
        let number = fs::metadata(FIRST_DISK)?.rdev();
        let mut throttle = Throttle {
            group,
            device: format!("{}:{}", number >> 8 & 0xfff, number & 0xff),
            is_holding: false,
            calls: 0,
            progress: 0,
        };
        throttle.set(true)?;
        let throttle = Arc::new(Mutex::new(throttle));
        let watched = Arc::downgrade(&throttle);
        thread::spawn(move || release_when_stuck(&watched));
        Ok(Self(throttle))
    }

    fn throttle(&self) -> MutexGuard<'_, Throttle> {
        lock(&self.0)
    }

    pub fn admit(&self, pid: Pid) -> io::Result<()> {
        fs::write(self.throttle().group.join("cgroup.procs"), pid.to_string())
    }

    pub fn call_begins(&self, waits_for_disk: bool) -> io::Result<()> {
        let mut throttle = self.throttle();
        throttle.calls += 1;
        throttle.progress += 1;
        if waits_for_disk {
            throttle.set(false)?;
        }
        Ok(())
    }

    pub fn call_ends(&self) -> io::Result<()> {
        let mut throttle = self.throttle();
        throttle.calls -= 1;
        throttle.progress += 1;
        if throttle.calls == 0 {
            throttle.set(true)?;
        }
        Ok(())
    }
}

impl Throttle {
    fn set(&mut self, hold: bool) -> io::Result<()> {
        if hold != self.is_holding {
            // Two bytes a second is the lowest limit that the kernel takes.
            let limit = if hold { "2" } else { "max" };
            let line = format!("{} wbps={limit}", self.device);
            fs::write(self.group.join("io.max"), line)?;
            self.is_holding = hold;
        }
        Ok(())
    }

    /// Whether no other thread can run, and the disk has nothing to do.
    fn guest_stands_still(&self) -> bool {
        let read = |path: &str| fs::read_to_string(path).unwrap_or_default();
        let requests = read(&format!("/sys/dev/block/{}/inflight", self.device));
        read("/proc/loadavg").contains(" 1/") && requests.split_whitespace().all(|n| n == "0")
    }
}

impl Drop for Throttle {
    fn drop(&mut self) {
        let _ = self.set(false);
    }
}

fn release_when_stuck(watched: &Weak<Mutex<Throttle>>) {
    let (mut polls, mut progress) = (0, 0);
    loop {
        thread::sleep(POLL);
        let Some(shared) = watched.upgrade() else {
            return;
        };
        let throttle = &mut *lock(&shared);
        if throttle.progress != progress {
            (polls, progress) = (0, throttle.progress);
        } else if throttle.is_holding && throttle.guest_stands_still() {
            polls += 1;
        }
        let limit = match throttle.calls {
            0 => POLLS_ELSEWHERE,
            _ => POLLS_IN_A_CALL,
        };
        if polls >= limit {
            polls = 0;
            let _ = throttle.set(false);
        }
    }
}
