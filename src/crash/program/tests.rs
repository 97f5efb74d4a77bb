//! The parts that need no guest. `programs.sh` and `search.sh` in guest/tests/crash test the whole.

use super::atomic_save::AtomicSave;
use super::call::{Call, CallKind, Event};
use super::fix::{self, Clues};
use super::plan::{Task, Timeline, thin};
use super::recording::Recording;
use super::save_style;
use super::schedule::{Schedule, separating_sets};
use super::tree::{Entry, Kind, Tree};
use super::unsynced::Crash;
use crate::crash::State;

/// Each file is a name, an inode and its contents, in which a dot stands for a page of zeros.
fn tree(files: &[(&str, u64, &str)]) -> Tree {
    let entry = |&(path, inode, contents): &(&str, u64, &str)| Entry {
        path: path.into(),
        inode,
        size: contents.len() as u64,
        zeros: contents.matches('.').count() as u64,
        contents: crc32c::crc32c(contents.as_bytes()).into(),
        ..Entry::default()
    };
    let entries = files.iter().map(|file| (file.0.into(), entry(file)));
    Tree {
        digest: 0,
        entries: entries.collect(),
    }
}

/// Reads steps such as `create a 1; write a 1; rename a 1 b; mark saved`. The number is the inode.
fn events(script: &str) -> Vec<Event> {
    let event = |step: &str| {
        let words: Vec<&str> = step.split_whitespace().collect();
        let (name, operation) = match words[0] {
            "mark" => return Event::Mark(words[1].into()),
            "create" => ("open", CallKind::Create),
            "empty" => ("open", CallKind::Truncate),
            "write" | "append" | "overwrite" => ("write", CallKind::Write),
            "fsync" | "failed-fsync" => ("fsync", CallKind::Sync),
            "rename" => ("rename", CallKind::Rename),
            "link" => ("link", CallKind::Link),
            "unlink" => ("unlink", CallKind::Remove),
            other => panic!("{other}"),
        };
        let inode = words[2].parse().unwrap();
        Event::Call(Call {
            name: name.into(),
            operation,
            path: words[1].into(),
            to: words.get(3).map(|&to| to.into()),
            bytes: if operation == CallKind::Write { 3 } else { 0 },
            offset: if words[0] == "append" { 3 } else { 0 },
            overwrites: words[0] == "overwrite",
            error: if words[0] == "failed-fsync" { 5 } else { 0 },
            inode,
            file: inode,
            ..Call::default()
        })
    };
    script.split(';').map(event).collect()
}

fn calls(script: &str) -> Vec<Call> {
    events(script)
        .iter()
        .filter_map(Event::call)
        .cloned()
        .collect()
}

/// The fix for a crash at the end of `script`.
fn advice(script: &str, [before, after, found]: [&[(&str, u64, &str)]; 3]) -> String {
    let events = events(script);
    let crash = Crash {
        schedule: &Schedule::EarlyNames,
        events: &events,
        done: events.len(),
        lost_writes: false,
        before: &tree(before),
        after: &tree(after),
        found: &tree(found),
    };
    let clues = Clues {
        output: "",
        is_default: false,
    };
    let fixes = fix::suggest(&crash, &crash.dirty(), &clues);
    let fixes: Vec<String> = fixes.iter().map(ToString::to_string).collect();
    fixes.join("; ")
}

#[test]
fn the_default_check_takes_old_or_final_contents_and_nothing_else() {
    let (before, after) = (tree(&[("a", 1, "old")]), tree(&[("a", 2, "newer")]));
    let save = AtomicSave::new(&before, &after, &[]);
    let complaints = |files: &[_]| save.complaints(&tree(files)).join("; ");
    assert_eq!(complaints(&[("a", 1, "old"), ("a.tmp", 2, "ne")]), "");
    assert_eq!(complaints(&[("a", 2, "newer")]), "");
    assert_eq!(complaints(&[("a.tmp", 2, "newer")]), "a is missing");
    assert_eq!(complaints(&[("a", 2, "")]), "a is empty");
    assert_eq!(complaints(&[("a", 2, ".....")]), "a is all zeros");
    assert_eq!(complaints(&[("a", 2, "ne.er")]), "a is partly zeros");
    assert_eq!(complaints(&[("a", 2, "new")]), "a is incomplete");
    assert_eq!(complaints(&[("a", 2, "older")]), "a is neither old nor new");
}

