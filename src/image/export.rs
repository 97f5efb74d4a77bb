//! Writing a raw image.
//!
//! The job has two halves because the server is sandboxed and opens no files: the client makes
//! a [`Destination`] and passes its descriptor, the server runs [`write_raw`] on it, and the
//! client commits. Until the commit a new image has no name, so nobody sees half of one.

use std::fs::{self, File, Permissions};
use std::io::{self, IsTerminal, Write};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, Mode, OFlags};
use tempfile::TempPath;

use super::{CHUNK_SIZE, nonzero_runs};

/// The contents of a disk at one instant.
pub trait Source {
    fn size(&self) -> u64;
    /// The first range at or after `offset` that may hold something other than zeros.
    fn next_data(&self, offset: u64) -> Option<Range<u64>>;
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
}

/// Writes `source` to `file`: with holes if that is an empty regular file, else as a stream.
///
/// `progress` is told the offset reached after each chunk, and can stop the job with an error.
pub fn write_raw(
    source: &impl Source,
    mut file: &File,
    mut progress: impl FnMut(u64) -> io::Result<()>,
) -> io::Result<()> {
    let size = source.size();
    let sparse = can_have_holes(file)?;
    if sparse {
        file.set_len(size)?;
    }
    let mut buffer = vec![0; CHUNK_SIZE];
    let mut data = 0..if sparse { 0 } else { size };
    loop {
        if data.is_empty() {
            match source.next_data(data.end) {
                Some(next) if next.start < size => data = next.start..next.end.min(size),
                _ => return progress(size),
            }
        }
        let chunk = &mut buffer[..(data.end - data.start).min(CHUNK_SIZE as u64) as usize];
        source.read_at(data.start, chunk)?;
        if sparse {
            for (at, run) in nonzero_runs(chunk) {
                file.write_all_at(run, data.start + at)?;
            }
        } else {
            file.write_all(chunk)?;
        }
        data.start += chunk.len() as u64;
        progress(data.start)?;
    }
}

fn can_have_holes(file: &File) -> io::Result<bool> {
    let metadata = file.metadata()?;
    let appends = rustix::fs::fcntl_getfl(file)?.contains(OFlags::APPEND);
    Ok(metadata.is_file() && metadata.len() == 0 && !appends)
}

/// Where an image goes. Dropping it without [`Destination::commit`] leaves no file behind.
pub struct Destination {
    file: File,
    /// `None` for standard output, a pipe or a device, which are written in place.
    final_path: Option<PathBuf>,
    /// Only on filesystems that cannot make a file without a name.
    temporary_path: Option<TempPath>,
}

impl Destination {
    /// `-` is standard output.
    pub fn create(path: &Path) -> io::Result<Self> {
        if path == Path::new("-") {
            return Self::in_place(io::stdout().as_fd().try_clone_to_owned()?.into());
        }
        match fs::metadata(path) {
            Ok(old) if old.is_file() => {
                // Replace what a symbolic link points to, and keep the image as private as it was.
                let destination = Self::unnamed(fs::canonicalize(path)?)?;
                destination.file.set_permissions(old.permissions())?;
                Ok(destination)
            }
            Ok(_) => Self::in_place(File::options().write(true).open(path)?),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                Self::unnamed(std::path::absolute(path)?)
            }
            Err(error) => Err(error),
        }
    }

    fn in_place(file: File) -> io::Result<Self> {
        if file.is_terminal() {
            return Err(io::Error::other(
                "it is a terminal; redirect the output or name a file",
            ));
        }
        Ok(Self {
            file,
            final_path: None,
            temporary_path: None,
        })
    }

    fn unnamed(path: PathBuf) -> io::Result<Self> {
        let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
        let (file, temporary_path) = match rustix::fs::open(folder(&path), flags, Mode::from(0o666))
        {
            Ok(descriptor) => (descriptor.into(), None),
            Err(rustix::io::Errno::OPNOTSUPP) => {
                let named = tempfile::Builder::new()
                    .permissions(Permissions::from_mode(0o666))
                    .tempfile_in(folder(&path))?;
                let (file, temporary_path) = named.into_parts();
                (file, Some(temporary_path))
            }
            Err(error) => return Err(error.into()),
        };
        Ok(Self {
            file,
            final_path: Some(path),
            temporary_path,
        })
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// Makes the image durable and gives it its name, replacing an older file in one step.
    pub fn commit(self) -> io::Result<()> {
        let Some(path) = self.final_path else {
            return Ok(());
        };
        self.file.sync_all()?;
        let temporary_path = match self.temporary_path {
            Some(temporary_path) => temporary_path,
            None => link_into(&self.file, folder(&path))?,
        };
        Ok(temporary_path.persist(&path)?)
    }
}

/// Gives an unnamed file a temporary name: linking cannot replace a file, but renaming can.
fn link_into(file: &File, folder: &Path) -> io::Result<TempPath> {
    let own_path = format!("/proc/self/fd/{}", file.as_raw_fd());
    let linked = tempfile::Builder::new().make_in(folder, |name| {
        rustix::fs::linkat(CWD, &own_path, CWD, name, AtFlags::SYMLINK_FOLLOW).map_err(Into::into)
    })?;
    Ok(linked.into_temp_path())
}

fn folder(absolute_path: &Path) -> &Path {
    absolute_path.parent().unwrap_or(absolute_path)
}
