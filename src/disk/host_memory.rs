//! How much memory this process could take before the host or its cgroup suffers.

use std::fs;
use std::path::Path;

/// The least of the host's memory and the limits of this process's cgroups, in bytes.
pub fn available() -> u64 {
    let host = rustix::system::sysinfo();
    let total = host.totalram.saturating_mul(host.mem_unit.into());
    let memberships = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    cgroup_limit(Path::new("/sys/fs/cgroup"), &memberships).map_or(total, |limit| limit.min(total))
}

/// The lowest limit on the groups in `memberships` or on any group above them.
fn cgroup_limit(mount: &Path, memberships: &str) -> Option<u64> {
    let limit_of = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (root, file) = match controllers {
            "" => (mount.to_owned(), "memory.max"),
            _ if controllers.split(',').any(|name| name == "memory") => {
                (mount.join("memory"), "memory.limit_in_bytes")
            }
            _ => return None,
        };
        let groups = Path::new(group.trim_start_matches('/')).ancestors();
        let texts = groups.filter_map(|group| fs::read_to_string(root.join(group).join(file)).ok());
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
        assert_eq!(limit("0::/elsewhere\n"), None);
    }
}
