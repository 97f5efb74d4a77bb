//! The cap on a pool's memory: how much this process can take before the host or its cgroup suffers.

use std::fs;
use std::path::Path;

use rustix::process::{Resource, getrlimit};

use super::pool::MIN_MEMORY;
use crate::store::Store;

/// A state file is longer than the cap by less than this.
const STATE_FILE_EXTRA: u64 = 4 << 20;

/// The cap in bytes: the one that was `chosen`, or else one that the host can honour.
pub fn cap(chosen: Option<u64>, in_state_file: bool) -> u64 {
    let available = available();
    if let Some(chosen) = chosen {
        if chosen > available {
            tracing::warn!(
                "--max-memory is more than the {} MiB that the host or the cgroup gives: \
                 past that, the server is swapped out, throttled or killed",
                available >> 20
            );
        }
        return chosen;
    }
    let usual = available / 4 * 3;
    let mut cap = usual;
    if let Some(longest) = getrlimit(Resource::Fsize).current.filter(|_| in_state_file) {
        cap = cap.min(longest.saturating_sub(STATE_FILE_EXTRA).max(MIN_MEMORY));
    }
    // As much again is left for threads and for the guests' memory.
    while cap > 2 * MIN_MEMORY && !Store::would_fit(2 * cap, in_state_file) {
        cap = cap / 4 * 3;
    }
    if cap < usual {
        tracing::info!(
            "--max-memory is {} MiB, because ulimit or strict overcommit leaves no room for more",
            cap >> 20
        );
    }
    cap
}

/// The least of the host's memory and the limits of this process's cgroups, in bytes.
fn available() -> u64 {
    let host = rustix::system::sysinfo();
    let total = host.totalram.saturating_mul(host.mem_unit.into());
    let memberships = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    cgroup_limit(Path::new("/sys/fs/cgroup"), &memberships).map_or(total, |limit| limit.min(total))
}

/// The lowest limit on the groups in `memberships` or on any group above them.
fn cgroup_limit(mount: &Path, memberships: &str) -> Option<u64> {
    let limit_of = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        // Past `memory.high` a process is throttled, and without swap it never gets back below.
        let (root, files) = match controllers {
            "" => (mount.to_owned(), &["memory.max", "memory.high"][..]),
            _ if controllers.split(',').any(|name| name == "memory") => {
                (mount.join("memory"), &["memory.limit_in_bytes"][..])
            }
            _ => return None,
        };
        let groups = Path::new(group.trim_start_matches('/')).ancestors();
        let paths = groups.flat_map(|group| files.iter().map(|file| group.join(file)));
        let texts = paths.filter_map(|path| fs::read_to_string(root.join(path)).ok());
        texts.filter_map(|text| text.trim().parse().ok()).min()
    };
    memberships.lines().filter_map(limit_of).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_on_the_way_up_counts() {
        let mount = tempfile::tempdir().unwrap();
        for (file, text) in [
            ("a/memory.max", "5000\n"),
            ("a/b/memory.max", "max\n"),
            ("a/b/memory.high", "max\n"),
            ("a/c/memory.max", "4000\n"),
            ("a/c/memory.high", "3000\n"),
            ("d/memory.high", "2000\n"),
            ("memory/memory.limit_in_bytes", "7000\n"),
        ] {
            let path = mount.path().join(file);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        let limit = |memberships| cgroup_limit(mount.path(), memberships);
        assert_eq!(limit("0::/a/b\n"), Some(5000));
        assert_eq!(
            limit("3:cpu:/a\n4:memory:/hidden/by/a/container\n"),
            Some(7000)
        );
        assert_eq!(limit("0::/a/c\n"), Some(3000));
        assert_eq!(limit("0::/d/e\n"), Some(2000));
        assert_eq!(limit("0::/elsewhere\n"), None);
    }
}
