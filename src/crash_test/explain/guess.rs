//! Guesses a fix from the calls alone, for a failed state that the model does not explain.
//!
//! A missing fsync shows as something that was lost although something later was kept or
//! promised. The fix is to sync the one before the other.

use std::path::Path;

use super::unsynced::{Crash, Dirty, DirtyFile};
use super::{Condition, Fix, save_style};
use crate::crash_test::trace::{Call, CallKind, END_MARK, Event, folder_of};

/// What the check is known to care about.
pub struct Clues<'a> {
    /// What it printed, which often names the file.
    pub output: &'a str,
    /// The default check reads no marks, and names every file that it objects to.
    pub is_default: bool,
}

/// Empty if the fix cannot be told.
pub fn suggest(crash: &Crash<'_>, dirty: &Dirty, clues: &Clues<'_>) -> Vec<Fix> {
    let adviser = Adviser {
        crash,
        dirty,
        clues,
    };
    let single = |fix: Option<Fix>| fix.map(|fix| vec![fix]);
    single(adviser.ignored_error())
        .or_else(|| single(adviser.rewritten_file()))
        .or_else(|| adviser.lost_data())
        .or_else(|| single(adviser.lost_truncation()))
        .or_else(|| single(adviser.lost_name()))
        .or_else(|| single(adviser.unfinished_step()))
        .unwrap_or_default()
}

struct Adviser<'a> {
    crash: &'a Crash<'a>,
    dirty: &'a Dirty,
    clues: &'a Clues<'a>,
}

/// A file whose lost data may be the cause.
struct Suspect<'a> {
    file: &'a DirtyFile,
    /// The event that relies on it. If it was moved and its new path is there, none is needed.
    dependent: Option<usize>,
}

