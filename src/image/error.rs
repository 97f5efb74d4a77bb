//! Why an image cannot be read.

use std::io;
use std::path::{Path, PathBuf};

/// An image could not be read.
#[derive(Debug, thiserror::Error)]
#[error("image {}: {problem}", path.display())]
pub struct Error {
    path: PathBuf,
    problem: Problem,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Problem {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it is neither a file nor a block device")]
    NotAFile,
    #[error(
        "another process, such as a QEMU, has it open for writing; stop that first \
         (with --image, --image-force-share takes a copy that may be torn)"
    )]
    InUse,
    #[error("it is {format}, not raw or qcow2; {remedy}")]
    Foreign { format: String, remedy: String },
    #[error("it uses {feature}, which cannot be read here; {remedy}")]
    Feature { feature: String, remedy: String },
    #[error("it names the {role} {name:?}, which is opened only with --image-follow-backing")]
    Dependency { role: &'static str, name: PathBuf },
    #[error(
        "its data file {0:?} is one file in the current folder and another beside the image; \
         start in the folder of the right one"
    )]
    TwoDataFiles(PathBuf),
    #[error("its chain of backing files loops")]
    ChainLoops,
    #[error("it has more than {0} backing files; merge some with `qemu-img rebase`")]
    ChainTooLong(usize),
    #[error("it has no qcow2 header")]
    NotQcow2,
    #[error("it is damaged: {0}")]
    Damaged(&'static str),
    #[error("it is cut short or damaged: it needs {needed} bytes and has {len}")]
    CutShort { needed: u64, len: u64 },
    #[error("it has been changed since it was opened")]
    Changed,
    #[error(transparent)]
    InDependency(Box<Error>),
}

impl Problem {
    pub(super) fn of(self, path: &Path) -> Error {
        Error {
            path: path.to_owned(),
            problem: self,
        }
    }
}

impl Error {
    /// Adds the image that the user named, if the fault lies in a file that it depends on.
    pub(super) fn under(self, top: &Path) -> Self {
        if self.path == top {
            return self;
        }
        Problem::InDependency(Box::new(self)).of(top)
    }

    /// The same words, for another read that the same cause fails.
    pub(super) fn again(&self) -> Self {
        Problem::Io(io::Error::other(self.problem.to_string())).of(&self.path)
    }

    pub(super) fn problem(&self) -> &Problem {
        &self.problem
    }

    /// Whether the image is refused only because another process is writing it.
    pub fn is_in_use(&self) -> bool {
        matches!(self.innermost(), Problem::InUse)
    }

    /// Whether the fault lies in the memory that was to be filled.
    pub(super) fn is_bad_address(&self) -> bool {
        matches!(self.innermost(), Problem::Io(error) if error.raw_os_error() == Some(libc::EFAULT))
    }

    fn innermost(&self) -> &Problem {
        match &self.problem {
            Problem::InDependency(error) => &error.problem,
            problem => problem,
        }
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::other(error)
    }
}
