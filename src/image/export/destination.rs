//! Where an image goes, and how it gets there for good.
//!
//! | destination | how it is written |
//! |---|---|
//! | a new name | to a file without a name, which then gets it |
//! | a file | to a look-alike, which then takes its place in one step |
//! | a file that no other can stand in for | to a temporary file, which is then copied over it |
//! | standard output, a pipe or a device | directly |
//!
//! No other file can stand in for one that has more names, is mounted, belongs to somebody else or
//! lies in a folder that we cannot write.

use std::fs::{self, File, Permissions, TryLockError};
use std::io::{self, IsTerminal, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, FallocateFlags, Mode, OFlags};
use rustix::io::Errno;
use tempfile::TempPath;

use super::attributes;
use super::names::{Target, folder, follow_links};
use crate::image::{file::next_data, lock};
use crate::util::release;

/// Dropping it without [`Destination::commit`] leaves no new file, and an old one as it was.
pub struct Destination {
    file: File,
    /// Only on filesystems that cannot make a file without a name.
    temporary_path: Option<TempPath>,
    ending: Ending,
}

enum Ending {
    /// `_claim` keeps others from mounting a block device that we did not open ourselves.
    Direct {
        _claim: Option<File>,
    },
    /// The `old` file stays locked until it has been replaced.
    Rename {
        path: PathBuf,
        old: Option<File>,
    },
    CopyOver {
        old: File,
    },
}

impl Destination {
    /// Refuses what it can foresee, and changes nothing. `-` is standard output.
    pub fn create(path: &Path) -> io::Result<Self> {
        let real_path = match follow_links(path)? {
            Target::StandardOutput => return Self::standard_output(),
            Target::Descriptor => None,
            Target::Path(path) => Some(path),
        };
        match (fs::metadata(path), real_path) {
            (Ok(old), real_path) if old.is_file() => Self::over_file(path, real_path),
            (Ok(old), _) if old.file_type().is_block_device() => {
                let device = open_exclusively(File::options().write(true), path)?;
                lock_out_others(&device)?;
                Self::direct(device, None)
            }
            (Ok(_), _) => {
                let mut options = File::options();
                options.write(true).custom_flags(libc::O_NOCTTY);
                Self::direct(options.open(path)?, None)
            }
            (Err(error), Some(path)) if error.kind() == io::ErrorKind::NotFound => {
                if path.as_os_str().as_bytes().ends_with(b"/") {
                    return Err(error);
                }
                let (file, temporary_path) = temporary_file(folder(&path), 0o666)?;
                Ok(Self {
                    file,
                    temporary_path,
                    ending: Ending::Rename { path, old: None },
                })
            }
            (Err(error), _) => Err(error),
        }
    }

    fn standard_output() -> io::Result<Self> {
        let file = File::from(io::stdout().as_fd().try_clone_to_owned()?);
        let kind = file.metadata()?.file_type();
        // A lock of our own would outlive us, because the shell shares this open file.
        if (kind.is_file() || kind.is_block_device()) && lock::is_in_use(&file)? {
            return Err(in_use());
        }
        let mut claim = None;
        if kind.is_block_device() {
            match open_exclusively(File::options().read(true), &link_to(&file)) {
                Err(error) if error.kind() == io::ErrorKind::ResourceBusy => return Err(error),
                result => claim = result.ok(),
            }
        }
        Self::direct(file, claim)
    }

    fn direct(file: File, claim: Option<File>) -> io::Result<Self> {
        if file.is_terminal() {
            return Err(io::Error::other(
                "it is a terminal; redirect the output or name a file",
            ));
        }
        Ok(Self {
            file,
            temporary_path: None,
            ending: Ending::Direct { _claim: claim },
        })
    }

