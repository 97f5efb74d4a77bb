//! Disk images: raw and qcow2, in and out.
//!
//! An [`Image`] can be read at any offset, which serves both a
//! copy into memory and a base that is read through. The writers take their data from a [`Source`].
//! Images are untrusted, and are only ever opened for reading.
//!
//! | file | job |
//! |---|---|
//! | `chain`, `probe` | open an image and the files that it names; guess formats |
//! | `read`, `file_reads` | find bytes through the chain, and read them |
//! | `file`, `watch`, `lock` | one file: its bytes, whether it has changed, and QEMU's locks on it |
//! | `hot_parts` | copy from a mapping what is read often |
//! | `qcow2` | that format |
//! | `base` | an image as the base of a store |
//! | `digest`, `identity` | tell images apart |
//! | `export` | write an image, and put it in its place |

mod base;
mod chain;
mod digest;
mod error;
mod export;
mod file;
mod file_reads;
mod hot_parts;
mod identity;
mod lock;
mod probe;
mod qcow2;
mod read;
mod source;
#[cfg(test)]
mod tests;
mod watch;

use std::path::Path;

use serde::{Deserialize, Serialize};

pub use base::BaseImage;
pub use digest::{Digest, Digester, digest_of, page_checksum};
pub use error::Error;
pub use export::{Destination, Overlay, backing_name, choose_format, write_qcow2, write_raw};
pub use file::next_data;
pub use read::Image;
pub use source::Source;

/// The unit in which zeros are left out, both when loading and when exporting.
const PAGE_SIZE: usize = 4096;

/// Bytes moved at a time. No qcow2 cluster is larger.
const CHUNK_SIZE: usize = 2 << 20;

/// The format of a disk image.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Format {
    /// The disk's bytes as they are.
    Raw,
    /// QEMU's own format, which can be an overlay on another image.
    Qcow2,
}

impl Format {
    /// The name that radixblk and QEMU know it by.
    pub fn name(self) -> &'static str {
        match self {
            Self::Raw => "raw",
            Self::Qcow2 => "qcow2",
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct OpenOptions {
    /// `None` guesses.
    pub format: Option<Format>,
    /// Whether to open the backing files and external data file that the image names.
    pub follow_backing: bool,
    /// Whether to read files that another process is writing.
    pub force_share: bool,
}

/// A path as one word of a shell command that we suggest. It is never mistaken for an option, or
/// by qemu-img for a protocol.
pub fn shell_word(path: &Path) -> String {
    let mut text = path.to_string_lossy().into_owned();
    if text.starts_with('-') || chain::has_protocol(path) {
        text.insert_str(0, "./");
    }
    crate::util::quote(&text)
}
