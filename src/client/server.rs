//! A server in the caller's process.

use std::fmt;

use tempfile::TempDir;

use super::{Disk, ServerBuilder};
use crate::control::socket;
use crate::error::{Context, Result};
use crate::server::{Config, Loaded, Running};

/// Serves a disk and its forks, on threads of this process, until it is dropped.
///
/// Dropping it hangs up on the guests, removes the sockets and frees the memory. Any number of
/// servers can run in one process. To use a server in another process, call [`Disk::connect`].
///
/// A server changes nothing that belongs to the whole process. Unlike the `radixblk` program it
/// enters no sandbox and installs no signal handler, so it trusts its front ends more: one that
/// shortens the guest's memory file ends the process with SIGBUS. Its log goes to the `tracing`
/// subscriber, if there is one.
///
/// ```
/// let server = radixblk::Server::builder().size(1 << 30).start()?;
/// println!("QEMU can attach {}", server.disk().socket_path().display());
/// # Ok::<(), radixblk::Error>(())
/// ```
#[must_use = "the server stops when it is dropped"]
pub struct Server {
    running: Running,
    /// Holds the sockets if the caller gave no path.
    _directory: Option<TempDir>,
}

impl Server {
    /// Begins to describe a server.
    pub fn builder() -> ServerBuilder {
        ServerBuilder::default()
    }

    pub(super) fn start(mut config: Config) -> Result<Self> {
        let mut directory = None;
        if config.socket_path.is_none() {
            let private = socket::private_directory().context(socket::NO_DIRECTORY)?;
            config.socket_path = Some(private.path().join("disk.sock"));
            directory = Some(private);
        }
        let listening = Loaded::new(config, None)?.listen(socket::remove_closed)?;
        Ok(Self {
            running: listening.serve()?,
            _directory: directory,
        })
    }

    /// The disk that the server was started with. The handle does not keep the server running.
    pub fn disk(&self) -> Disk {
        Disk::at(self.running.path.clone())
    }

    /// The same disk, for what the control socket does not offer.
    pub(crate) fn inner_disk(&self) -> &std::sync::Arc<crate::disk::Disk> {
        &self.running.disk
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let mut fields = formatter.debug_struct("Server");
        fields.field("socket_path", &self.running.path).finish()
    }
}
