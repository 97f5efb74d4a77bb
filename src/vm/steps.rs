//! Has the agent carry out one step of a crash test, and gathers what it tells on the way.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::channel::Listener;
use super::guest::Heard;
use super::{Result, User, Vm};
use crate::protocol::changes::Change;
use crate::protocol::steps::{Entry, Findings, Setting, Step};
use crate::protocol::{Question, Reply, Request};
use crate::util::lock;

/// The agent times the user's commands. If it is silent for this much longer, its kernel hangs.
const PATIENCE: Duration = Duration::from_secs(120);
/// The most calls, marks and files that one step may tell of.
const MAX_TOLD: usize = 4_000_000;
/// The most bytes of files that it may send.
const MAX_DATA: usize = 4 << 30;

#[derive(Default)]
pub struct StepReport {
    pub findings: Findings,
    /// The calls and marks, in the order of their places in the disk's log.
    pub logged: Vec<Question>,
    pub entries: Vec<Entry>,
    /// Each with the position in `logged` of the call that has made it.
    pub changes: Vec<(usize, Change)>,
    pub data: Vec<u8>,
    /// How many of the changes have been given to a call.
    claimed: usize,
}

/// A report that is being made, and when it last grew.
#[derive(Clone)]
struct Gatherer(Arc<Mutex<(StepReport, Instant)>>);

impl Vm {
    /// `timeout` is the limit for a command of the user's.
    pub(crate) fn take_step(&mut self, step: Step, timeout: Duration) -> Result<StepReport> {
        let user = self.plan.settings.user.as_ref();
        let setting = Setting {
            folder: self.mount_point().into(),
            filesystem: self.filesystem()?.name().into(),
            mount_options: self.plan.settings.mount_options.clone(),
            variables: self.plan.settings.variables(user),
            account: user.map(User::account),
            timeout_milliseconds: timeout.as_millis().try_into().unwrap_or(u64::MAX),
        };
        let empty = (StepReport::default(), Instant::now());
        let gatherer = Gatherer(Arc::new(Mutex::new(empty)));
        let guest = self.guest();
        let step = Box::new(step);
        guest.send_with_listener(Request::CrashTest { setting, step }, gatherer.clone())?;
        let heard = loop {
            let last_heard = lock(&gatherer.0).1;
            match guest.wait(last_heard.checked_add(timeout.saturating_add(PATIENCE)))? {
                Heard::Nothing if lock(&gatherer.0).1 > last_heard => {}
                heard => break heard,
            }
        };
        let Reply::Found { findings } = guest.reply_in(heard)? else {
            return Err(guest.unexpected());
        };
        let report = std::mem::take(&mut lock(&gatherer.0).0);
        Ok(StepReport { findings, ..report })
    }

    /// Whether a step has failed because the kernel crashed or hangs, and not because QEMU went.
    pub(crate) fn kernel_is_to_blame(&mut self) -> bool {
        self.guest().logs.kernel_found_fault() || self.guest().is_running()
    }
}

impl Gatherer {
    fn add(&self, add: impl FnOnce(&mut StepReport)) -> io::Result<()> {
        let (report, last_heard) = &mut *lock(&self.0);
        add(report);
        *last_heard = Instant::now();
        match report.logged.len() + report.entries.len() + report.changes.len() {
            _ if report.data.len() > MAX_DATA => Err(io::Error::other("it has over 4 GiB of data")),
            ..=MAX_TOLD => Ok(()),
            _ => Err(io::Error::other("it has over 4 million calls and files")),
        }
    }
}

impl Listener for Gatherer {
    fn logged(&mut self, question: Question) -> io::Result<()> {
        self.add(|report| {
            if let Question::Call { .. } = question {
                let (own, position) = (&mut report.changes[report.claimed..], report.logged.len());
                own.iter_mut().for_each(|change| change.0 = position);
                report.claimed = report.changes.len();
            }
            report.logged.push(question);
        })
    }

    fn changes(&mut self, changes: Vec<Change>) -> io::Result<()> {
        self.add(|report| {
            report
                .changes
                .extend(changes.into_iter().map(|change| (0, change)))
        })
    }

    fn data(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.add(|report| report.data.extend_from_slice(bytes))
    }

    fn entries(&mut self, entries: Vec<Entry>) -> io::Result<()> {
        self.add(|report| report.entries.extend(entries))
    }
}
