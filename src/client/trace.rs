//! Following a disk's requests as they complete.

use std::fmt;
use std::time::Duration;

use super::Disk;
use super::connection::{Connection, unexpected};
use crate::control::protocol::{Reply, Request};
use crate::disk::TraceEvent;
use crate::error::{Error, ErrorKind, Result};

/// The requests of a disk, from the call of [`Disk::trace`] on. Dropping it stops the tracing.
///
/// As an iterator it waits for each event, and ends when the disk is removed or its server stops.
pub struct Trace {
    /// `None` after the end.
    connection: Option<Connection>,
}

impl Disk {
    /// Reports each request that the disk begins from now on.
    ///
    /// While a disk is traced its queues take turns, which costs speed. The guest never waits for
    /// the reader: one that falls behind loses events, and [`TraceEvent::lost`] counts them.
    pub fn trace(&self) -> Result<Trace> {
        let mut connection = self.open()?;
        match connection.call(&Request::Trace {}, &[])? {
            Reply::Tracing {} => Ok(Trace {
                connection: Some(connection),
            }),
            other => Err(unexpected(other)),
        }
    }
}

impl Trace {
    /// The next event, or `None` if none comes within `timeout`. Where the iterator would end, this
    /// fails with [`ErrorKind::NotServed`].
    pub fn next_within(&mut self, timeout: Duration) -> Result<Option<TraceEvent>> {
        let connection = self.connection.as_mut().ok_or_else(ended)?;
        let reply = connection.next_reply_within(timeout).transpose();
        reply.map(|reply| self.event_of(reply)).transpose()
    }

    fn event_of(&mut self, reply: Result<Reply>) -> Result<TraceEvent> {
        let error = match reply {
            Ok(Reply::Event { event }) => return Ok(event),
            Ok(Reply::Done { .. }) => ended(),
            Ok(other) => unexpected(other),
            Err(error) => error,
        };
        self.connection = None;
        Err(error)
    }
}

impl Iterator for Trace {
    type Item = Result<TraceEvent>;

    fn next(&mut self) -> Option<Self::Item> {
        let reply = self.connection.as_mut()?.next_reply();
        match self.event_of(reply) {
            Err(error) if error.kind() == ErrorKind::NotServed => None,
            other => Some(other),
        }
    }
}

impl fmt::Debug for Trace {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.debug_struct("Trace").finish_non_exhaustive()
    }
}

fn ended() -> Error {
    Error::new(ErrorKind::NotServed, "the disk is no longer served")
}
