//! Sorts the errors of the layers below into the kinds of the public [`Error`].

use crate::control::protocol::{Cause, Code, ErrorReply};
use crate::disk::{self, RequestError};
use crate::error::{Error, ErrorKind};
use crate::{image, store};

fn cause_of(error: &disk::Error) -> Option<Cause> {
    use disk::Error::*;
    match error {
        NoSnapshot(_) | NoFork(_) | NoRule(_) => Some(Cause::NotFound),
        SnapshotExists(_) => Some(Cause::AlreadyExists),
        Store(store::Error::Full(_)) | Request(RequestError::Full(_)) => Some(Cause::OutOfMemory),
        PoweredOff => Some(Cause::PoweredOff),
        _ => None,
    }
}

impl From<disk::Error> for ErrorReply {
    fn from(error: disk::Error) -> Self {
        Self {
            cause: cause_of(&error),
            ..Self::new(Code::Failed, error)
        }
    }
}

impl From<disk::Error> for Error {
    fn from(error: disk::Error) -> Self {
        match error {
            disk::Error::Store(store::Error::Reserve(_) | store::Error::State(_)) => {
                Self::caused_by(ErrorKind::Io, error)
            }
            disk::Error::Store(store::Error::PreallocAboveCap { .. }) => {
                Self::caused_by(ErrorKind::InvalidInput, error)
            }
            _ => {
                let reply = ErrorReply {
                    cause: cause_of(&error),
                    ..ErrorReply::new(Code::Failed, &error)
                };
                Self::caused_by(Self::from(reply).kind(), error)
            }
        }
    }
}

impl From<image::Error> for Error {
    fn from(error: image::Error) -> Self {
        Self::caused_by(ErrorKind::Image, error)
    }
}
