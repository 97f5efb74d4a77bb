//! The timings under which a workload is recorded.
//!
//! What a crash leaves depends on when the kernel wrote dirty pages and committed its journal.
//! Left alone it does neither during a short run, so each schedule forces one extreme. The guest's
//! half is `src/agent/crash/schedule.rs`.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::{Deserialize, Serialize};

use super::call::{Call, CallKind};

/// Up to so many streams are each held back in a run of their own.
const SINGLE_STREAMS: usize = 6;

/// The kind of disk request that [`CrashTest::fail`](super::CrashTest::fail) makes fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum FailingRequest {
    /// A write of data or metadata.
    Write,
    /// A flush of the disk's cache.
    Flush,
}

/// How the kernel and the disk behaved while the workload ran.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Schedule {
    /// Nothing reaches the disk unless the workload asks.
    Undisturbed,
    /// The journal commits after each call, and data stays in memory.
    EarlyNames,
    /// Data is written after each call, and the journal does not commit.
    EarlyData,
    /// Data is written and the journal commits after each call.
    InOrder,
    /// Data is sent after each call, and the journal's commit overtakes it.
    SlowDisk,
    /// Like [`Schedule::InOrder`], but the data of some files stays in memory.
    LateFiles {
        /// The files, by their names in the undisturbed run.
        paths: Vec<String>,
        /// Twice the [`Call::file`] of each for its appends, plus one for its overwrites.
        streams: Vec<u64>,
    },
    /// One request to the disk fails.
    Failing {
        /// The kind of request.
        request: FailingRequest,
        /// Which of them, counted from 1.
        number: u64,
    },
    /// The log was not made by a crash test.
    AsLogged,
}

impl Schedule {
    /// The schedules to try besides the undisturbed one, whose `calls` are given.
    pub(super) fn choose(calls: &[Call]) -> Vec<Self> {
        let mut schedules = vec![
            Self::EarlyNames,
            Self::InOrder,
            Self::SlowDisk,
            Self::EarlyData,
        ];
        let racing: Vec<(u64, &str)> = racing_streams(calls).into_iter().collect();
        for members in separating_sets(racing.len()) {
            let mut paths: Vec<String> = members.iter().map(|&n| racing[n].1.into()).collect();
            paths.dedup();
            let streams = members.iter().map(|&n| racing[n].0).collect();
            schedules.push(Self::LateFiles { paths, streams });
        }
        schedules
    }

    /// The schedule as the guest's tool takes it.
    pub(super) fn words(&self) -> String {
        match self {
            Self::Undisturbed | Self::Failing { .. } | Self::AsLogged => "undisturbed".into(),
            Self::EarlyNames => "commit".into(),
            Self::EarlyData => "write-back".into(),
            Self::InOrder => "write-back,commit".into(),
            Self::SlowDisk => "write-back,commit,slow".into(),
            Self::LateFiles { streams, .. } => {
                let streams: Vec<String> = streams.iter().map(u64::to_string).collect();
                format!("write-back,commit,{}", streams.join(","))
            }
        }
    }

    /// Whether writes are lost and torn one by one in its log. The schedules that hold data back
    /// are there for the states at their commits, and the others send the disk the same writes.
    pub(super) fn is_searched_inside(&self) -> bool {
        !matches!(self, Self::SlowDisk | Self::LateFiles { .. })
    }

    /// Whether the data of `call` was sent to the disk and waited for before the next call.
    pub(super) fn writes_back(&self, call: &Call) -> bool {
        match self {
            Self::EarlyData | Self::InOrder => true,
            Self::LateFiles { streams, .. } => call.stream().is_none_or(|s| !streams.contains(&s)),
            _ => false,
        }
    }
}

/// The streams that can reach the disk before or after another: those that stay dirty while the
/// workload goes on to something else, and are dirty together with another stream.
fn racing_streams(calls: &[Call]) -> BTreeMap<u64, &str> {
    // The dirty streams that are not yet known to linger and to have company.
    let mut undecided: BTreeMap<u64, (&str, bool, bool)> = BTreeMap::new();
    let mut dirty = BTreeSet::new();
    let mut racing = BTreeMap::new();
    for call in calls {
        match call.operation {
            CallKind::Sync => {
                for stream in [2 * call.file, 2 * call.file + 1] {
                    dirty.remove(&stream);
                    undecided.remove(&stream);
                }
            }
            CallKind::SyncAll => (dirty, undecided) = Default::default(),
            _ => {
                if let Some(stream) = call.stream() {
                    dirty.insert(stream);
                    let unknown = (call.path.as_str(), false, false);
                    undecided.entry(stream).or_insert(unknown);
                }
                undecided.retain(|&stream, (path, lingers, has_company)| {
                    *lingers |= call.stream() != Some(stream);
                    *has_company |= dirty.len() > 1;
                    let races = *lingers && *has_company;
                    if races {
                        racing.entry(stream).or_insert(*path);
                    }
                    !races
                });
            }
        }
    }
    // The last of the company can be the late one, too.
    for (stream, (path, _, has_company)) in undecided {
        if has_company {
            racing.entry(stream).or_insert(path);
        }
    }
    racing
}

/// Subsets of `0..count` such that for any two numbers, one subset has the first and not the
/// second. Giving each number its own half of the subsets needs only about log₂ `count` of them.
pub(super) fn separating_sets(count: usize) -> Vec<Vec<usize>> {
    if count <= SINGLE_STREAMS {
        return (0..count).map(|number| vec![number]).collect();
    }
    let mut sets = SINGLE_STREAMS;
    loop {
        let halves = (0_u64..1 << sets).filter(|bits| bits.count_ones() as usize == sets / 2);
        let codes: Vec<u64> = halves.take(count).collect();
        if codes.len() == count {
            let members = |set| (0..count).filter(|&n| codes[n] >> set & 1 == 1).collect();
            let all = (0..sets).map(members);
            return all.filter(|set: &Vec<usize>| !set.is_empty()).collect();
        }
        sets += 1;
    }
}

impl fmt::Display for FailingRequest {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Write => "write",
            Self::Flush => "flush",
        })
    }
}

impl fmt::Display for Schedule {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = match self {
            Self::Undisturbed => "undisturbed",
            Self::EarlyNames => "a journal commit after each call",
            Self::EarlyData => "data written back after each call",
            Self::InOrder => "data written back and a commit after each call",
            Self::SlowDisk => "a slow disk, with commits that overtake the data",
            Self::LateFiles { paths, streams } => &match (&paths[..], &streams[..]) {
                ([path], [stream]) if stream % 2 == 1 => {
                    format!("all written back early but what overwrites {path}")
                }
                ([path], _) => format!("all written back early but {path}"),
                _ => format!("all written back early but {} files", paths.len()),
            },
            Self::Failing { request, number } => &format!("disk {request} {number} fails"),
            Self::AsLogged => "as the log was recorded",
        };
        formatter.pad(text)
    }
}
