//! One client's conversation: a request, its replies, the next request.
//!
//! A bad request gets an error and the conversation goes on. Only a line past the limit ends it,
//! because nobody can tell where the next one starts.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::listener::Peer;
use super::registry::{Registry, Target};
use super::requests::Call;
use crate::control::protocol::{Code, ErrorReply, MAX_REQUEST, Reply, Request};
use crate::control::wire::{self, LineReader};

/// What the clients of one control socket act on.
#[derive(Clone)]
pub struct Session {
    pub registry: Arc<Registry>,
    pub target: Arc<Target>,
}

impl Session {
    /// Answers `peer` until it hangs up.
    pub fn serve(&self, peer: &Peer) {
        match self.answer_all(peer) {
            Err(error) if error.kind() == ErrorKind::InvalidData => {
                let reply = Reply::Error(ErrorReply::new(Code::BadRequest, error));
                let _ = wire::send(&peer.stream, &reply, &[]);
            }
            Err(error) => tracing::debug!("a control client went away: {error}"),
            Ok(()) => {}
        }
    }

    fn answer_all(&self, peer: &Peer) -> io::Result<()> {
        let mut reader = LineReader::new(MAX_REQUEST);
        while let Some(line) = reader.next_line(&peer.stream)? {
            if line.trim_ascii().is_empty() {
                continue;
            }
            let call = Call {
                registry: &self.registry,
                target: &self.target,
                stream: &peer.stream,
                reader: &mut reader,
            };
            let reply = Request::parse(&line)
                .and_then(|request| peer.while_busy(|| call.execute(request)))
                .unwrap_or_else(Reply::Error);
            wire::send(&peer.stream, &reply, &[])?;
        }
        Ok(())
    }
}
