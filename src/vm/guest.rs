//! A QEMU with an agent in it: requests and replies, and all the ways in which waiting can end.

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{RecvTimeoutError, TryRecvError};
use std::time::{Duration, Instant};

use super::channel::{AWAITED, Channel, Event, Listener};
use super::kernel::OwnModule;
use super::plan::Plan;
use super::qemu::{Logs, Process};
use super::{Error, ErrorKind, Result, Root};
use crate::client::Disk;
use crate::error::Context;
use crate::protocol::{Answer, Question, Reply, Request, ToGuest};

/// The mark that stands for a workload's call in a write log.
pub const CALL_MARK: &str = "radixblk: call";
/// How often a wait looks at the clock and the cancel flag.
pub const GLANCE: Duration = Duration::from_millis(25);

pub struct Guest {
    _qemu: Process,
    pub channel: Channel,
    pub logs: Logs,
    pub limits: Limits,
    /// Until the agent has spoken, QEMU may still be waiting for a disk.
    has_spoken: bool,
    /// A request was given up, so the next reply might be taken for another's.
    is_broken: bool,
}

/// What ends every wait for a guest.
#[derive(Clone, Debug)]
pub struct Limits {
    started: Instant,
    timeout: Option<Duration>,
    cancel: Arc<AtomicBool>,
}

impl Limits {
    pub fn check(&self) -> Result {
        if self.cancel.load(Relaxed) {
            return Err(Error::new(ErrorKind::Cancelled, "cancelled"));
        }
        match self.timeout {
            Some(limit) if self.started.elapsed() >= limit => {
                let cause = format!("timed out after {} s", limit.as_secs_f64());
                Err(Error::new(ErrorKind::TimedOut, cause))
            }
            _ => Ok(()),
        }
    }
}

/// How a wait for the agent has ended.
pub enum Heard {
    Reply(Reply),
    /// The guest has booted, for the first time or after a reset.
    Hello,
    /// The wait's own deadline has passed.
    Nothing,
}

impl Guest {
    pub fn start(plan: &Arc<Plan>, mut qemu: Command, logs: Logs) -> Result<Self> {
        let (ours, theirs) = UnixStream::pair().context("cannot make a socket")?;
        let log = File::create(&logs.qemu).context(logs.qemu.display())?;
        qemu.stdin(OwnedFd::from(theirs)).stderr(log);
        let asked = Arc::clone(plan);
        let answer = move |question: &Question| match answer(&asked, question) {
            Ok(answer) => answer,
            Err(error) => Answer::Failed {
                cause: error.to_string(),
            },
        };
        Ok(Self {
            _qemu: Process::spawn(qemu).context("cannot start QEMU")?,
            channel: Channel::open(ours, answer).context("cannot start a thread")?,
            logs,
            limits: Limits {
                started: Instant::now(),
                timeout: plan.settings.timeout,
                cancel: Arc::clone(&plan.settings.cancel),
            },
            has_spoken: false,
            is_broken: false,
        })
    }

    /// Sends a request and returns its reply, unless that is a failure.
    pub fn call(&mut self, request: Request) -> Result<Reply> {
        self.send(ToGuest::Request { request })?;
        let heard = self.wait(None)?;
        self.reply_in(heard)
    }

    /// Sends a request, with the messages before its reply going to `listener`.
    pub fn send_with_listener(
        &mut self,
        request: Request,
        listener: impl Listener + 'static,
    ) -> Result {
        self.channel.listen(AWAITED, listener);
        self.send(ToGuest::Request { request })
    }

    pub fn send(&mut self, message: ToGuest) -> Result {
        self.check()?;
        if self.is_broken {
            return Err(self.failure("the guest is of no use after an earlier failure"));
        }
        self.channel.send(message);
        Ok(())
    }

    pub fn reply_in(&mut self, heard: Heard) -> Result<Reply> {
        match heard {
            Heard::Reply(Reply::Failed { cause }) => Err(Error::new(ErrorKind::Refused, cause)),
            Heard::Reply(reply) => Ok(reply),
            Heard::Hello => Err(self.failure("the guest has restarted")),
            Heard::Nothing => Err(self.failure("the guest does not answer")),
        }
    }

