//! Finds a host program, and fetches its package if it is missing. An installed one always wins.

use std::env;
use std::ffi::OsString;
use std::path::{self, Path, PathBuf};
use std::process::Command;

use rustix::fs::{Access, access};

use super::{Cache, debian};
use crate::vm::{Error, Result};

/// Debian keeps `mkfs.ext4` and its like off an ordinary user's `PATH`.
const SYSTEM_FOLDERS: [&str; 2] = ["/usr/sbin", "/sbin"];

/// The Debian package that holds a program.
fn package_of(program: &str) -> Option<&str> {
    Some(match program {
        "bash" | "busybox" | "fio" | "git" | "lz4" | "shellcheck" | "socat" | "sparse"
        | "sqlite3" | "strace" | "syslinux" | "zstd" => program,
        "btrfs" | "mkfs.btrfs" => "btrfs-progs",
        "debugfs" | "e2fsck" | "filefrag" | "fsck.ext4" | "mke2fs" | "mkfs.ext4" => "e2fsprogs",
        "getfattr" | "setfattr" => "attr",
        "mattrib" | "mcopy" | "mformat" | "mmd" => "mtools",
        "mkfs.xfs" | "xfs_io" | "xfs_repair" => "xfsprogs",
        "qemu-img" | "qemu-io" | "qemu-nbd" => "qemu-utils",
        "qemu-system-x86_64" => "qemu-system-x86",
        "sfdisk" => "fdisk",
        "xz" => "xz-utils",
        _ => return None,
    })
}

#[derive(Clone, Debug)]
pub struct Program {
    pub path: PathBuf,
    /// The folder of the unpacked package, for a program that is not installed.
    pub package: Option<PathBuf>,
}

impl Program {
    /// `name` is a path, or the name of a program on `PATH` or in a known package.
    pub fn find(cache: &Cache, name: impl AsRef<Path>) -> Result<Self> {
        let name = name.as_ref();
        if let Some(program) = Self::installed(cache, name) {
            return Ok(program);
        }
        let missing =
            |place| Error::setup(format!("there is no program '{}' {place}", name.display()));
        let package = name.to_str().and_then(package_of);
        let root = debian::package(cache, package.ok_or_else(|| missing("on the host"))?)?;
        let folders = ["usr/bin", "usr/sbin", "bin", "sbin"];
        let paths = folders.map(|folder| root.join(folder).join(name));
        let path = paths.into_iter().find(|path| is_program(path));
        Ok(Self {
            path: path.ok_or_else(|| missing("in its package"))?,
            package: Some(root),
        })
    }

    pub fn installed(cache: &Cache, name: &Path) -> Option<Self> {
        if name.as_os_str().as_encoded_bytes().contains(&b'/') {
            return Self::at(name);
        }
        let path = env::var_os("PATH").unwrap_or_default();
        let folders = env::split_paths(&path).chain(SYSTEM_FOLDERS.map(PathBuf::from));
        // The tests keep scripts there that start the programs of unpacked packages.
        let wrappers = cache.path("bin");
        let mut folders = folders.filter(|folder| *folder != wrappers);
        folders.find_map(|folder| Self::at(&folder.join(name)))
    }

    pub fn at(path: &Path) -> Option<Self> {
        let path = path::absolute(path).ok().filter(|path| is_program(path))?;
        let package = None;
        Some(Self { path, package })
    }

    /// The `LD_LIBRARY_PATH` that the program of a package needs.
    pub fn library_path(&self) -> Option<OsString> {
        let root = self.package.as_ref()?;
        let folders = [
            "usr/lib/x86_64-linux-gnu",
            "lib/x86_64-linux-gnu",
            "usr/lib/x86_64-linux-gnu/ceph",
        ];
        env::join_paths(folders.map(|folder| root.join(folder))).ok()
    }

    pub fn command(&self) -> Command {
        let mut command = Command::new(&self.path);
        command.envs(self.library_path().map(|path| ("LD_LIBRARY_PATH", path)));
        command
    }
}

fn is_program(path: &Path) -> bool {
    path.is_file() && access(path, Access::EXEC_OK).is_ok()
}