#[test]
fn the_default_check_lets_a_file_go_only_when_all_that_replaces_it_is_whole() {
    let (before, after) = (tree(&[("a", 1, "old")]), tree(&[("a.gz", 2, "zip")]));
    let save = AtomicSave::new(&before, &after, &calls("create a.gz 2; write a.gz 2"));
    let complaints = |files: &[_]| save.complaints(&tree(files)).join("; ");
    assert_eq!(complaints(&[("a", 1, "old"), ("a.gz", 2, "z")]), "");
    assert_eq!(complaints(&[("a.gz", 2, "zip")]), "");
    assert_eq!(complaints(&[]), "a is gone, and a.gz is not there");
    assert_eq!(
        complaints(&[("a.gz", 2, "")]),
        "a is gone, and a.gz is empty"
    );
}

#[test]
fn the_default_check_wants_a_new_file_whole_only_if_it_was_renamed_into_place() {
    let (before, after, found) = (tree(&[]), tree(&[("b", 1, "new")]), tree(&[("b", 1, "")]));
    let renamed = AtomicSave::new(&before, &after, &calls("write a 1; rename a 1 b"));
    assert_eq!(renamed.complaints(&found), ["b is empty"]);
    assert!(renamed.complaints(&before).is_empty() && !renamed.is_idle());
    let direct = AtomicSave::new(&before, &after, &calls("create b 1; write b 1"));
    assert!(direct.complaints(&found).is_empty() && direct.is_idle());
}

#[test]
fn the_default_check_wants_a_folder_that_was_renamed_into_place_absent_or_whole() {
    let with_folder = |files: &[_]| {
        let mut tree = tree(files);
        let folder = Entry {
            kind: Kind::Folder,
            ..Entry::default()
        };
        tree.entries.insert("d".into(), folder);
        tree
    };
    let (before, after) = (tree(&[]), with_folder(&[("d/e/f", 2, "new")]));
    let calls = calls("create t 1; create t/e 3; create t/e/f 2; write t/e/f 2; rename t 1 d");
    let save = AtomicSave::new(&before, &after, &calls);
    let complaints = |found: Tree| save.complaints(&found).join("; ");
    assert_eq!(complaints(tree(&[("t/e/f", 2, "")])), "");
    assert_eq!(complaints(after.clone()), "");
    let empty = with_folder(&[("d/e/f", 2, "")]);
    assert_eq!(complaints(empty), "d/e/f is empty");
    assert_eq!(complaints(with_folder(&[])), "d is there without d/e/f");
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
    let mixed = &[("a", 1, "olnnew")][..];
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
    let events = events("create swap 3; write swap 3; rename a 1 a~; create a 2");
    let crash = Crash {
        schedule: &Schedule::EarlyNames,
        events: &events,
        done: events.len(),
        lost_writes: false,
        before: &tree(&[("a", 1, "old")]),
        after: &tree(&[("a", 2, "new")]),
        found: &tree(&[("a~", 1, "old"), ("swap", 3, "")]),
    };
    let clues = Clues {
        output: "a is missing",
        is_default: true,
    };
    let fix = fix::suggest(&crash, &crash.dirty(), &clues)[0].to_string();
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

#[test]
fn only_files_that_are_dirty_together_are_held_back_in_turn() {
    let late = |script| {
        let schedules = Schedule::choose(&calls(script)).into_iter();
        let paths = schedules.filter_map(|schedule| match schedule {
            Schedule::LateFiles { paths, .. } => Some(paths.concat()),
            _ => None,
        });
        paths.collect::<Vec<_>>().join(" ")
    };
    assert_eq!(late("write a 1; fsync a 1; write b 2; fsync b 2"), "");
    assert_eq!(late("write a 1; write a 1; rename a 1 b"), "");
    assert_eq!(late("write a 1; write b 2; fsync b 2"), "a");
    assert_eq!(late("write a 1; write b 2; rename b 2 c"), "a b");
    assert_eq!(late("overwrite a 1; write a 1; fsync a 1"), "a");
}

#[test]
fn each_file_is_late_while_each_other_is_early_in_few_runs() {
    for count in (0..30).chain([70, 71, 300]) {
        let sets = separating_sets(count);
        assert!(sets.len() <= 11, "{count} files take {} runs", sets.len());
        for late in 0..count {
            for early in (0..count).filter(|&early| early != late) {
                let separates = |set: &Vec<usize>| set.contains(&late) && !set.contains(&early);
                assert!(sets.iter().any(separates), "{late}, {early} of {count}");
            }
        }
    }
}

#[test]
fn a_budget_is_met_exactly_and_the_seed_moves_the_choice() {
    let choose = |count, seed| {
        let task = |run| Task {
            run,
            state: State::at(0),
        };
        let kept = thin((0..100).map(task).collect(), count, seed);
        kept.iter().map(|task| task.run).collect::<Vec<_>>()
    };
    for count in [0, 1, 7, 99, 100, 101] {
        assert_eq!(choose(count, u64::MAX).len(), count.min(100));
    }
    assert_eq!(choose(7, 1), choose(7, 1));
    assert_ne!(choose(7, 1), choose(7, 2));
}

#[test]
fn a_relative_program_in_a_script_is_the_hosts_and_all_else_stays() {
    let resolve = |words: &[std::ffi::OsString]| {
        let mut words = words.to_vec();
        if let Some(program) = words.first_mut().filter(|word| *word == "./save") {
            *program = "/my files/save".into();
        }
        words
    };
    let rewrite = |script| super::host_paths::in_script(script, &resolve);
    let words = |script: &str| shlex::split(script).unwrap().join("|");
    for (script, expected) in [
        ("./save", "/my files/save"),
        ("./save $x >out", "/my files/save|$x|>out"),
        ("a && A=1 ./save 'b c'", "a|&&|A=1|/my files/save|b c"),
        ("if ./save; then a; fi", "if|/my files/save|;|then|a;|fi"),
    ] {
        assert_eq!(words(&rewrite(script)), expected);
    }
    for script in [
        "cat ./save",
        "./save$x",
        "echo 'a; ./save' \"b; ./save\" \\; ./save",
        "cd sub && ./save",
        "cat <<END\n./save\nEND",
    ] {
        assert_eq!(rewrite(script), script);
    }
}

#[test]
fn a_missed_file_that_the_host_has_gets_a_hint() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("s.sql"), "").unwrap();
    let hint = |output| super::host_paths::hint(output, folder.path());
    for output in [
        "gzip: s.sql: No such file or directory",
        "/bin/sh: 1: cannot open ./s.sql: No such file",
        "FileNotFoundError: [Errno 2] No such file or directory: 's.sql'",
    ] {
        let path = folder.path().join("s.sql");
        assert!(hint(output).unwrap().contains(path.to_str().unwrap()));
    }
    assert_eq!(hint("cp: other .: No such file or directory"), None);
    assert_eq!(hint("error in s.sql: bad syntax"), None);
}