    pub fn wait(&mut self, deadline: Option<Instant>) -> Result<Heard> {
        let heard = self.wait_unguarded(deadline);
        self.is_broken |= heard.is_err();
        self.has_spoken |= matches!(heard, Ok(Heard::Reply(_) | Heard::Hello));
        heard
    }

    fn wait_unguarded(&mut self, deadline: Option<Instant>) -> Result<Heard> {
        loop {
            match self.channel.events.recv_timeout(GLANCE) {
                Ok(Event::Hello) => return Ok(Heard::Hello),
                Ok(Event::Reply(reply)) => return Ok(Heard::Reply(reply)),
                Ok(Event::OutputFailed(error)) => return output_failure(error),
                Ok(Event::Garbled(error)) => {
                    return Err(self.failure(&format!("from the guest, {error}")));
                }
                Err(RecvTimeoutError::Disconnected) => {
                    self.check()?;
                    return Err(self.failure("the VM stopped before the command ended"));
                }
                Err(RecvTimeoutError::Timeout) => self.check()?,
            }
            if deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                return Ok(Heard::Nothing);
            }
        }
    }

    /// Whether QEMU is still there.
    pub fn is_running(&self) -> bool {
        !matches!(
            self.channel.events.try_recv(),
            Err(TryRecvError::Disconnected)
        )
    }

    /// Fails if the guest was cancelled, has timed out, or can never start.
    pub fn check(&mut self) -> Result {
        self.limits.check().map_err(|error| match error.kind() {
            kind @ ErrorKind::TimedOut => self.with_logs(kind, &error.to_string()),
            _ => error,
        })?;
        if !self.has_spoken && self.logs.waits_for_a_disk() {
            return Err(self.failure("nothing serves the disk's socket"));
        }
        Ok(())
    }

    pub fn failure(&mut self, cause: &str) -> Error {
        self.is_broken = true;
        self.with_logs(ErrorKind::VmFailed, cause)
    }

    fn with_logs(&self, kind: ErrorKind, cause: &str) -> Error {
        Error::new(kind, format!("{cause}\n{}", self.logs.excerpt()).trim_end())
    }

    pub fn unexpected(&mut self) -> Error {
        self.failure("the guest's reply does not fit the request")
    }
}

fn output_failure(error: io::Error) -> Result<Heard> {
    let kind = match error.kind() {
        io::ErrorKind::BrokenPipe => ErrorKind::OutputClosed,
        _ => ErrorKind::Io,
    };
    Err(Error::caused_by(kind, error)).context("cannot pass on the command's output")
}

fn answer(plan: &Plan, question: &Question) -> Result<Answer> {
    let mark = |text: &str| {
        let socket = plan.first_socket();
        let socket = socket.ok_or_else(|| Error::setup("the guest has no disk"))?;
        Disk::at(socket.into()).mark(text).map(|()| Answer::Done)
    };
    match question {
        Question::Mark { text } => mark(text),
        Question::Call { .. } | Question::Printed { .. } | Question::Killed => mark(CALL_MARK),
        Question::Module { name, loaded } => {
            let mut modules = Vec::new();
            // A busybox guest boots with tinyfs, so it lacks it only if its user has unloaded it.
            if name == "tinyfs" || name == "fs-tinyfs" && plan.settings.root != Root::Busybox {
                let (name, contents) = OwnModule::Tinyfs.read(&plan.cache, &plan.kernel)?;
                plan.modules
                    .add_file(name, contents, loaded, &mut modules)?;
                return Ok(Answer::Modules { modules });
            }
            let names = plan.modules.resolve(&plan.cache, name)?;
            if names.is_empty() {
                plan.modules.require(&[name])?;
            }
            for name in names {
                plan.modules.add(&name, loaded, &mut modules)?;
            }
            Ok(Answer::Modules { modules })
        }
    }
}
