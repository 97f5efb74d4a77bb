//! The errors of getting a guest ready.

use std::fmt::Display;

use crate::{Error, ErrorKind};

impl Error {
    pub(super) fn setup(message: impl Display) -> Self {
        Self::new(ErrorKind::VmSetup, message)
    }
}

/// Makes an [`ErrorKind::VmSetup`] of any failure, with the step that failed in front.
pub trait Context<T> {
    fn context(self, step: impl Display) -> Result<T, Error>;
}

impl<T, E: Display> Context<T> for Result<T, E> {
    fn context(self, step: impl Display) -> Result<T, Error> {
        self.map_err(|error| Error::setup(format_args!("{step}: {error}")))
    }
}