    /// `real_path` is the name that a look-alike may take.
    fn over_file(path: &Path, real_path: Option<PathBuf>) -> io::Result<Self> {
        let old = open_old_file(path)?;
        let beside = fs::canonicalize(path).and_then(|path| temporary_file(folder(&path), 0o600));
        let ((file, temporary_path), real_path) = match beside {
            Ok(temporary) => (temporary, real_path),
            Err(_) => (temporary_file_elsewhere()?, None),
        };
        let has_one_name = old.metadata()?.nlink() == 1;
        let ending = match real_path {
            Some(path) if has_one_name && attributes::copy(&old, &file).is_ok() => {
                let old = Some(old);
                Ending::Rename { path, old }
            }
            _ => Ending::CopyOver { old },
        };
        Ok(Self {
            file,
            temporary_path,
            ending,
        })
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// Puts the image in its place, and returns once all of it is durable there.
    pub fn commit(self) -> io::Result<()> {
        let (path, old) = match self.ending {
            Ending::Direct { .. } => return sync_direct(&self.file),
            Ending::CopyOver { old } => return copy_over(&self.file, &old),
            Ending::Rename { path, old } => (path, old),
        };
        self.file.sync_all()?;
        // Somebody may have taken the name since we looked.
        let old = match old {
            None if path.is_file() => Some(open_old_file(&path)?),
            old => old,
        };
        let temporary_path = match self.temporary_path {
            Some(temporary_path) => Ok(temporary_path),
            None => link_into(&self.file, folder(&path)),
        };
        let renamed = temporary_path.and_then(|temporary| Ok(temporary.persist(&path)?));
        match (renamed, old) {
            (Ok(()), _) => sync_name(&self.file, &path),
            (Err(_), Some(old)) if old.metadata()?.nlink() > 0 => copy_over(&self.file, &old),
            (Err(error), _) => Err(error),
        }
    }
}

/// Opens a file that we mean to replace, which like `cp` we may only if we can write it.
fn open_old_file(path: &Path) -> io::Result<File> {
    let old = File::options().write(true).open(path)?;
    // The state file of a server has this kind of lock, as have the disks of some other VMMs.
    match release::try_lock(&old) {
        Ok(()) => old.unlock()?,
        Err(TryLockError::WouldBlock) => return Err(in_use()),
        Err(TryLockError::Error(_)) => {}
    }
    lock_out_others(&old)?;
    Ok(old)
}

fn lock_out_others(file: &File) -> io::Result<()> {
    match lock::take_for_writing(file)? {
        true => Ok(()),
        false => Err(in_use()),
    }
}

fn in_use() -> io::Error {
    io::Error::new(
        io::ErrorKind::ResourceBusy,
        "it is in use by a QEMU, a radixblk or another program that has locked it; \
         stop that, or name another file",
    )
}

/// The kernel refuses this for a block device that is mounted, swapped to or part of another.
fn open_exclusively(options: &mut fs::OpenOptions, path: &Path) -> io::Result<File> {
    let opened = options.custom_flags(libc::O_EXCL).open(path);
    opened.map_err(|error| match error.kind() {
        kind @ io::ErrorKind::ResourceBusy => io::Error::new(
            kind,
            "the device is in use, perhaps by a mounted filesystem",
        ),
        _ => error,
    })
}

fn temporary_file(folder: &Path, mode: u32) -> io::Result<(File, Option<TempPath>)> {
    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
    match rustix::fs::open(folder, flags, Mode::from(mode)) {
        Ok(descriptor) => Ok((descriptor.into(), None)),
        Err(Errno::OPNOTSUPP) => {
            let named = tempfile::Builder::new()
                .permissions(Permissions::from_mode(mode))
                .tempfile_in(folder)?;
            let (file, path) = named.into_parts();
            Ok((file, Some(path)))
        }
        Err(error) => Err(error.into()),
    }
}

/// An image is large, and /var/tmp is less likely than /tmp to be in memory.
fn temporary_file_elsewhere() -> io::Result<(File, Option<TempPath>)> {
    let first_choice = std::env::var_os("TMPDIR").unwrap_or("/var/tmp".into());
    temporary_file(first_choice.as_ref(), 0o600).or_else(|_| temporary_file("/tmp".as_ref(), 0o600))
}

fn link_to(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

/// Gives an unnamed file a temporary name: linking cannot replace a file, but renaming can.
fn link_into(file: &File, folder: &Path) -> io::Result<TempPath> {
    let link = link_to(file);
    let linked = tempfile::Builder::new().make_in(folder, |name| {
        rustix::fs::linkat(CWD, &link, CWD, name, AtFlags::SYMLINK_FOLLOW).map_err(Into::into)
    })?;
    Ok(linked.into_temp_path())
}

/// A failed write to a file or a block device often shows only here.
fn sync_direct(file: &File) -> io::Result<()> {
    let kind = file.metadata()?.file_type();
    if kind.is_file() || kind.is_block_device() {
        file.sync_all()?;
    }
    // The shell may have just made the file.
    match fs::canonicalize(link_to(file)) {
        Ok(path) if kind.is_file() => sync_name(file, &path),
        _ => Ok(()),
    }
}

/// Makes it durable that `file` has the name `path`.
fn sync_name(file: &File, path: &Path) -> io::Result<()> {
    match File::open(folder(path)).map(|folder| folder.sync_all()) {
        // Some filesystems have no such step.
        Ok(Err(error)) if error.kind() == io::ErrorKind::InvalidInput => Ok(()),
        Ok(synced) => synced,
        Err(_) => Ok(rustix::fs::syncfs(file)?),
    }
}

fn copy_over(mut new: &File, mut old: &File) -> io::Result<()> {
    let mut extents: Vec<Range<u64>> = Vec::new();
    let len = new.metadata()?.len();
    while let Some(data) = next_data(new, extents.last().map_or(0, |last| last.end))?
        && data.start < len
    {
        extents.push(data.start..data.end.min(len));
    }
    make_room(old, &extents)?;
    old.set_len(0)?;
    for extent in extents {
        new.seek(SeekFrom::Start(extent.start))?;
        old.seek(SeekFrom::Start(extent.start))?;
        io::copy(&mut new.take(extent.end - extent.start), &mut old)?;
    }
    old.set_len(len)?;
    sync_direct(old)
}

/// Fails if the data would not fit, while the old contents are still whole.
fn make_room(old: &File, extents: &[Range<u64>]) -> io::Result<()> {
    let needed: u64 = extents.iter().map(|extent| extent.end - extent.start).sum();
    let metadata = old.metadata()?;
    let more = needed.saturating_sub(metadata.blocks() * 512);
    if more == 0 {
        return Ok(());
    }
    match rustix::fs::fallocate(old, FallocateFlags::KEEP_SIZE, metadata.len(), more) {
        Err(error @ (Errno::NOSPC | Errno::DQUOT)) => {
            // This gives back whatever was taken past the end.
            old.set_len(metadata.len())?;
            Err(error.into())
        }
        _ => Ok(()),
    }
}
