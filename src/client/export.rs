//! The client's half of an export: it opens the destination, which the server cannot, and gives the
//! image its name when the server is done.

use std::fmt;
use std::os::fd::AsFd;
use std::path::Path;

use super::Disk;
use super::connection::expect_done;
use crate::control::protocol::{Reply, Request};
use crate::error::{Context, Result};
use crate::image::Destination;

/// What [`Disk::export_with`] writes, and whom it tells how far it is.
#[derive(Default)]
#[must_use]
pub struct ExportOptions<'a> {
    snapshot: Option<String>,
    progress: Option<Box<dyn FnMut(u64, u64) + 'a>>,
}

impl<'a> ExportOptions<'a> {
    /// The options of [`Disk::export`].
    pub fn new() -> Self {
        Self::default()
    }

    /// Exports this snapshot instead of the present contents.
    pub fn snapshot(mut self, name: impl Into<String>) -> Self {
        self.snapshot = Some(name.into());
        self
    }

    /// Calls `progress(done, total)`, in bytes of the disk, about ten times a second.
    pub fn progress(mut self, progress: impl FnMut(u64, u64) + 'a) -> Self {
        self.progress = Some(Box::new(progress));
        self
    }
}

impl fmt::Debug for ExportOptions<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter
            .debug_struct("ExportOptions")
            .field("snapshot", &self.snapshot)
            .finish_non_exhaustive()
    }
}

impl Disk {
    /// Writes one instant of the disk to a sparse raw image. The path `-` is standard output.
    ///
    /// The guest may keep running. The file appears whole or not at all.
    pub fn export(&self, path: impl AsRef<Path>) -> Result {
        self.export_with(path, ExportOptions::new())
    }

    /// Like [`Self::export`], with options.
    pub fn export_with(&self, path: impl AsRef<Path>, mut options: ExportOptions) -> Result {
        let path = path.as_ref();
        let mut connection = self.open()?;
        let destination = Destination::create(path).context(path.display())?;
        let request = Request::Export {
            from: options.snapshot,
        };
        let mut reply = connection.call(&request, &[destination.file().as_fd()])?;
        while let Reply::Progress { offset, size } = reply {
            if let Some(progress) = &mut options.progress {
                progress(offset, size);
            }
            reply = connection.next_reply()?;
        }
        expect_done(reply)?;
        destination.commit().context(path.display())
    }
}
