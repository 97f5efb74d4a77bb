//! One job of the search: a disk, and a guest that recovers and checks each state put on it.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::{Arc, Mutex};

use super::CrashTest;
use super::atomic_save::AtomicSave;
use super::guest::{Answer, Guest, ShownState};
use super::plan::Timeline;
use super::report::{FailureKind, StateName};
use super::tree::Tree;
use crate::Server;
use crate::crash::{LiveDisk, Replay, State};
use crate::error::{ErrorKind, Result};
use crate::util::lock;

/// The guest is told of at most so many trees that need no check.
const MAX_KNOWN: usize = 1024;

/// Why a state failed.
pub(super) struct Verdict {
    pub kind: FailureKind,
    pub output: String,
}

#[derive(Clone)]
pub(super) struct Outcome {
    /// `None` if the filesystem did not recover.
    pub digest: Option<u64>,
    pub failure: Option<Arc<Verdict>>,
}

/// The verdicts so far, by all else that a check depends on and then by the digest of the tree.
#[derive(Default)]
pub(super) struct Verdicts(Mutex<HashMap<u64, ByDigest>>);

/// `None` is a pass.
type ByDigest = HashMap<u64, Option<Arc<Verdict>>>;

impl Verdicts {
    /// How many checks were run, and how many of them failed.
    pub fn count(&self) -> (usize, usize) {
        let verdicts = lock(&self.0);
        let all = || verdicts.values().flat_map(HashMap::values);
        (all().count(), all().flatten().count())
    }
}

/// A disk on which the states of one run are shown.
pub(super) struct RunDisk<'a> {
    live: LiveDisk<'a>,
    timeline: &'a Timeline<'a>,
}

pub(super) struct Checker<'a> {
    test: &'a CrashTest,
    /// Is dropped when it hangs or dies, and boots again for the next state.
    guest: Option<Guest<'a>>,
    server: &'a Server,
}

impl<'a> RunDisk<'a> {
    pub fn new(server: &'a Server, replay: &'a Replay, timeline: &'a Timeline<'a>) -> Result<Self> {
        let live = LiveDisk::new(replay, server.inner_disk())?;
        Ok(Self { live, timeline })
    }

    /// Puts the disk in a state, and returns what a guest needs to know of it.
    pub fn show(&mut self, state: &State) -> Result<ShownState<'a>> {
        self.live.show(state)?;
        let timeline = self.timeline;
        let name = StateName {
            run: Some(timeline.run.number),
            state: state.clone(),
        };
        Ok(ShownState {
            name: name.to_string(),
            marks: timeline.marks(timeline.done(state)).collect(),
            known: Vec::new(),
        })
    }
}

impl<'a> Checker<'a> {
    pub fn new(test: &'a CrashTest, server: &'a Server) -> Self {
        Self {
            test,
            guest: None,
            server,
        }
    }

    pub fn server(&self) -> &'a Server {
        self.server
    }

    pub fn boot(&mut self) -> Result<&mut Guest<'a>> {
        let guest = match self.guest.take() {
            Some(guest) => guest,
            None => Guest::boot(self.test, &self.server.disk())?,
        };
        Ok(self.guest.insert(guest))
    }

    /// Mounts a state, and checks it unless `verdicts` has one with the same files and marks.
    pub fn judge(
        &mut self,
        disk: &mut RunDisk<'_>,
        state: &State,
        verdicts: &Verdicts,
    ) -> Result<Outcome> {
        let mut shown = disk.show(state)?;
        let mut hasher = DefaultHasher::new();
        match self.test.check {
            Some(_) => shown.marks.hash(&mut hasher),
            None => disk.timeline.after.digest.hash(&mut hasher),
        }
        let context = hasher.finish();
        if let Some(known) = lock(&verdicts.0)
            .get(&context)
            .filter(|_| !self.test.thorough)
        {
            shown.known = known.keys().copied().take(MAX_KNOWN).collect();
        }
        let answer = self.ask(|guest| guest.visit(&shown))?;
        let digest = answer.digest.filter(|_| answer.broken.is_none());
        let is_known = answer.tree.is_none();
        let failure = self.verdict(answer, disk.timeline).map(Arc::new);
        let Some(key) = digest else {
            return Ok(Outcome { digest, failure });
        };
        let mut verdicts = lock(&verdicts.0);
        let earlier = verdicts.entry(context).or_default().entry(key);
        let earlier = earlier.or_insert(failure.clone());
        let failure = if is_known { earlier.clone() } else { failure };
        Ok(Outcome { digest, failure })
    }

    fn verdict(&self, answer: Answer, timeline: &Timeline<'_>) -> Option<Verdict> {
        let (kind, output) = match (answer.broken, &answer.tree, answer.status) {
            (Some(cause), _, _) => (FailureKind::Filesystem, cause),
            (_, None, _) => return None,
            (_, Some(found), _) if self.test.check.is_none() => {
                let save = AtomicSave::new(&timeline.before, &timeline.after, &timeline.run.calls);
                let complaints = save.complaints(found);
                if complaints.is_empty() {
                    return None;
                }
                (FailureKind::NotAtomic, complaints.join("\n"))
            }
            (_, _, Some(0)) => return None,
            (_, _, Some(status)) => (FailureKind::Check { status }, answer.output),
            (_, _, None) => (FailureKind::CheckTimedOut, answer.output),
        };
        Some(Verdict { kind, output })
    }

    /// The files in a state, or else why there are none.
    pub fn list(&mut self, disk: &mut RunDisk<'_>, state: &State) -> Result<Result<Tree, String>> {
        let shown = disk.show(state)?;
        let answer = self.ask(|guest| guest.list(&shown))?;
        Ok(answer.tree.ok_or(answer.broken.unwrap_or_default()))
    }

    /// Whether the user's check passes with the marks of `state` and no files at all.
    pub fn passes_without_files(&mut self, disk: &mut RunDisk<'_>, state: &State) -> Result<bool> {
        let shown = disk.show(state)?;
        Ok(self.ask(|guest| guest.check_empty_folder(&shown))?.status == Some(0))
    }

    /// A guest that hangs or dies over a state is taken for a failure of the filesystem.
    fn ask(&mut self, step: impl FnOnce(&mut Guest<'a>) -> Result<Answer>) -> Result<Answer> {
        let mut answer = match step(self.boot()?) {
            Err(error) if error.kind() == ErrorKind::VmFailed => {
                self.guest = None;
                return Ok(Answer {
                    broken: Some(error.to_string()),
                    ..Answer::default()
                });
            }
            other => other?,
        };
        if answer.timed_out {
            self.guest = None;
            answer.broken = Some("the kernel hangs while it mounts, reads or unmounts".into());
        }
        Ok(answer)
    }
}
