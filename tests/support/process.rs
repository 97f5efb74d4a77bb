//! A child process that never outlives its owner, and what /proc says about it.

use std::fs;
use std::process::{Child, Command, ExitStatus};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use super::wait_until;

/// A running program. Dropping it kills the program.
pub struct Process(Child);

/// The things that a long-lived process can leak, memory aside.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Resources {
    pub descriptors: usize,
    pub threads: usize,
    /// Only shared mappings count: the allocator keeps a varying number of private ones.
    pub shared_mappings: usize,
}

impl Resources {
    pub fn at_most(self, limit: Self) -> bool {
        self.descriptors <= limit.descriptors
            && self.threads <= limit.threads
            && self.shared_mappings <= limit.shared_mappings
    }
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        match command.spawn() {
            Ok(child) => Self(child),
            Err(error) => panic!("cannot start {:?}: {error}", command.get_program()),
        }
    }

    pub fn id(&self) -> u32 {
        self.0.id()
    }

    pub fn is_alive(&mut self) -> bool {
        self.0.try_wait().unwrap().is_none()
    }

    /// Sends `signal`, unless the process has ended and its id may be another's by now.
    pub fn signal(&mut self, signal: Signal) {
        if self.is_alive() {
            kill_process(Pid::from_child(&self.0), signal).unwrap();
        }
    }

    /// Waits for the process to end by itself.
    pub fn wait(&mut self) -> ExitStatus {
        wait_until("the process ends", || !self.is_alive());
        self.0.wait().unwrap()
    }

    /// Sends SIGTERM and waits.
    pub fn stop(&mut self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.wait()
    }

    /// Sends SIGKILL and waits.
    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.0.wait().unwrap();
    }

    /// Resident memory in bytes, with the pages of guest memory that the process has touched.
    pub fn resident(&self) -> u64 {
        self.status_bytes("VmRSS:")
    }

    /// Resident memory in bytes that is the process's own: no guest memory and no program text.
    pub fn resident_anonymous(&self) -> u64 {
        self.status_bytes("RssAnon:")
    }

    /// The time that the threads now alive have spent on a CPU.
    pub fn cpu_time(&self) -> Duration {
        let nanoseconds = self.threads().into_iter().filter_map(|thread| {
            let text = fs::read_to_string(self.path(&format!("task/{thread}/schedstat"))).ok()?;
            Some(text.split(' ').next()?.parse::<u64>().unwrap())
        });
        Duration::from_nanos(nanoseconds.sum())
    }

    pub fn threads(&self) -> Vec<i32> {
        let entries = fs::read_dir(self.path("task")).unwrap().flatten();
        entries
            .map(|entry| entry.file_name().to_str().unwrap().parse().unwrap())
            .collect()
    }

    pub fn resources(&self) -> Resources {
        let maps = fs::read_to_string(self.path("maps")).unwrap();
        let is_shared = |line: &&str| line.split(' ').nth(1).unwrap().ends_with('s');
        Resources {
            descriptors: fs::read_dir(self.path("fd")).unwrap().count(),
            threads: self.threads().len(),
            shared_mappings: maps.lines().filter(is_shared).count(),
        }
    }

    fn status_bytes(&self, field: &str) -> u64 {
        let status = fs::read_to_string(self.path("status")).unwrap();
        let value = status
            .lines()
            .find_map(|line| line.strip_prefix(field))
            .unwrap();
        value.trim().trim_end_matches(" kB").parse::<u64>().unwrap() * 1024
    }

    fn path(&self, name: &str) -> String {
        format!("/proc/{}/{name}", self.id())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}
