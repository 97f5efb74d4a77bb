//! What stops `mkfs.tinyfs` or `fsck.tinyfs`. Damage that fsck can read past is not an error.

use std::io;
use std::path::{Path, PathBuf};

pub type Result<T> = std::result::Result<T, Error>;

/// Is told of each thing that a copy leaves out and can do without.
pub type Warn<'a> = &'a dyn Fn(String);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it is mounted or otherwise in use")]
    Busy,
    #[error("it is neither a block device nor a regular file")]
    NotADevice,
    #[error("it has {has} bytes, and this filesystem needs at least {needs}")]
    TooSmall { has: u64, needs: u64 },
    #[error("it has {has} bytes, and a size of {asked} was asked for")]
    SizePastDevice { has: u64, asked: u64 },
    #[error("the size is {asked} bytes, and this filesystem needs at least {needs}")]
    SizeTooSmall { asked: u64, needs: u64 },
    #[error("No such file or directory; to make an image file, give a size after its name")]
    NoDeviceOrSize,
    #[error("it was left as it is")]
    Declined,
    #[error("it holds no tinyfs filesystem")]
    NotTinyfs,
    #[error("the superblock is damaged: {0}")]
    BadSuperblock(String),
    #[error("the repair would leave damage: {0}")]
    StillDamaged(String),
    #[error("the filesystem has no free block left")]
    OutOfBlocks,
    #[error("the filesystem has no free inode left; ask for more with --inodes")]
    OutOfInodes,
    #[error("{0}")]
    Unsupported(String),
    #[error("{path:?}: {source}")]
    File { path: PathBuf, source: Box<Error> },
}

impl Error {
    /// Names the host's file that was being read or written.
    pub fn at(self, path: &Path) -> Self {
        Self::File {
            path: path.to_owned(),
            source: Box::new(self),
        }
    }
}

impl From<rustix::io::Errno> for Error {
    fn from(errno: rustix::io::Errno) -> Self {
        Self::Io(errno.into())
    }
}
