//! Which states a search takes, and in which order. Its judges here mount nothing.

use std::collections::{HashSet, VecDeque};
use std::time::Duration;

use super::{open, sample};
use crate::crash_test::judge::{Judge, Outcome, Verdict};
use crate::crash_test::search::{Limit, Search};
use crate::crash_test::states::{Changes, Selection, Source, Task, Telling};
use crate::crash_test::{CrashTest, FailureKind, Recording};
use crate::writelog::State;

/// Takes every disk for other files, and is slow at moments of its own.
struct Mock {
    mood: u32,
    fails: fn(u32) -> bool,
}

fn checksum(task: &Task) -> u32 {
    crc32c::crc32c(format!("{task:?}").as_bytes())
}

impl Judge for Mock {
    fn judge(&mut self, task: &Task) -> crate::Result<Outcome> {
        let checksum = checksum(task);
        if (checksum ^ self.mood).is_multiple_of(13) {
            std::thread::sleep(Duration::from_millis(1));
        }
        let (kind, output) = (FailureKind::NotAtomic, String::new());
        Ok(Outcome {
            identity: Some((checksum.into(), 0)),
            failure: (self.fails)(checksum).then(|| Verdict { kind, output }.into()),
        })
    }
}

fn run(test: &CrashTest, source: &mut dyn Source, jobs: u32, fails: fn(u32) -> bool) -> Search {
    let mut judges: Vec<Mock> = (0..jobs).map(|mood| Mock { mood, fails }).collect();
    let mut search = Search::default();
    while search.coverage.failed < test.max_failures {
        let states = test.selection.share_of_states() - search.outcomes.len();
        let failure =
            search.next_failure(source, &mut judges, Limit { states, time: None }, |_, _| {});
        if failure.unwrap().is_none() {
            break;
        }
    }
    search
}

fn telling(
    test: &CrashTest,
    recording: &Recording,
    jobs: u32,
    fails: fn(u32) -> bool,
) -> (Vec<Task>, usize) {
    let selection = Selection {
        sector_size: Some(4096),
        ..test.selection.clone()
    };
    let runs = recording.runs.iter();
    let changes = runs.map(|run| Some(Changes::new(run.log(), run.start, &selection)));
    let changes: Vec<_> = changes.collect();
    let searched = run(
        test,
        &mut Telling::new(test, recording, &changes),
        jobs,
        fails,
    );
    let tasks = searched.outcomes.into_iter().map(|(task, _)| task);
    (tasks.collect(), searched.coverage.left_out)
}

#[test]
fn a_budget_is_met_exactly_and_the_seed_moves_the_choice() {
    for count in [0, 1, 7, 99, 100, 101] {
        let task = |run| Task {
            run,
            state: State::at(0),
        };
        let mut tasks: VecDeque<Task> = (0..100).map(task).collect();
        let test = CrashTest::new().states(count);
        let searched = run(&test, &mut tasks, 3, |_| false);
        assert_eq!(searched.outcomes.len(), count.min(100));
        assert_eq!(searched.coverage.left_out, 100 - count.min(100));
    }
    let recording = open(&sample(2)).unwrap();
    let choose = |count, seed| {
        telling(
            &CrashTest::new().states(count).seed(seed),
            &recording,
            2,
            |_| false,
        )
    };
    assert_eq!(choose(90, 1), choose(90, 1));
    assert_ne!(choose(90, 1), choose(90, 2));
}

#[test]
fn a_search_that_is_cut_short_is_the_start_of_the_full_one_and_overstates_nothing() {
    let recording = open(&sample(2)).unwrap();
    let (all, left_out) = telling(&CrashTest::new(), &recording, 2, |_| false);
    assert_eq!(
        (all.iter().collect::<HashSet<_>>().len(), left_out),
        (all.len(), 0)
    );
    for count in (1..all.len()).step_by(17).chain([all.len() - 1]) {
        let (first, left_out) = telling(&CrashTest::new().states(count), &recording, 2, |_| false);
        assert_eq!(first, all[..count]);
        assert!(
            (1..=all.len() - count).contains(&left_out),
            "{count} of {}: {left_out}",
            all.len()
        );
    }
    let (_, left_out) = telling(&CrashTest::new().states(all.len()), &recording, 2, |_| {
        false
    });
    assert_eq!(left_out, 0);
}

#[test]
fn the_result_does_not_depend_on_the_number_or_the_pace_of_the_jobs() {
    let (recording, test) = (open(&sample(1)).unwrap(), CrashTest::new().max_failures(4));
    let fails = |checksum: u32| checksum.is_multiple_of(19);
    let alone = telling(&test, &recording, 1, fails);
    assert_eq!(
        alone.0.iter().filter(|task| fails(checksum(task))).count(),
        4
    );
    for jobs in 2..=8 {
        assert_eq!(telling(&test, &recording, jobs, fails), alone);
    }
}

#[test]
fn no_disk_is_mounted_twice_for_a_check_that_reads_no_marks() {
    let recording = open(&sample(2)).unwrap();
    let (tasks, _) = telling(&CrashTest::new(), &recording, 2, |_| false);
    let kept = |Task { run, state }: &Task| {
        let changes = recording.runs[*run]
            .log()
            .changes(recording.runs[*run].start..state.cut);
        let parts = changes.map(|(entry, _)| (*run, entry, state.loss_of(entry).cloned()));
        let parts = parts.filter(|(_, _, loss)| loss.as_ref().is_none_or(|loss| loss.is_torn()));
        parts.collect::<Vec<_>>()
    };
    assert_eq!(
        tasks.iter().map(kept).collect::<HashSet<_>>().len(),
        tasks.len()
    );
}
