//! Finds a host program, and fetches its package if it is missing. An installed one always wins.

use std::env;
use std::ffi::OsString;
use std::path::{self, Path, PathBuf};
use std::process::Command;

use rustix::fs::{Access, access};

use super::{Cache, Lack, Missing, apt};
use crate::error::Context;
use crate::vm::{Error, Result};

/// Debian keeps `mkfs.ext4` and its like off an ordinary user's `PATH`.
const SYSTEM_FOLDERS: [&str; 2] = ["/usr/sbin", "/sbin"];

/// The Debian package that holds a program.
fn package_of(program: &str) -> Option<&str> {
    Some(match program {
        "bash" | "busybox" | "fio" | "gdb" | "git" | "lz4" | "shellcheck" | "socat" | "sparse"
        | "sqlite3" | "strace" | "syslinux" | "zstd" => program,
        "btrfs" | "mkfs.btrfs" => "btrfs-progs",
        "debugfs" | "e2fsck" | "filefrag" | "fsck.ext4" | "mke2fs" | "mkfs.ext4" => "e2fsprogs",
        "getfattr" | "setfattr" => "attr",
        "go" => "golang-go",
        "mattrib" | "mcopy" | "mformat" | "mmd" => "mtools",
        "mkfs.xfs" | "xfs_io" | "xfs_repair" => "xfsprogs",
        "qemu-img" | "qemu-io" | "qemu-nbd" => "qemu-utils",
        "qemu-system-x86_64" => "qemu-system-x86",
        "redis-cli" | "redis-server" => "redis-server",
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
        let package = package.ok_or_else(|| missing("on the host"))?;
        let root = apt::package(cache, package).map_err(|cause| {
            let cause = apt::is_usable(cache).then_some(cause);
            Missing::one(Lack::program(name.display(), package), cause)
        })?;
        let folders = ["usr/bin", "usr/sbin", "bin", "sbin"];
        let paths = folders.map(|folder| root.join(folder).join(name));
        let path = paths.into_iter().find(|path| is_program(path));
        Ok(Self {
            path: path.ok_or_else(|| missing("in its package"))?,
            package: Some(root),
        })
    }

    /// What to install for a program of a known package, unless the host or the cache has it.
    pub fn lack(cache: &Cache, name: &Path) -> Option<Lack> {
        let package = package_of(name.to_str()?)?;
        let is_cached = cache.path("packages").join(package).is_dir();
        let is_there = is_cached || Self::installed(cache, name).is_some();
        (!is_there).then(|| Lack::program(name.display(), package))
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

    /// The name of each shared library that the program needs, and its path if the host has it.
    pub fn libraries(&self) -> Result<Vec<(String, Option<PathBuf>)>> {
        let mut ldd = Command::new("ldd");
        ldd.envs(self.library_path().map(|path| ("LD_LIBRARY_PATH", path)));
        // It fails for a static program, and then prints no library.
        let listing = ldd.env("LC_ALL", "C").arg("--").arg(&self.path).output();
        let mut libraries = Vec::new();
        for line in String::from_utf8_lossy(&listing.context("cannot run ldd")?.stdout).lines() {
            let line = line.rsplit_once(" (0x").map_or(line, |(before, _)| before);
            // Only the dynamic loader is named by its full path.
            let (name, path) = line
                .trim()
                .split_once(" => ")
                .unwrap_or((line.trim(), line.trim()));
            if path == "not found" || path.starts_with('/') {
                libraries.push((name.into(), path.starts_with('/').then(|| path.into())));
            }
        }
        Ok(libraries)
    }
}

fn is_program(path: &Path) -> bool {
    path.is_file() && access(path, Access::EXEC_OK).is_ok()
}
