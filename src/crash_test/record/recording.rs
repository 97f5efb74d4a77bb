//! The runs of a workload, and what they have in common.

use std::collections::HashSet;
use std::fmt;
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::run::{Run, RunFacts};
use crate::crash_test::CrashTest;
use crate::crash_test::trace::{Listing, Timing};
use crate::error::Result;
use crate::writelog::{Log, Replay};

/// The hash of files' contents, which `src/agent/crash_test/hash.rs` computes.
pub const HASH: &str = "siphash-1-3";

/// Untouched files of up to so many bytes are read in every state. Each counts for at least the
/// bytes that could be read in the time that its name takes.
const ALWAYS_READ: u64 = 1 << 20;
const COST_OF_A_NAME: u64 = 64 << 10;

/// What a workload wrote to the disk under each [`Schedule`](crate::crash_test::Schedule): all that
/// is needed to check it.
///
/// The logs lie in a temporary file until the recording is dropped, or in the file that was opened.
pub struct Recording {
    pub(crate) origin: Origin,
    /// The first is undisturbed, and ends with everything durable.
    pub(crate) runs: Vec<Run>,
}

/// How a recording was made. Of a plain write log, nothing of this is known.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Origin {
    pub filesystem: Option<String>,
    pub mount_options: String,
    /// Version 1 has whatever hash its Rust compiler had.
    pub hash: Option<String>,
    /// The folder after the set-up.
    pub before: Option<Listing>,
    /// The uppermost files and folders in it of which no run has touched any part.
    #[serde(default)]
    pub untouched: Vec<String>,
    /// Whether only one shard's runs were recorded.
    pub is_sharded: bool,
    /// The timings that the guest's kernel could not follow, each with the reason.
    pub skipped: Vec<(Timing, String)>,
    /// Why a model's run is missing.
    pub no_model: Option<String>,
    /// Whether a budget has left no time for some of the runs.
    #[serde(default)]
    pub is_cut_short: bool,
    /// After how many first crashes that differ no restart was recorded.
    #[serde(default)]
    pub restarts_left_out: usize,
}

impl Origin {
    /// What a guest need not read in each state, with the inodes. A little is read all the same,
    /// since that costs next to nothing and would show a fault of the filesystem.
    pub fn left_unread(&self, test: &CrashTest) -> Vec<(String, u64)> {
        let Some(before) = self.before.as_ref().filter(|_| !test.thorough) else {
            return Vec::new();
        };
        let all = self.untouched.iter().flat_map(|path| before.tree(path));
        let bytes = all.map(|entry| entry.size.saturating_sub(entry.zeros).max(COST_OF_A_NAME));
        if bytes.fold(0, u64::saturating_add) <= ALWAYS_READ {
            return Vec::new();
        }
        let with_inode = |path: &String| Some((path.clone(), before.get(path)?.inode));
        self.untouched.iter().filter_map(with_inode).collect()
    }
}

impl fmt::Debug for Recording {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let runs = self.runs.iter().map(|run| &run.facts.timing);
        formatter.debug_list().entries(runs).finish()
    }
}

impl Recording {
    pub(super) fn new(origin: Origin) -> Self {
        let runs = Vec::new();
        Self { origin, runs }
    }

    pub(crate) fn of_plain_log(replay: Replay) -> Result<Self> {
        let facts = RunFacts {
            number: 1,
            timing: Timing::AsLogged,
            is_tested: true,
            events: Vec::new(),
            calls: Some(Vec::new()),
            after: None,
            log_size: replay.file().metadata()?.len(),
            changes: Vec::new(),
            data_size: 0,
            restart: None,
        };
        Ok(Self {
            origin: Origin::default(),
            runs: vec![Run::new(facts, replay, 0)?],
        })
    }

    /// The name of the filesystem that it was recorded on, unless it is a plain write log.
    pub fn filesystem(&self) -> Option<&str> {
        self.origin.filesystem.as_deref()
    }

    /// Adds a run. The file of the first one's log takes in those of the others, because there can
    /// be more runs than a process may have open files.
    pub(super) fn add(&mut self, facts: RunFacts, mut log: File) -> io::Result<()> {
        let Some(last) = self.runs.last() else {
            return self.load(facts, &Arc::new(log));
        };
        let file = Arc::clone(last.replay.file());
        (&*file).seek(SeekFrom::Start(last.part().end))?;
        io::copy(&mut log, &mut &*file)?;
        self.load(facts, &file)
    }

    /// Adds the run whose log comes next in `file`.
    pub(super) fn load(&mut self, run: RunFacts, file: &Arc<File>) -> io::Result<()> {
        let offset = self.runs.last().map_or(0, |last| last.part().end);
        let log =
            Log::read_part(&**file, offset..offset + run.log_size).map_err(io::Error::other)?;
        let replay = match self.runs.first() {
            Some(first) => first.replay.sibling(log),
            None => Replay::new(log, Arc::clone(file), None, None),
        };
        let run = Run::new(run, replay.map_err(io::Error::other)?, offset)?;
        self.runs.push(run);
        Ok(())
    }

    /// A file that the first run has changed, although none of its calls says so.
    pub(crate) fn unexplained_change(&self) -> Option<&str> {
        let (run, before) = (self.runs.first()?, self.origin.before.as_ref()?);
        let inodes: HashSet<u64> = run.calls().map(|call| call.inode).collect();
        let moves = run.calls().filter(|call| call.changes_a_name());
        let moves = moves.flat_map(|call| [&call.path, call.new_path()]);
        let (moves, old_files): (HashSet<&str>, _) = (moves.collect(), before.files_by_inode());
        for file in run.facts.after.as_ref()?.files() {
            let mut ancestors = Path::new(&file.path).ancestors().flat_map(Path::to_str);
            let (namesake, old) = (before.get(&file.path), old_files.get(&file.inode));
            let has_stayed = namesake.is_some_and(|namesake| namesake.inode == file.inode);
            let is_unchanged = old.is_some_and(|old| old.matches(file));
            if !(has_stayed || ancestors.any(|name| moves.contains(name)))
                || !(is_unchanged || inodes.contains(&file.inode))
            {
                return Some(&file.path);
            }
        }
        None
    }
}
