//! Disk images: reading raw and qcow2 files, and writing sparse raw ones.
//!
//! Nothing here knows the disk layer. An [`Image`] hands its data to a callback, and
//! [`write_raw`] takes data from a [`Source`]. Images are untrusted and are only ever opened
//! for reading.

mod digest;
mod export;
mod file;
mod load;
mod probe;
mod progress;
mod qcow2;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::io;
use std::path::{Path, PathBuf};

pub use digest::{Digest, Digester, digest_of};
pub use export::{Destination, Source, write_raw};
pub use file::next_data;
pub use load::{Image, OpenOptions};
pub use progress::progress_bar;

/// The unit in which zeros are left out, both when loading and when exporting.
const PAGE_SIZE: usize = 4096;

/// Bytes moved at a time. No qcow2 cluster is larger, so none is decompressed twice.
const CHUNK_SIZE: usize = 2 << 20;

/// The format of a disk image.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum Format {
    /// The disk's bytes as they are.
    Raw,
    /// QEMU's copy-on-write format.
    Qcow2,
}

/// An image could not be read.
#[derive(Debug, thiserror::Error)]
#[error("image {}: {problem}", path.display())]
pub struct Error {
    path: PathBuf,
    problem: Problem,
}

#[derive(Debug, thiserror::Error)]
enum Problem {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it is neither a file nor a block device")]
    NotAFile,
    #[error(
        "it is {format}, not raw or qcow2; convert it with `{command}`, \
         or give --image-format raw to take its bytes as they are"
    )]
    Foreign {
        format: &'static str,
        command: String,
    },
    #[error("it uses {feature}, which cannot be read here; {remedy}")]
    Feature {
        feature: &'static str,
        remedy: String,
    },
    #[error("it names the {role} {name:?}, which is opened only with --image-follow-backing")]
    Dependency { role: &'static str, name: String },
    #[error("its chain of backing files loops or is longer than {0}")]
    ChainTooLong(usize),
    #[error("it is damaged: {0}")]
    Damaged(&'static str),
    #[error(transparent)]
    InDependency(Box<Error>),
}

impl Problem {
    fn of(self, path: &Path) -> Error {
        Error {
            path: path.to_owned(),
            problem: self,
        }
    }
}

/// A path as one word of a shell command that we suggest, never mistaken for an option.
pub fn shell_word(path: &Path) -> String {
    let mut text = path.to_string_lossy().into_owned();
    if text.starts_with('-') {
        text.insert_str(0, "./");
    }
    // Quoting fails only for a NUL byte, which no path that could be opened has.
    shlex::try_quote(&text).map_or_else(|_| format!("{text:?}"), Cow::into_owned)
}

/// The runs of pages in `data` that are not all zeros, each with its offset within `data`.
pub fn nonzero_runs(data: &[u8]) -> impl Iterator<Item = (u64, &[u8])> {
    static ZEROS: [u8; PAGE_SIZE] = [0; PAGE_SIZE];
    let is_zero = |page: &[u8]| page == &ZEROS[..page.len()];
    let mut end = 0;
    std::iter::from_fn(move || {
        let zero_pages = data[end..].chunks(PAGE_SIZE).position(|p| !is_zero(p))?;
        let start = end + zero_pages * PAGE_SIZE;
        let pages = data[start..].chunks(PAGE_SIZE).take_while(|p| !is_zero(p));
        end = start + pages.map(<[u8]>::len).sum::<usize>();
        Some((start as u64, &data[start..end]))
    })
}