impl Adviser<'_> {
    fn ignored_error(&self) -> Option<Fix> {
        let mut events = self.crash.events[..self.crash.done].iter();
        let mut call = events.find_map(|event| event.call().filter(|call| call.has_failed()))?;
        let then = events.find(|event| {
            // A program that tries the rest of a short write is told of the error then.
            if let Some(rest) = event.call().filter(|rest| rest.error != 0 && call.is_short) {
                call = rest;
            }
            let commits = |call: &Call| call.error == 0 && call.changes_a_name();
            event.call().is_none_or(commits)
        })?;
        Some(Fix::HandleError {
            call: call.clone(),
            then: then.clone(),
        })
    }

    fn is_damaged(&self, path: &str) -> bool {
        let crash = self.crash;
        let condition = Condition::at(path, [crash.found, crash.before, crash.after]);
        condition.is_some_and(Condition::is_damage)
    }

    /// A file that was emptied in order to be written again cannot be saved by any fsync.
    fn rewritten_file(&self) -> Option<Fix> {
        let (_, call) = self.crash.calls().rfind(|(_, call)| {
            let old = self.crash.before.get(&call.path);
            (call.operation, call.bytes) == (CallKind::Truncate, 0)
                && old.is_some_and(|old| old.inode == call.inode)
                && self.is_damaged(&call.path)
                && (self.is_named(&call.path) || self.dirty.files.len() <= 1)
        })?;
        let path = call.path.clone();
        Some(Fix::Replace { path })
    }

    fn may_matter(&self, path: &str) -> bool {
        !self.clues.is_default || self.is_named(path)
    }

    fn is_named(&self, path: &str) -> bool {
        let is_in_a_name =
            |character: char| character.is_alphanumeric() || "-_".contains(character);
        let name = path.rsplit('/').next().unwrap_or(path);
        let mut uses = self.clues.output.match_indices(name);
        uses.any(|(at, _)| {
            !self.clues.output[..at].ends_with(is_in_a_name)
                && !self.clues.output[at + name.len()..].starts_with(is_in_a_name)
        })
    }

    fn lost_data(&self) -> Option<Vec<Fix>> {
        let files = self.dirty.files.iter();
        let lost = files.filter(|file| file.is_lost && self.may_matter(&file.path));
        let suspects = lost.filter_map(|file| self.suspect(file));
        let suspect = suspects.max_by_key(|suspect| self.likelihood(suspect))?;
        let (file, first_move) = (suspect.file, suspect.file.moves.first());
        let barriers = first_move.map(|one| one.event).into_iter();
        let barrier = barriers.chain(suspect.dependent).min()?;
        let mut fixes = vec![Fix::SyncFile {
            path: first_move.map_or(&file.path, |one| &one.from).clone(),
            before: self.crash.events[barrier].clone(),
        }];
        let names = self.dirty.names.iter().map(|name| name.event);
        let own_name = names.rev().find(|&index| {
            let call = self.crash.call(index);
            call.inode == file.inode && call.operation != CallKind::Remove
        });
        if let (Some(name), Some(dependent)) = (own_name, suspect.dependent)
            && name < dependent
        {
            fixes.push(self.sync_folder(name, dependent));
        }
        Some(fixes)
    }

    /// `None` if nothing that the crash kept relies on the file.
    fn suspect<'a>(&self, file: &'a DirtyFile) -> Option<Suspect<'a>> {
        let mut moves = file.moves.iter();
        if moves.any(|one| self.crash.has_file(&one.to, file.inode)) {
            let dependent = None;
            return Some(Suspect { file, dependent });
        }
        let dependent = self
            .dependent(file.last_write, file.inode)
            .or_else(|| self.dependent(file.first_write, file.inode));
        dependent.is_some().then_some(Suspect { file, dependent })
    }

    /// The greatest belongs to the file whose loss most likely made the check fail.
    fn likelihood(&self, suspect: &Suspect<'_>) -> impl Ord + use<> {
        let file = suspect.file;
        let is_in_place = suspect.dependent.is_none();
        let stays = self.crash.after.get(&file.path).is_some();
        let stem = Path::new(&file.path).with_extension("");
        let named = (
            self.is_named(&file.path),
            self.is_named(&stem.to_string_lossy()),
        );
        (named, is_in_place, file.bytes > 0, stays, file.last_write)
    }

    /// The event after `index` that most likely relies on the file `inode` being durable: the
    /// removal or replacement of another, else a promise, else a write to another, else the end.
    fn dependent(&self, index: usize, inode: u64) -> Option<usize> {
        let last_kept = |operations: &[CallKind]| {
            let later = self.crash.calls().rev().take_while(|&(at, _)| at > index);
            let mut others = later.filter(|(_, call)| call.inode != inode);
            let is_kept =
                |call: &Call| operations.contains(&call.operation) && self.crash.shows(call);
            others.find(|(_, call)| is_kept(call)).map(|(at, _)| at)
        };
        let first_mark = |is_end: bool| {
            let mut later = (index + 1..self.crash.done).filter(|_| !self.clues.is_default);
            let is_wanted =
                |event: &Event| event.is_promise() && (event.mark() == Some(END_MARK)) == is_end;
            later.find(|&at| is_wanted(&self.crash.events[at]))
        };
        last_kept(&[CallKind::Remove, CallKind::Rename, CallKind::Link])
            .or_else(|| first_mark(false))
            .or_else(|| last_kept(&[CallKind::Write]))
            .or_else(|| last_kept(&[CallKind::Create]))
            .or_else(|| first_mark(true))
    }

    fn lost_truncation(&self) -> Option<Fix> {
        let mut lost = self
            .dirty
            .truncations
            .iter()
            .rev()
            .filter(|one| one.is_lost);
        lost.find_map(|truncation| {
            let call = self.crash.call(truncation.event);
            let dependent = self.dependent(truncation.event, call.inode)?;
            let (path, before) = (call.path.clone(), self.crash.events[dependent].clone());
            self.may_matter(&path)
                .then_some(Fix::SyncFile { path, before })
        })
    }

    fn lost_name(&self) -> Option<Fix> {
        let lost = self.dirty.names.iter().rev().filter(|name| name.is_lost);
        let lost = lost.filter(|name| self.may_matter(self.crash.call(name.event).new_path()));
        let mut fixes = lost.filter_map(|name| {
            let dependent = self.dependent(name.event, self.crash.call(name.event).inode)?;
            Some(self.sync_folder(name.event, dependent))
        });
        fixes.next()
    }

    fn sync_folder(&self, name: usize, dependent: usize) -> Fix {
        let after = self.crash.call(name).clone();
        Fix::SyncFolder {
            path: folder_of(after.new_path()).to_owned(),
            after,
            before: self.crash.events[dependent].clone(),
        }
    }

    /// Nothing came out of order, so the workload was simply in the middle of something.
    fn unfinished_step(&self) -> Option<Fix> {
        let writes = |call: &Call| {
            use CallKind::{Allocate, Create, Map, Truncate, Write};
            matches!(call.operation, Create | Write | Truncate | Allocate | Map)
        };
        let mut calls = self.crash.calls().map(|(_, call)| call);
        let is_half_written = |path| self.crash.found.get(path).is_some() && self.is_damaged(path);
        if let Some(call) = calls.rfind(|call| writes(call) && is_half_written(&call.path)) {
            return self.half_written_file(call);
        }
        // A kill loses nothing, so it would not leave what this crash has.
        if let Some(file) = self
            .dirty
            .files
            .iter()
            .find(|file| file.is_lost && self.may_matter(&file.path))
        {
            return self.half_written_file(self.crash.call(file.last_write));
        }
        let mut calls = self.crash.calls().map(|(_, call)| call);
        let after = calls.rfind(|call| {
            call.changes_a_name() && self.may_matter(&call.path) && self.crash.shows(call)
        })?;
        let after = after.clone();
        Some(Fix::NotAtomic { after })
    }

    fn half_written_file(&self, write: &Call) -> Option<Fix> {
        let (path, events) = (write.path.clone(), self.crash.events);
        if save_style::journal_of(&path, events).is_some() {
            // Writing in place is the plan, and how the repair works cannot be seen here.
            return None;
        }
        if write.overwrites || !save_style::is_log(&path, events) {
            return Some(Fix::Replace { path });
        }
        let mut dirty = self.dirty.files.iter();
        let is_under_way = dirty.any(|file| file.inode == write.inode);
        is_under_way.then_some(Fix::SkipTornEnd { path })
    }
}
