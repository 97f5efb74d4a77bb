//! One run of a workload: what it did, what the disk was sent, and how the two line up.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use serde::{Deserialize, Serialize};

use crate::crash_test::model::Model;
use crate::crash_test::states::Selection;
use crate::crash_test::trace::{Call, Event, Listing, Timing};
use crate::protocol::changes::{Change, MAX_BYTES};
use crate::vm::CALL_MARK;
use crate::writelog::{Log, Replay, State};

/// The first mark in a run's log. What comes before it only mounts the disk.
pub const START_MARK: &str = "radixblk: start";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RunFacts {
    /// Counts from 1, and stays when other runs are left out.
    pub number: usize,
    #[serde(rename = "schedule")]
    pub timing: Timing,
    /// False if the run is only there to show what the workload does without a crash.
    pub is_tested: bool,
    /// Each has a mark in the log, in the same order.
    #[serde(default)]
    pub events: Vec<Event>,
    /// Version 1 has these instead, and its marks only in the log.
    #[serde(skip_serializing)]
    pub calls: Option<Vec<Call>>,
    /// The folder when the workload had ended.
    pub after: Option<Listing>,
    pub log_size: u64,
    /// For the model: what each event did, and the size of the written bytes, which follow the log.
    #[serde(default)]
    pub changes: Vec<(usize, Change)>,
    #[serde(default)]
    pub data_size: u64,
    pub restart: Option<Restart>,
}

/// What a run has that goes on after a first crash.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Restart {
    /// The same for the runs that follow the same crash.
    pub first_crash: usize,
    /// So many events came before the log began, and have no mark in it.
    pub unlogged: usize,
    /// If the restart has failed: its status, unless it timed out, and its output.
    pub failure: Option<(Option<i32>, String)>,
}

pub struct Run {
    pub facts: RunFacts,
    pub replay: Replay,
    /// If it has one, its states are the model's, and a cut counts events and not entries.
    pub model: Option<Model>,
    /// Where its log begins in the replay's file.
    offset: u64,
    /// The first entry that a crash can undo.
    pub start: usize,
    /// For each event, its entry in the log.
    places: Vec<usize>,
    /// The positions of the marks among the events.
    marks: Vec<usize>,
    /// What had been promised after each mark or output, with its position.
    promises: Vec<(usize, Promises)>,
}

/// The marks and the output before a cut.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Promises {
    /// Equal for equal marks and output, however that was divided. It is 0 for none.
    pub digest: u64,
    /// How many bytes had been printed.
    pub printed: u64,
}

impl Run {
    pub(super) fn new(mut facts: RunFacts, replay: Replay, offset: u64) -> io::Result<Self> {
        let log = replay.log();
        if let Some(calls) = facts.calls.take() {
            let mut calls = calls.into_iter();
            for mark in &log.marks {
                let call = (mark.text == CALL_MARK).then(|| calls.next()).flatten();
                let event = call.map_or_else(|| Event::Mark(mark.text.clone()), Event::Call);
                facts.events.push(event);
            }
        }
        let misfit = || io::Error::other("its calls do not fit its log");
        let unlogged = facts.restart.as_ref().map_or(0, |restart| restart.unlogged);
        let logged = facts
            .events
            .len()
            .checked_sub(unlogged)
            .ok_or_else(misfit)?;
        let mut places: Vec<usize> = log.marks.iter().map(|mark| mark.entry).collect();
        let start = match places.len().checked_sub(logged) {
            Some(0) => log.setup_entries,
            Some(1) => places.remove(0),
            _ => return Err(misfit()),
        };
        places.splice(0..0, std::iter::repeat_n(0, unlogged));
        let model = (facts.timing == Timing::Model).then(|| {
            let model = Model::new(&facts.changes, facts.events.len(), facts.data_size);
            let model = model.filter(|_| facts.data_size <= MAX_BYTES);
            model.ok_or_else(|| io::Error::other("its changes contradict each other"))
        });
        let marks = (0..places.len()).filter(|&at| facts.events[at].mark().is_some());
        Ok(Self {
            model: model.transpose()?,
            marks: marks.collect(),
            promises: promises_in(&facts.events),
            facts,
            replay,
            offset,
            start,
            places,
        })
    }

