//! A folder with one of everything, and a way to compare folders.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs::{CWD, FileType, Mode, XattrFlags, lgetxattr, lsetxattr, mknodat};
use tempfile::TempDir;

use crate::support::pattern;

// mkfs numbers inodes breadth first, in the order of their names.
pub const ROOT: u32 = 1;
pub const A_FILE: u32 = 2;
pub const B_FILE: u32 = 3;
pub const DIR: u32 = 4;
pub const FIFO: u32 = 5;
pub const LINK: u32 = 6;
pub const LONG_LINK: u32 = 7;
/// Its tree has three levels.
pub const MANY: u32 = 8;
/// Its tree has one leaf.
pub const SPARSE: u32 = 9;
pub const TAGGED: u32 = 10;
pub const INNER: u32 = 11;

pub fn varied() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name);
    fs::write(path("a"), pattern(1, 10_000)).unwrap();
    fs::write(path("b"), "short").unwrap();
    fs::set_permissions(path("b"), Permissions::from_mode(0o404)).unwrap();
    fs::create_dir_all(path("dir/inner")).unwrap();
    fs::write(path("dir/inner/deep"), "deep").unwrap();
    fs::write(
        path("dir").join(OsStr::from_bytes(b"odd \xff\n\x1b name")),
        "",
    )
    .unwrap();
    mknodat(CWD, path("fifo"), FileType::Fifo, Mode::RUSR, 0).unwrap();
    symlink("a", path("link")).unwrap();
    symlink("x/".repeat(2047) + "x", path("long-link")).unwrap();
    fs::create_dir(path("many")).unwrap();
    fs::write(path("many/first"), "").unwrap();
    for number in 0..170 {
        fs::hard_link(path("many/first"), path(&format!("many/{number:0255}"))).unwrap();
    }
    let sparse = File::create(path("sparse")).unwrap();
    for island in 0..12 {
        sparse.write_all_at(b"island", island * 8192 + 100).unwrap();
    }
    sparse.set_len(200_000).unwrap();
    let year_2100 = UNIX_EPOCH + Duration::new(4_102_444_800, 123_456_789);
    sparse.set_modified(year_2100).unwrap();
    fs::write(path("tagged"), "").unwrap();
    lsetxattr(
        path("tagged"),
        "user.tag",
        &pattern(2, 2500),
        XattrFlags::empty(),
    )
    .unwrap();
    folder
}

/// One line for each path below `root`, with all that should survive a copy.
pub fn describe(root: &Path) -> BTreeMap<PathBuf, String> {
    let mut lines = BTreeMap::new();
    let mut unread = vec![root.to_owned()];
    while let Some(folder) = unread.pop() {
        for entry in fs::read_dir(folder).unwrap() {
            let path = entry.unwrap().path();
            let status = path.symlink_metadata().unwrap();
            let data = status
                .is_file()
                .then(|| crc32c::crc32c(&fs::read(&path).unwrap()));
            let mut tag = [0; 4096];
            let tag =
                lgetxattr(&path, "user.tag", &mut tag[..]).map(|end| crc32c::crc32c(&tag[..end]));
            let line = format!(
                "mode {:o} links {} time {}.{} data {data:?} target {:?} tag {:?}",
                status.mode(),
                status.nlink(),
                status.mtime(),
                status.mtime_nsec(),
                path.read_link().ok(),
                tag.ok(),
            );
            lines.insert(path.strip_prefix(root).unwrap().to_owned(), line);
            unread.extend(status.is_dir().then_some(path));
        }
    }
    lines
}
