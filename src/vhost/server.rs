//! Serves a disk on a listening socket, to one front end after another.

use std::error::Error;
use std::io;
use std::os::unix::net::UnixListener;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};
use rustix::fd::OwnedFd;
use vhost::vhost_user::{Error as ProtocolError, Listener};
use vhost_user_backend::{Error as DaemonError, VhostUserDaemon};

use super::device::Device;
use super::{MemoryMap, Options, SharedMemoryMap, sigbus};
use crate::disk::{Disk, LogLimit};
use crate::store::lock;

/// A peer that has not asked for the features by then gives way to the next.
const GREETING_TIME: Duration = Duration::from_secs(5);
/// After a failure of our own, such as running out of descriptors.
const RETRY_TIME: Duration = Duration::from_millis(200);

#[derive(Default)]
struct Status {
    device: Option<Arc<Device>>,
    stopping: bool,
}

struct Shared {
    status: Mutex<Status>,
    stop: OwnedFd,
}

/// Stops when dropped. It never touches the socket's path.
pub struct Server {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

impl Server {
    pub fn start(listener: UnixListener, disk: Arc<Disk>, options: Options) -> io::Result<Self> {
        sigbus::install()?;
        let shared = Arc::new(Shared {
            status: Mutex::default(),
            stop: eventfd(0, EventfdFlags::CLOEXEC)?,
        });
        let acceptor = Acceptor {
            shared: shared.clone(),
            listener,
            disk,
            options,
        };
        let builder = thread::Builder::new().name("accept".into());
        let thread = Some(builder.spawn(move || acceptor.run())?);
        Ok(Self { shared, thread })
    }

    /// Whether a front end is connected.
    pub fn attached(&self) -> bool {
        self.device().is_some_and(|device| device.was_greeted())
    }

    /// Whether a ring is started, as it is under a guest that has a driver and is not paused.
    pub fn running(&self) -> bool {
        self.device().is_some_and(|device| device.is_running())
    }

    fn device(&self) -> Option<Arc<Device>> {
        lock(&self.shared.status).device.clone()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        lock(&self.shared.status).stopping = true;
        let _ = rustix::io::write(&self.shared.stop, &1u64.to_ne_bytes());
        self.device().inspect(|device| device.hang_up());
        self.thread.take().map(JoinHandle::join);
    }
}

struct Acceptor {
    shared: Arc<Shared>,
    listener: UnixListener,
    disk: Arc<Disk>,
    options: Options,
}

impl Acceptor {
    fn run(self) {
        let mut log = LogLimit::per_seconds(5);
        loop {
            let mut events = [
                PollFd::new(&self.listener, PollFlags::IN),
                PollFd::new(&self.shared.stop, PollFlags::IN),
            ];
            let polled = poll(&mut events, None);
            if lock(&self.shared.status).stopping {
                return;
            }
            if let Ok(Err(error)) = polled.map(|_| self.serve_one()) {
                log.warn(format_args!("cannot serve a front end: {error}"));
                thread::sleep(RETRY_TIME);
            }
        }
    }

    /// Accepts the waiting front end and serves it until it leaves.
    fn serve_one(&self) -> Result<(), Box<dyn Error>> {
        let memory = SharedMemoryMap::new(MemoryMap::new());
        let (greet, greeted) = mpsc::channel();
        let device = Device::new(&self.disk, &self.options, memory.clone(), greet.clone())?;
        let mut daemon = VhostUserDaemon::new("vhost-user".into(), device.clone(), memory)
            .map_err(|error| error.to_string())?;
        device.register_alarms(&daemon.get_epoll_handlers())?;
        let mut listener = Listener::from(self.listener.try_clone()?);
        {
            let mut status = lock(&self.shared.status);
            if status.stopping {
                return Ok(());
            }
            daemon
                .start(&mut listener)
                .map_err(|error| error.to_string())?;
            device.connected(daemon.shutdown_handle());
            status.device = Some(device.clone());
        }
        let outcome = thread::scope(|scope| {
            let device = &device;
            // Without this thread the connection is still served, only with no time limit.
            let _ = thread::Builder::new().spawn_scoped(scope, move || {
                if greeted.recv_timeout(GREETING_TIME) == Err(RecvTimeoutError::Timeout) {
                    tracing::warn!("dropped a peer that connected and then fell silent");
                    device.hang_up();
                }
            });
            let outcome = daemon.wait();
            let _ = greet.send(());
            outcome
        });
        device.close();
        lock(&self.shared.status).device = None;
        report(&device, outcome);
        Ok(())
    }
}

fn report(device: &Device, outcome: Result<(), DaemonError>) {
    let error = match outcome {
        Ok(()) | Err(DaemonError::HandleRequest(ProtocolError::Disconnected)) => {
            if device.was_greeted() {
                tracing::info!("the front end left; the disk keeps its data");
            }
            return;
        }
        Err(DaemonError::HandleRequest(error)) => error.to_string(),
        Err(error) => error.to_string(),
    };
    // A front end sends only the memory that it can share, and then a ring outside it.
    if error.contains("memory mapping") || device.lacks_memory() {
        let advice = super::memory_file::SHARE_ADVICE;
        tracing::warn!(
            "dropped the front end ({error}): its ring is in no shared memory; {advice}"
        );
    } else {
        tracing::warn!("dropped the front end: {error}");
    }
}