fn sample_of_version_1() -> Vec<u8> {
    let packed = include_bytes!("../../../tests/samples/runs-v1.log.gz");
    let mut bytes = Vec::new();
    std::io::copy(&mut flate2::read::GzDecoder::new(&packed[..]), &mut bytes).unwrap();
    bytes
}

fn open(bytes: &[u8]) -> crate::Result<Recording> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    Recording::open(&file)
}

#[test]
fn a_recording_of_version_1_opens_whole_and_a_part_of_it_can_be_saved() {
    let whole = open(&sample_of_version_1()).unwrap();
    assert_eq!(
        (whole.filesystem(), whole.index.runs.len()),
        (Some("ext4"), 5)
    );
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("part.log");
    whole.save_runs(&path, |number| number == 4).unwrap();
    let part = Recording::open(&path).unwrap();
    let [first, slow] = &part.index.runs[..] else {
        panic!("{part:?}");
    };
    assert_eq!(
        (first.is_tested, &slow.schedule),
        (false, &Schedule::SlowDisk)
    );
    let timeline = Timeline::new(slow, part.replay(slow).unwrap().log(), None).unwrap();
    let events: Vec<String> = timeline.events.iter().map(Event::to_string).collect();
    assert_eq!(
        events.join("; "),
        "create new; write new, 4 bytes at 0; rename new to file; mark \"saved\"; exit 0"
    );

    std::fs::write(&path, "precious notes").unwrap();
    assert!(whole.save(&path).is_err());
    assert_eq!(std::fs::read(&path).unwrap(), b"precious notes");
}

#[test]
fn a_recording_with_a_damaged_index_is_refused() {
    let sample = sample_of_version_1();
    let refusal = |bytes: &[u8]| open(bytes).unwrap_err().to_string();
    assert!(refusal(&sample[512..]).contains("do not fill the file"));
    assert!(refusal(&sample[sample.len() - 100..]).contains("larger than the file"));
    let mut newer = sample.clone();
    let key = sample
        .windows(11)
        .rposition(|text| text == b"\"version\":1");
    newer[key.unwrap() + 10] = b'2';
    assert!(refusal(&newer).contains("version 2"));
}
