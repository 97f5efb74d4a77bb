//! Which file a workload's path means, and what that file is called within the folder.
//!
//! The text of a path says nothing: the workload may have its own root and mounts, and may go
//! through links and descriptors. So a path is followed as the kernel would for that thread, and
//! the file at its end is known by its filesystem and inode.

use std::ffi::OsString;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::listing::walk;
use crate::protocol::printable::printable;
use crate::protocol::trace::UNNAMED;
use crate::sys::{self, Pid};

const MAX_LINKS: usize = 40;
const PROC_MAGIC: u64 = 0x9fa0;
const BTRFS_MAGIC: u64 = 0x9123_683e;

/// Where a path ends: at a name in a folder, which need not exist, or else at a file itself.
pub struct Place {
    /// That folder or file, which is held without being opened.
    held: File,
    name: Option<OsString>,
}

impl Place {
    /// Follows `path` for `thread`, from the first of `starts` or from its root, which is the
    /// second. A symbolic link at the very end is followed only with `follows`.
    pub fn find(thread: Pid, starts: [&Path; 2], path: &Path, follows: bool) -> Option<Self> {
        let parts_of = |path: &Path| path.iter().rev().map(OsString::from).collect::<Vec<_>>();
        let (mut parts, mut links, mut name) = (parts_of(path), 0..MAX_LINKS, None);
        let (mut held, root) = (hold(starts[usize::from(path.is_absolute())])?, starts[1]);
        while let Some(part) = parts.pop() {
            let (here, is_last) = (link_to(&held), parts.is_empty());
            let target = (follows || !is_last).then(|| fs::read_link(here.join(&part)).ok());
            let is_in_proc = || sys::filesystem_magic(&here).ok() == Some(PROC_MAGIC);
            match (part.to_str(), target.flatten()) {
                (Some("/"), _) => held = hold(root)?,
                (Some(".."), _) if identity(&here) == identity(root) => {}
                (Some("self" | "thread-self"), _) if is_in_proc() => {
                    held = hold(format!("/proc/{thread}"))?;
                }
                // The links of /proc lead to a file and not to a path, so they are not read.
                (_, Some(target)) if !is_in_proc() => {
                    links.next()?;
                    parts.extend(parts_of(&target));
                }
                (_, None) if is_last && part != "." && part != ".." => name = Some(part),
                _ => held = hold(here.join(part))?,
            }
        }
        Some(Self { held, name })
    }

    /// The file that is there now.
    pub fn metadata(&self) -> Option<Metadata> {
        match &self.name {
            Some(name) => fs::symlink_metadata(link_to(&self.held).join(name)).ok(),
            None => self.held.metadata().ok(),
        }
    }
}

pub fn hold(path: impl AsRef<Path>) -> Option<File> {
    const O_PATH: i32 = 0o10_000_000;
    let mut options = File::options();
    options.read(true).custom_flags(O_PATH).open(path).ok()
}

pub fn link_to(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

/// Knows the files of the folder under test by their names within it.
pub struct Namer {
    top: PathBuf,
    device: u64,
    /// Each subvolume of btrfs has a device number of its own.
    is_btrfs: bool,
    /// Where parts of the folder are mounted: the workload's path, and ours below the top.
    mounts: Vec<(PathBuf, PathBuf)>,
    /// The device and the inode of the workload's standard output.
    pub output: Option<(u64, u64)>,
}

impl Namer {
    pub fn new(top: &Path) -> io::Result<Self> {
        Ok(Self {
            top: top.into(),
            device: fs::metadata(top)?.dev(),
            is_btrfs: sys::filesystem_magic(top)? == BTRFS_MAGIC,
            mounts: vec![(top.into(), PathBuf::new())],
            output: None,
        })
    }

    /// `None` if the place is on another filesystem.
    pub fn name_of_place(&mut self, place: &Place) -> Option<String> {
        let mut path = self.path_of(&link_to(&place.held), &place.held.metadata().ok()?)?;
        path.extend(&place.name);
        Some(as_name(&path))
    }

    /// `link` is a link in /proc to the file, and `file` its metadata.
    pub fn name_of_file(&mut self, link: &Path, file: &Metadata) -> Option<String> {
        self.path_of(link, file).as_deref().map(as_name)
    }

    fn path_of(&mut self, link: &Path, file: &Metadata) -> Option<PathBuf> {
        let is_btrfs = || sys::filesystem_magic(link).ok() == Some(BTRFS_MAGIC);
        if file.dev() != self.device && !(self.is_btrfs && is_btrfs()) {
            return None;
        }
        let (theirs, wanted) = (fs::read_link(link).ok()?, (file.dev(), file.ino()));
        if theirs.ends_with(format!("#{} (deleted)", file.ino())) {
            return Some(UNNAMED.into());
        }
        for (point, part) in &self.mounts {
            if let Ok(rest) = theirs.strip_prefix(point)
                && let ours = part.iter().chain(rest).collect::<PathBuf>()
                && (file.nlink() == 0 || identity(&self.top.join(&ours)) == Some(wanted))
            {
                return Some(ours);
            }
        }
        let Some(ours) = self.search(wanted) else {
            return Some(theirs);
        };
        // What the two paths have in common lies below a mount that was not known yet.
        let (mut point, mut part) = (theirs, ours.clone());
        while part.file_name().is_some() && part.file_name() == point.file_name() {
            point.pop();
            part.pop();
        }
        self.mounts.push((point, part));
        Some(ours)
    }

    fn search(&self, wanted: (u64, u64)) -> Option<PathBuf> {
        let mut found = (identity(&self.top) == Some(wanted)).then(PathBuf::new);
        let _ = walk(&self.top, |path, file| {
            if (file.dev(), file.ino()) == wanted {
                found = path.strip_prefix(&self.top).ok().map(PathBuf::from);
            }
            Ok(())
        });
        found
    }
}

fn identity(path: &Path) -> Option<(u64, u64)> {
    let file = fs::metadata(path).ok()?;
    Some((file.dev(), file.ino()))
}

/// The top of the folder is `.`.
fn as_name(path: &Path) -> String {
    printable(path.iter().next().map_or(".".as_ref(), |_| path))
}
