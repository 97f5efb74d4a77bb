//! Tells the host of each call that has ended, and of what the workload prints. The host gives each
//! a place in the disk's log, and so knows which came before any crash state.
//!
//! A long series of writes, or of lines, is told as one. So one thing at a time can be *untold*, and
//! is told before anything else happens.

use std::collections::{HashMap, VecDeque};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use super::decode::Decoded;
use super::mirror::Mirror;
use super::timing::Disturber;
use crate::protocol::trace::{Call, CallKind, STORE};
use crate::protocol::{Answer, Question};
use crate::questions::Questions;

/// So many writes in a row, each where the last one ended, count one by one. After that, a group
/// of them counts as one call and is as large as all before it.
const SINGLE_WRITES: u64 = 8;
const PRINTED_AT_ONCE: usize = 128 << 10;
/// What a write has put in a pipe comes out at once, unless the workload reads it itself.
const PIPE_PATIENCE: Duration = Duration::from_secs(10);

pub struct Teller<'a> {
    questions: &'a Questions,
    pub disturber: Disturber,
    /// In the model's run, unless it has lost track, for the reason in `unmodelled`.
    pub mirror: Option<Mirror<'a>>,
    pub unmodelled: Option<String>,
    pub calls_told: u64,
    /// The number of the file that each inode holds now. Files are numbered from 1 as they are
    /// first written, which unlike a name or an inode is the same in every run.
    files: HashMap<u64, u64>,
    files_written: u64,
    /// A call, or a group of writes, that has ended and is not told yet; and its file.
    untold: Option<(Decoded, Option<File>)>,
    /// The inode and the end of the last call if it was a write, and how many led up to it.
    sequence: Option<(u64, u64, u64)>,
    /// The standard output as it comes out of its pipe, and what has come and is not told.
    output: Receiver<Vec<u8>>,
    received: VecDeque<u8>,
    /// How much the writes that have ended have printed, and is not told.
    untold_output: usize,
}

impl<'a> Teller<'a> {
    pub fn new(questions: &'a Questions, disturber: Disturber, mirror: Option<Mirror<'a>>) -> Self {
        Self {
            questions,
            disturber,
            mirror,
            unmodelled: None,
            calls_told: 0,
            files: HashMap::new(),
            files_written: 0,
            untold: None,
            sequence: None,
            output: mpsc::channel().1,
            received: VecDeque::new(),
            untold_output: 0,
        }
    }

    /// Returns where a new command's standard output is to be sent.
    pub fn listen(&mut self) -> mpsc::Sender<Vec<u8>> {
        let sender;
        (sender, self.output) = mpsc::channel();
        sender
    }

    /// An error ends the model, and not the run.
    pub fn with_mirror<T>(
        &mut self,
        work: impl FnOnce(&mut Mirror<'a>) -> io::Result<T>,
    ) -> Option<T> {
        let result = work(self.mirror.as_mut()?);
        result.map_err(|error| self.lose_track(&error)).ok()
    }

    pub fn lose_track(&mut self, error: &io::Error) {
        if self.mirror.take().is_some() {
            self.unmodelled = Some(error.to_string());
        }
    }

    /// Tells what is untold, unless `call`, which is about to begin, belongs to it.
    pub fn before(&mut self, call: &Call) -> io::Result<()> {
        match self.writes_before(call) {
            0 => self.tell_untold(),
            _ => self.tell_output(),
        }
    }

    pub fn add_call(&mut self, decoded: Decoded) -> io::Result<()> {
        let call = &decoded.call;
        self.before(call)?;
        if call.error == 0 {
            self.with_mirror(|mirror| mirror.after(&decoded));
        }
        let writes = self.writes_before(call) + 1;
        let is_write = call.operation == CallKind::Write;
        self.sequence = is_write.then_some((call.inode, call.range().end, writes));
        if let Some((group, _)) = &mut self.untold {
            group.call.bytes += call.bytes;
            group.call.count += 1;
        } else {
            let file = self.disturber.open(&decoded);
            self.untold = Some((decoded, file));
        }
        if writes <= SINGLE_WRITES || writes.is_power_of_two() {
            self.tell_call()?;
        }
        Ok(())
    }

    pub fn add_output(&mut self, length: usize) -> io::Result<()> {
        self.tell_call()?;
        self.untold_output += length;
        Ok(())
    }

    /// Tells of the stores that the mirror has found within a range of a mapped file, if any.
    /// `describe` makes the call from the file and the changed part.
    pub fn add_stores(
        &mut self,
        (node, range): (u64, Range<u64>),
        describe: impl FnOnce(&File, Range<u64>) -> Option<Decoded>,
    ) -> io::Result<()> {
        self.tell_call()?;
        let found = self.with_mirror(|mirror| mirror.find_stores(node, range));
        let Some((file, changed)) = found.flatten() else {
            return Ok(());
        };
        self.tell_output()?;
        let decoded = describe(&file, changed);
        (self.untold, self.sequence) = (decoded.map(|decoded| (decoded, None)), None);
        self.tell_call()
    }

    pub fn tell_untold(&mut self) -> io::Result<()> {
        self.tell_call().and_then(|()| self.tell_output())
    }

    /// Also tells of output that came by no call that is followed. The command has ended.
    pub fn tell_the_rest(&mut self) -> io::Result<()> {
        self.received.extend(self.output.try_iter().flatten());
        self.untold_output = self.received.len();
        self.tell_untold()
    }

    /// How many writes lead up to `call`, each ending where the next begins.
    fn writes_before(&self, call: &Call) -> u64 {
        let is_plain = call.operation == CallKind::Write && call.name != STORE;
        let is_plain = is_plain && !call.is_synced && !call.is_short && call.error == 0;
        match self.sequence.filter(|_| is_plain) {
            Some((inode, end, count)) if (inode, end) == (call.inode, call.offset) => count,
            _ => 0,
        }
    }

    fn tell_call(&mut self) -> io::Result<()> {
        let Some((mut decoded, file)) = self.untold.take() else {
            return Ok(());
        };
        let call = &mut decoded.call;
        match call.operation {
            CallKind::Create => drop(self.files.remove(&call.inode)),
            CallKind::Write | CallKind::Map if !self.files.contains_key(&call.inode) => {
                self.files_written += 1;
                self.files.insert(call.inode, self.files_written);
            }
            _ => {}
        }
        call.file = self.files.get(&call.inode).copied().unwrap_or(0);
        self.calls_told += u64::from(call.name != STORE);
        self.mirror.iter_mut().for_each(Mirror::send);
        let (call, stack) = (call.clone(), std::mem::take(&mut decoded.stack));
        self.tell(Question::Call { call, stack })?;
        self.disturber.after(&decoded, file)
    }

    fn tell_output(&mut self) -> io::Result<()> {
        let length = std::mem::take(&mut self.untold_output);
        while self.received.len() < length
            && let Ok(bytes) = self.output.recv_timeout(PIPE_PATIENCE)
        {
            self.received.extend(bytes);
        }
        let bytes: Vec<u8> = self
            .received
            .drain(..length.min(self.received.len()))
            .collect();
        for bytes in bytes.chunks(PRINTED_AT_ONCE).map(<[u8]>::to_vec) {
            self.tell(Question::Printed { bytes })?;
        }
        Ok(())
    }

    pub fn tell(&self, question: Question) -> io::Result<()> {
        match self.questions.ask(question)? {
            Answer::Failed { cause } => Err(io::Error::other(cause)),
            _ => Ok(()),
        }
    }
}
