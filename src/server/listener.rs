//! Accepts the clients of one control socket and gives each a thread.
//!
//! A client that is slow or silent therefore holds up only itself. Their number is capped, and at
//! the cap the one that has been idle longest makes room, so idle clients cannot lock others out.

use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::{Arc, Mutex, Weak};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::control::protocol::{Code, ErrorReply, Reply};
use crate::control::wire;
use crate::util::lock;

const MAX_CLIENTS: usize = 256;

/// One client, shared between its thread and the listener.
pub struct Peer {
    pub stream: UnixStream,
    /// `None` while the server works on a request of this client.
    idle_since: Mutex<Option<Instant>>,
}

impl Peer {
    fn new(stream: UnixStream) -> Self {
        let idle_since = Mutex::new(Some(Instant::now()));
        Self { stream, idle_since }
    }

    /// Runs `work`, during which the client is not sent away to make room.
    pub fn while_busy<T>(&self, work: impl FnOnce() -> T) -> T {
        *lock(&self.idle_since) = None;
        let result = work();
        *lock(&self.idle_since) = Some(Instant::now());
        result
    }
}

/// Accepts clients until it is dropped. Requests that are under way then still get their replies.
pub struct Listener {
    socket: Arc<UnixListener>,
    thread: Option<JoinHandle<()>>,
}

impl Listener {
    /// Calls `serve` for each client, on a thread of its own.
    pub fn start(
        socket: UnixListener,
        serve: impl Fn(&Peer) + Clone + Send + 'static,
    ) -> io::Result<Self> {
        let socket = Arc::new(socket);
        let thread = thread::Builder::new().name("control".into()).spawn({
            let socket = Arc::clone(&socket);
            move || accept_all(&socket, serve)
        })?;
        Ok(Self {
            socket,
            thread: Some(thread),
        })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        // This makes `accept` fail with EINVAL.
        let _ = rustix::net::shutdown(&self.socket, rustix::net::Shutdown::Both);
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

fn accept_all(socket: &UnixListener, serve: impl Fn(&Peer) + Clone + Send + 'static) {
    let mut peers: Vec<Weak<Peer>> = Vec::new();
    loop {
        let stream = match socket.accept() {
            Ok((stream, _)) => stream,
            Err(error) if error.kind() == ErrorKind::InvalidInput => break,
            Err(_) => {
                // Out of descriptors or memory. Free some, and do not spin meanwhile.
                evict_longest_idle(&mut peers);
                thread::sleep(Duration::from_millis(20));
                continue;
            }
        };
        peers.retain(|peer| peer.strong_count() > 0);
        if peers.len() >= MAX_CLIENTS && !evict_longest_idle(&mut peers) {
            let message = format!("{MAX_CLIENTS} clients are already at work; try again later");
            let reply = Reply::Error(ErrorReply::new(Code::Busy, message));
            let _ = wire::send(&stream, &reply, &[]);
            continue;
        }
        let peer = Arc::new(Peer::new(stream));
        peers.push(Arc::downgrade(&peer));
        let serve = serve.clone();
        let builder = thread::Builder::new().name("control-client".into());
        if let Err(error) = builder.spawn(move || serve(&peer)) {
            tracing::warn!("no thread for a control client: {error}");
        }
    }
    for peer in peers.iter().filter_map(Weak::upgrade) {
        let _ = peer.stream.shutdown(Shutdown::Read);
    }
}

/// Returns whether there was an idle client.
fn evict_longest_idle(peers: &mut Vec<Weak<Peer>>) -> bool {
    let idle = peers.iter().enumerate().filter_map(|(index, peer)| {
        let peer = peer.upgrade()?;
        let since = (*lock(&peer.idle_since))?;
        Some((since, index, peer))
    });
    let Some((_, index, peer)) = idle.min_by_key(|(since, ..)| *since) else {
        return false;
    };
    let _ = peer.stream.shutdown(Shutdown::Both);
    peers.swap_remove(index);
    true
}
