//! `radixblk export`.

use std::path::PathBuf;

use clap::Args;

use super::requests::DiskSocket;
use super::{Result, progress};
use crate::{ExportOptions, ImageFormat};

/// Write one instant of the disk to a raw or qcow2 image
///
/// The guest may keep running. A file is sparse, and appears whole or not at all.
#[derive(Args)]
#[command(
    group = clap::ArgGroup::new("overlay").args(["changes", "since"]),
    after_help = "Examples:\n  radixblk export disk.sock disk.raw\n  \
                  radixblk export disk.sock failed.qcow2 --changes\n  \
                  radixblk export disk.sock tuesday.qcow2 --since monday --backing monday.qcow2"
)]
pub struct Export {
    #[command(flatten)]
    disk: DiskSocket,
    /// The image to write, or - for standard output
    file: PathBuf,
    /// Export this snapshot instead of the present contents
    #[arg(long, value_name = "NAME")]
    from: Option<String>,
    /// The image's format [default: qcow2 for an overlay or a FILE that ends in .qcow2, else raw]
    #[arg(long)]
    format: Option<ImageFormat>,
    /// Write only what differs from the --base, as a qcow2 overlay on it
    #[arg(long)]
    changes: bool,
    /// Write only what differs from this snapshot, as a qcow2 overlay on the --backing file
    #[arg(long, value_name = "NAME", requires = "backing")]
    since: Option<String>,
    /// An earlier export of the --since snapshot; with --changes, where the base is now
    #[arg(long, value_name = "FILE", requires = "overlay")]
    backing: Option<PathBuf>,
}

impl Export {
    pub fn run(self) -> Result {
        let mut options = ExportOptions::new().on_progress(progress::byte_reporter("exporting"));
        if let Some(name) = self.from {
            options = options.snapshot(name);
        }
        if let Some(format) = self.format {
            options = options.format(format);
        }
        options = match (self.since, self.backing) {
            (Some(snapshot), Some(backing)) => options.changes_since(snapshot, backing),
            (None, Some(base)) => options.changes_on(base),
            _ if self.changes => options.changes(),
            _ => options,
        };
        Ok(self.disk.connect()?.export_with(&self.file, options)?)
    }
}