    /// Whether one of its requests to the disk was made to fail.
    pub fn has_failed_request(&self) -> bool {
        matches!(self.facts.timing, Timing::Failing { .. })
    }

    pub fn first_crash(&self) -> Option<usize> {
        self.facts
            .restart
            .as_ref()
            .map(|restart| restart.first_crash)
    }

    pub fn modelled(&self) -> &Model {
        self.model.as_ref().expect("it is a model's run")
    }

    /// Where its log and its data lie in the replay's file.
    pub fn part(&self) -> Range<u64> {
        self.offset..self.offset + self.facts.log_size + self.facts.data_size
    }

    /// The bytes that its changes refer to.
    pub fn data(&self) -> io::Result<Vec<u8>> {
        let mut data = vec![
            0;
            self.model
                .as_ref()
                .map_or(0, |_| self.facts.data_size as usize)
        ];
        let start = self.offset + self.facts.log_size;
        self.replay
            .file()
            .read_exact_at(&mut data, start)
            .map(|()| data)
    }

    /// All that it printed.
    pub fn printed(&self) -> Vec<u8> {
        Vec::from_iter(self.facts.events.iter().filter_map(Event::output)).concat()
    }

    pub fn log(&self) -> &Log {
        self.replay.log()
    }

    pub fn calls(&self) -> impl Iterator<Item = &Call> {
        self.facts.events.iter().filter_map(Event::call)
    }

    /// The cut at its very end.
    pub fn whole_cut(&self) -> usize {
        self.model
            .as_ref()
            .map_or(self.log().entries.len(), Model::events)
    }

    /// How many events come before the earliest cut that is wanted. `None` if there is no such cut.
    pub fn first_cut(&self, selection: &Selection) -> Option<usize> {
        let events = &self.facts.events;
        let restart = events
            .iter()
            .position(Event::is_restart)
            .map_or(0, |at| at + 1);
        let Some(wanted) = selection.after.as_deref() else {
            return Some(restart);
        };
        Some(
            restart.max(
                1 + events
                    .iter()
                    .position(|event| event.mark() == Some(wanted))?,
            ),
        )
    }

    /// How many events came before a cut.
    pub fn events_before(&self, cut: usize) -> usize {
        match self.model {
            Some(_) => cut.min(self.places.len()),
            None => self.places.partition_point(|&entry| entry < cut),
        }
    }

    /// The marks that came before a cut.
    pub fn marks_before(&self, cut: usize) -> impl ExactSizeIterator<Item = &str> {
        let events = self.events_before(cut);
        let marks = &self.marks[..self.marks.partition_point(|&at| at < events)];
        let text = |&at: &usize| self.facts.events[at].mark().unwrap_or_default();
        marks.iter().map(text)
    }

    pub fn promises_before(&self, cut: usize) -> Promises {
        let events = self.events_before(cut);
        let made = &self.promises[..self.promises.partition_point(|&(at, _)| at < events)];
        made.last()
            .map(|&(_, promises)| promises)
            .unwrap_or_default()
    }

    /// How many entries lie between the last event and a state's cut.
    pub fn entries_since_event(&self, state: &State) -> usize {
        let last = self.places[..self.events_before(state.cut)].last();
        state.cut.saturating_sub(*last.unwrap_or(&self.start))
    }
}

fn promises_in(events: &[Event]) -> Vec<(usize, Promises)> {
    let (mut marks, mut output) = (DefaultHasher::new(), DefaultHasher::new());
    let (mut promises, mut printed) = (Vec::new(), 0);
    for (at, event) in events
        .iter()
        .enumerate()
        .filter(|(_, event)| event.is_promise())
    {
        let bytes = event.output().unwrap_or_default();
        event.mark().inspect(|text| text.hash(&mut marks));
        output.write(bytes);
        printed += bytes.len() as u64;
        let digest = marks.finish() ^ output.finish().rotate_left(1);
        promises.push((at, Promises { digest, printed }));
    }
    promises
}
