//! Serves a disk on a listening socket: accepts front ends, and sees each of them out.

use std::error::Error;
use std::io;
use std::os::unix::net::UnixListener;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle, Scope};
use std::time::{Duration, Instant};

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use rustix::fd::OwnedFd;
use vhost::vhost_user::{Error as ProtocolError, Listener};
use vhost_user_backend::{Error as DaemonError, VhostUserDaemon};

use super::device::Device;
use super::front_ends::FrontEnds;
use super::{MemoryMap, Options, SharedMemoryMap};
use crate::disk::Disk;
use crate::util::LogLimit;

/// A migration's source and its destination. Any others wait in the listener's backlog.
const MAX_FRONT_ENDS: usize = 2;
/// A peer that has not asked for the features by then gives way to the next.
const GREETING_TIME: Duration = Duration::from_secs(5);
/// After a failure of our own, such as running out of descriptors.
const RETRY_TIME: Duration = Duration::from_millis(200);

struct Shared {
    front_ends: Arc<FrontEnds>,
    stopping: AtomicBool,
    /// Tells the acceptor that a front end has left, or that it is to stop.
    news: OwnedFd,
}

impl Shared {
    fn wake_acceptor(&self) {
        let _ = rustix::io::write(&self.news, &1u64.to_ne_bytes());
    }
}

/// Stops when dropped. It never touches the socket's path.
pub struct Server {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

impl Server {
    pub fn start(listener: UnixListener, disk: Arc<Disk>, options: Options) -> io::Result<Self> {
        let shared = Arc::new(Shared {
            front_ends: Arc::default(),
            stopping: AtomicBool::new(false),
            news: eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?,
        });
        let acceptor = Acceptor {
            shared: shared.clone(),
            listener,
            disk,
            options,
        };
        let builder = thread::Builder::new().name("accept".into());
        let thread = Some(builder.spawn(move || thread::scope(|scope| acceptor.run(scope)))?);
        Ok(Self { shared, thread })
    }

    /// Whether a front end is connected.
    pub fn attached(&self) -> bool {
        self.shared
            .front_ends
            .devices()
            .iter()
            .any(|device| device.was_greeted())
    }

    /// Whether a ring is started, as it is under a guest that has a driver and is not paused.
    pub fn running(&self) -> bool {
        self.shared
            .front_ends
            .devices()
            .iter()
            .any(|device| device.is_running())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.shared.stopping.store(true, SeqCst);
        self.shared.wake_acceptor();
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
    fn run<'a>(&'a self, scope: &'a Scope<'a, '_>) {
        let mut log = LogLimit::per_seconds(5);
        let mut newcomers = Vec::new();
        while !self.shared.stopping.load(SeqCst) {
            if !self.await_front_end(drop_the_silent(&mut newcomers)) {
                continue;
            }
            match self.accept(scope) {
                Ok(device) => newcomers.push((device, Instant::now() + GREETING_TIME)),
                Err(error) => {
                    log.warn(format_args!("cannot serve a front end: {error}"));
                    thread::sleep(RETRY_TIME);
                }
            }
        }
        for device in self.shared.front_ends.devices().iter() {
            device.hang_up();
        }
    }

    /// Sleeps until there is news, and says whether that is a front end for which we have room.
    fn await_front_end(&self, timeout: Option<Duration>) -> bool {
        let mut events = vec![PollFd::new(&self.shared.news, PollFlags::IN)];
        if self.shared.front_ends.devices().len() < MAX_FRONT_ENDS {
            events.push(PollFd::new(&self.listener, PollFlags::IN));
        }
        let timeout = timeout.and_then(|timeout| Timespec::try_from(timeout).ok());
        let _ = poll(&mut events, timeout.as_ref());
        let has_news = rustix::io::read(&self.shared.news, &mut [0; 8]).is_ok();
        !has_news
            && events
                .get(1)
                .is_some_and(|listener| !listener.revents().is_empty())
    }

    /// Accepts the waiting front end, and starts a thread that waits for it to leave.
    fn accept<'a>(&'a self, scope: &'a Scope<'a, '_>) -> Result<Weak<Device>, Box<dyn Error>> {
        let memory = SharedMemoryMap::new(MemoryMap::new());
        let front_ends = &self.shared.front_ends;
        let device = Device::new(&self.disk, &self.options, memory.clone(), front_ends)?;
        let mut daemon = VhostUserDaemon::new("vhost-user".into(), device.clone(), memory)
            .map_err(|error| error.to_string())?;
        device.register_alarms(&daemon.get_epoll_handlers())?;
        let mut listener = Listener::from(self.listener.try_clone()?);
        let registration = Registration::begin(&self.shared, &device);
        daemon
            .start(&mut listener)
            .map_err(|error| error.to_string())?;
        device.connected(daemon.shutdown_handle());
        let builder = thread::Builder::new().name("front-end".into());
        builder.spawn_scoped(scope, move || {
            let (outcome, device) = (daemon.wait(), registration.device.clone());
            drop(registration);
            report(&device, outcome);
        })?;
        Ok(Arc::downgrade(&device))
    }
}

/// A front end's place in the line, which it gives up however its service ends.
struct Registration<'a> {
    shared: &'a Shared,
    device: Arc<Device>,
}

impl<'a> Registration<'a> {
    fn begin(shared: &'a Shared, device: &Arc<Device>) -> Self {
        shared.front_ends.join(device);
        let device = device.clone();
        Self { shared, device }
    }
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.device.hang_up();
        self.device.close();
        self.shared.front_ends.leave(&self.device);
        self.shared.wake_acceptor();
    }
}

/// Hangs up on the peers whose time to greet us is over. Returns the time left to the next.
fn drop_the_silent(newcomers: &mut Vec<(Weak<Device>, Instant)>) -> Option<Duration> {
    let now = Instant::now();
    newcomers.retain(|(device, deadline)| {
        let Some(silent) = device.upgrade().filter(|device| !device.was_greeted()) else {
            return false;
        };
        if *deadline <= now {
            tracing::warn!("dropped a peer that connected and then fell silent");
            silent.hang_up();
        }
        *deadline > now
    });
    newcomers.first().map(|(_, deadline)| *deadline - now)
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
