//! A server leaves its caller's process as it found it. Other tests would disturb the counts, so
//! this one runs again in a process of its own.

use std::fs;
use std::process::Command;

use crate::support::{Outcome, wait_until};
use crate::{attach, small_server};

const MARKER: &str = "RADIXBLK_TEST_IS_CHILD";

/// What belongs to the whole process: its confinement, its limits, and what signals do.
fn settings() -> Vec<String> {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let is_setting = |line: &&str| line.starts_with("Seccomp") || line.starts_with("NoNewPrivs");
    let mut settings: Vec<_> = status
        .lines()
        .filter(is_setting)
        .map(String::from)
        .collect();
    settings.push(fs::read_to_string("/proc/self/limits").unwrap());
    for signal in 1..32 {
        // SAFETY: all zeros is a valid `sigaction`, and without a new action the call only reads.
        let action = unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            libc::sigaction(signal, std::ptr::null(), &mut action);
            action
        };
        settings.push(format!("signal {signal}: {:#x}", action.sa_sigaction));
    }
    settings
}

/// The threads, the descriptors, and the mappings of a gibibyte or more, as a disk's memory is.
fn resources() -> [usize; 3] {
    let count = |folder| fs::read_dir(folder).unwrap().count();
    let is_large = |line: &&str| {
        let mut bounds = line.split(['-', ' ']);
        let mut next = || u64::from_str_radix(bounds.next().unwrap(), 16).unwrap();
        let start = next();
        next() - start >= 1 << 30
    };
    let maps = fs::read_to_string("/proc/self/maps").unwrap();
    let large = maps.lines().filter(is_large).count();
    [count("/proc/self/task"), count("/proc/self/fd"), large]
}

#[test]
fn a_server_changes_no_setting_and_gives_all_back() {
    if std::env::var_os(MARKER).is_none() {
        let mut child = Command::new(std::env::current_exe().unwrap());
        child.args(["--exact", std::thread::current().name().unwrap()]);
        let printed = Outcome::of(child.env(MARKER, "1")).success();
        assert!(printed.contains("1 passed"), "{printed}");
        return;
    }
    let (settings_before, resources_before) = (settings(), resources());
    let server = small_server();
    let fork = server.disk().fork().unwrap();
    let mut guest = attach(&fork);
    guest.write(0, &[1; 4096]).unwrap();
    let trace = fork.trace().unwrap();
    assert_eq!(settings(), settings_before);
    assert_ne!(resources(), resources_before);

    drop(server);
    drop((guest, trace));
    wait_until("all is given back", || resources() == resources_before);
}
