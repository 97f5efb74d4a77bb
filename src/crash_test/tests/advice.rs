//! Which fix a failed state is given.

use super::{events, tree};
use crate::crash_test::explain::guess::{self, Clues};
use crate::crash_test::explain::save_style;
use crate::crash_test::explain::unsynced::Crash;
use crate::crash_test::trace::Timing;

/// The files before the workload, after it, and as the crash left them.
type Trees<'a> = [&'a [(&'a str, u64, &'a str)]; 3];

/// The fixes for a crash at the end of `script`.
fn fixes(script: &str, [before, after, found]: Trees<'_>, clues: &Clues<'_>) -> Vec<String> {
    let events = events(script);
    let crash = Crash {
        has_gone_on: false,
        timing: &Timing::EarlyNames,
        events: &events,
        done: events.len(),
        lost_writes: false,
        before: &tree(before),
        after: &tree(after),
        found: &tree(found),
    };
    let fixes = guess::suggest(&crash, &crash.dirty(), clues);
    fixes.iter().map(ToString::to_string).collect()
}

/// The fixes in one line, after a user's check that failed silently.
fn advice(script: &str, trees: Trees<'_>) -> String {
    let clues = Clues {
        output: "",
        is_default: false,
    };
    fixes(script, trees, &clues).join("; ")
}

#[test]
fn a_file_is_to_be_synced_before_the_first_of_its_moves() {
    let (new, zeros) = (&[("d/f", 2, "new")][..], &[("d/f", 2, "...")][..]);
    for (script, expected) in [
        (
            "write a 2; rename a 2 b; rename b 2 d/f",
            "fsync a before `rename a to b`",
        ),
        (
            "create (unnamed) 2; write (unnamed) 2; link (unnamed) 2 t; rename t 2 d/f",
            "fsync (unnamed) before `link (unnamed) to t`",
        ),
        (
            "create t 1; create t/f 2; write t/f 2; rename t 1 d",
            "fsync t/f before `rename t to d`",
        ),
    ] {
        assert_eq!(advice(script, [&[], new, zeros]), expected);
    }
}

#[test]
fn neither_a_log_nor_a_file_with_a_journal_is_to_be_replaced() {
    let (old, new) = (&[("a", 1, "old")][..], &[("a", 1, "oldnew")][..]);
    let torn = &[("a", 1, "old...")][..];
    for (script, before) in [
        ("append a 1", old),
        ("create a 1; write a 1; fsync a 1; append a 1", &[]),
    ] {
        let appended = advice(script, [before, new, torn]);
        assert!(appended.contains("reads a must skip"), "{appended}");
    }
    let in_one_step = advice("create a 1; write a 1; append a 1", [&[], new, torn]);
    assert!(in_one_step.starts_with("a is written in place"));
    let mixed = &[("a", 1, "olnnew"), ("j", 2, "old")][..];
    let script = "create j 2; write j 2; fsync j 2; overwrite a 1";
    assert_eq!(advice(script, [old, new, mixed]), "");
    assert!(advice("overwrite a 1", [old, new, mixed]).starts_with("a is written in place"));
}

#[test]
fn one_save_is_told_from_several() {
    for (script, expected) in [
        (
            "empty a 1; write a 1; append a 1; fsync a 1; mark end",
            false,
        ),
        ("write t 2; fsync t 2; rename t 2 a; mark end", false),
        ("mark begun; write a 1; append a 1", false),
        ("append a 1; fsync a 1; append a 1", true),
        ("append a 1; mark 1; append a 1", true),
        ("rename t 2 a; rename t 3 a", true),
    ] {
        let is_repeated = save_style::has_several_versions("a", &events(script));
        assert_eq!(is_repeated, expected, "{script}");
    }
}

#[test]
fn lost_data_is_to_be_synced_before_what_relies_on_it() {
    let (old, new) = (&[("a", 1, "old")][..], &[("b", 2, "new")][..]);
    assert_eq!(
        advice(
            "create b 2; write b 2; unlink a 1",
            [old, new, &[("b", 2, "")]]
        ),
        "fsync b before `unlink a`; fsync the folder . between `create b` and `unlink a`"
    );
    let script = "create t 2; write t 2; rename t 2 b; mark saved";
    assert_eq!(
        advice(script, [&[], new, &[("b", 2, "...")]]),
        "fsync t before `rename t to b`"
    );
    assert_eq!(
        advice(script, [&[], new, &[]]),
        "fsync t before `rename t to b`; \
         fsync the folder . between `rename t to b` and `mark \"saved\"`"
    );
    assert_eq!(
        advice("overwrite a 1; mark 1", [old, &[("a", 1, "new")], old]),
        "fsync a before `mark \"1\"`"
    );
}

#[test]
fn a_lost_rename_needs_an_fsync_of_its_folder() {
    let script = "create d/t 2; write d/t 2; fsync d/t 2; rename d/t 2 d/b; fsync . 9; mark end";
    assert_eq!(
        advice(script, [&[], &[("d/b", 2, "new")], &[("d/t", 2, "new")]]),
        "fsync the folder d between `rename d/t to d/b` and `exit 0`"
    );
}

#[test]
fn no_fsync_is_advised_where_none_would_help() {
    let (old, new) = (&[("a", 1, "old")][..], &[("a", 1, "new")][..]);
    let rewritten = advice(
        "empty a 1; write a 1; mark end",
        [old, new, &[("a", 1, "")]],
    );
    assert!(
        rewritten.starts_with("a is written in place"),
        "{rewritten}"
    );
    let moved = advice("rename a 1 a.bak", [old, new, &[("a.bak", 1, "old")]]);
    assert!(
        moved.ends_with("killed after `rename a to a.bak`"),
        "{moved}"
    );
}

#[test]
fn a_lost_file_that_the_default_check_does_not_mind_is_not_blamed() {
    let script = "create swap 3; write swap 3; rename a 1 a~; create a 2";
    let (old, new) = (&[("a", 1, "old")][..], &[("a", 2, "new")][..]);
    let found = &[("a~", 1, "old"), ("swap", 3, "")];
    let clues = Clues {
        output: "a is missing",
        is_default: true,
    };
    let fix = &fixes(script, [old, new, found], &clues)[0];
    assert!(fix.ends_with("killed after `rename a to a~`"), "{fix}");
}

#[test]
fn an_ignored_error_is_the_cause_before_all_else() {
    let script = "create b 2; write b 2; failed-fsync b 2; mark saved";
    assert_eq!(
        advice(script, [&[], &[("b", 2, "new")], &[("b", 2, "...")]]),
        "stop when fsync of b fails; the workload went on to `mark \"saved\"`"
    );
}
