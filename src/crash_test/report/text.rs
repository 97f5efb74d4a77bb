//! The report of a program's crash test, in words.

use std::collections::HashSet;
use std::fmt::Write;

use super::{Coverage, FailureGroup, FailureKind, NO_FILESYSTEM, Report, Stop, Unsynced};
use crate::crash_test::FileReport;
use crate::crash_test::trace::{Event, Timing};

/// Further failures get a line each.
const FAILURES_IN_FULL: usize = 3;
/// The most rows of any one list.
const ROWS: usize = 8;
/// More runs are summed up in one row.
const RUN_ROWS: usize = 20;

pub fn text(report: &Report) -> String {
    let mut text = String::new();
    for (verdict, failures) in [("FAILED", &report.failures), ("RISK", &report.risks)] {
        for (index, failure) in failures.iter().enumerate() {
            text += &fault(verdict, failure, index < FAILURES_IN_FULL);
            text.push('\n');
        }
    }
    for known in &report.known {
        let _ = writeln!(
            text,
            "KNOWN in {}: {}",
            count(known.states, "state"),
            known.headline()
        );
        write_rows(&mut text, "entry", at_most(known.causes.iter().cloned()));
        text.push('\n');
    }
    text + &search(report)
}

pub fn fault(verdict: &str, failure: &FailureGroup, is_in_full: bool) -> String {
    let mut text = String::new();
    let states = count(failure.states, "state");
    let _ = writeln!(text, "{verdict} in {states}: {}", failure.headline());
    if is_in_full {
        write_details(&mut text, failure);
    }
    let fixes = failure
        .fix
        .iter()
        .map(ToString::to_string)
        .chain(repeats(failure));
    write_rows(
        &mut text,
        if failure.fix_is_tried { "fix" } else { "guess" },
        fixes,
    );
    write_rows(&mut text, "where", at_most(places(failure).into_iter()));
    write_rows(&mut text, "repeat", failure.repeat.clone());
    if is_in_full && failure.kind != FailureKind::Filesystem {
        write_rows(&mut text, "shell", failure.shell.clone());
    }
    text
}

/// What has to be added to a fix that names only one of its places.
pub fn repeats(failure: &FailureGroup) -> Option<String> {
    let others = count(failure.fix_repeats, "other such point");
    (failure.fix_repeats > 0).then(|| format!("and likewise at {others}"))
}

/// What was tested, as a title.
pub fn subject(report: &Report) -> String {
    match (report.workload.as_str(), report.filesystem.as_str()) {
        (_, NO_FILESYSTEM) => "raw images of a log".into(),
        ("", filesystem) => format!("a log on {filesystem}"),
        (workload, filesystem) => format!("{workload} on {filesystem}"),
    }
}

/// All that follows the faults.
pub fn search(report: &Report) -> String {
    if report.filesystem == NO_FILESYSTEM {
        let states = count(report.coverage.states, "state");
        return match report.passed {
            true => report.text(),
            false => format!("FAILED: {} of {states}", report.coverage.failed),
        };
    }
    let mut text = String::new();
    if !report.no_longer_shown.is_empty() {
        text += "NO LONGER SHOWN: these known faults can be taken off their list\n";
        write_rows(&mut text, "entry", report.no_longer_shown.clone());
        text.push('\n');
    }
    write_coverage(&mut text, &report.coverage);
    text + &summary(report)
}

/// Where the program made each call that the fix is about.
pub fn places(failure: &FailureGroup) -> Vec<String> {
    let mut rows = Vec::new();
    for call in &failure.fix_calls {
        let Some((own, callers)) = call.frames.split_first() else {
            continue;
        };
        rows.push(format!("`{call}` is made by {own}"));
        let named = callers.iter().filter(|caller| caller.function.is_some());
        rows.extend(named.map(|caller| format!("    from {caller}")));
    }
    rows
}

fn write_details(text: &mut String, failure: &FailureGroup) {
    let in_headline = usize::from(failure.kind == FailureKind::NotAtomic);
    let lines: Vec<&str> = failure.output.lines().skip(in_headline).collect();
    let skipped = lines.len().saturating_sub(2 * ROWS);
    let output = lines[skipped..].iter().map(|line| format!("| {line}"));
    write_rows(text, "output", output);

    write_rows(text, "timing", [timing(failure)]);

    if failure.schedule != Timing::AsLogged || !failure.marks.is_empty() {
        let earlier = failure.cut - failure.events_before.len();
        let earlier = (earlier > 0).then(|| format!("({earlier} earlier)"));
        let shown = || failure.events_before.iter().chain(&failure.events_after);
        let processes = shown().filter_map(Event::call).map(|call| &call.process);
        let is_shared = processes.collect::<HashSet<_>>().len() > 1;
        let row = |event: &Event| match event.call() {
            Some(call) if is_shared && !call.process.is_empty() => {
                format!("{call}  [{}]", call.process)
            }
            _ => event.to_string(),
        };
        let before = failure.events_before.iter().map(row);
        let after = failure.events_after.iter().map(row);
        let cut = "------ power cut ------".to_owned();
        let rows = earlier.into_iter().chain(before).chain([cut]).chain(after);
        write_rows(text, "calls", rows);
    }
    write_rows(text, "files", at_most(failure.files.iter().map(file_row)));
    let mut unsynced: Vec<(bool, String)> = failure.unsynced.iter().map(unsynced_row).collect();
    unsynced.sort_by_key(|(lost, _)| !lost);
    let unsynced = unsynced.into_iter().map(|(_, row)| row);
    write_rows(text, "unsynced", at_most(unsynced));
}

pub fn timing(failure: &FailureGroup) -> String {
    let mut timing = failure.schedule.to_string();
    if failure.lost_writes > 0 {
        let writes = count(failure.lost_writes, "unflushed write");
        timing += &format!("; the disk lost or tore {writes}");
    }
    timing
}

pub fn size(size: Option<u64>) -> String {
    size.map_or("absent".into(), |size| count(size, "byte"))
}

pub fn file_row(file: &FileReport) -> String {
    let (before, after) = (size(file.size_before), size(file.size_after));
    let now = match file.size {
        None | Some(0) => String::new(),
        some => format!(", {}", size(some)),
    };
    let (path, condition) = (&file.path, file.condition);
    format!("{path} is {condition}{now} (before: {before}; after: {after})")
}

pub fn unsynced_row(unsynced: &Unsynced) -> (bool, String) {
    let (change, lost) = change(unsynced);
    let fate = if lost { "lost" } else { "kept" };
    (lost, format!("{fate}: {change}"))
}

/// The change in words, and whether it was lost.
pub fn change(unsynced: &Unsynced) -> (String, bool) {
    match unsynced {
        Unsynced::Data {
            path,
            bytes: 0,
            lost,
        } => (format!("the mapping of {path}"), *lost),
        Unsynced::Data { path, bytes, lost } => (
            format!("{} written to {path}", count(*bytes, "byte")),
            *lost,
        ),
        Unsynced::Name { call, lost } | Unsynced::Metadata { call, lost } => {
            (call.to_string(), *lost)
        }
    }
}

fn at_most(rows: impl ExactSizeIterator<Item = String>) -> impl Iterator<Item = String> {
    let more = rows.len().saturating_sub(ROWS);
    let note = (more > 0).then(|| format!("({more} more)"));
    rows.take(ROWS).chain(note)
}

/// The label stands beside the first row.
fn write_rows(text: &mut String, label: &str, rows: impl IntoIterator<Item = String>) {
    let mut label = format!("{label}:");
    for row in rows {
        let _ = writeln!(text, "  {label:10}{row}");
        label.clear();
    }
}

fn write_coverage(text: &mut String, coverage: &Coverage) {
    let _ = writeln!(text, "  calls  states  failed  timing");
    let mut write_row = |calls: u64, states: usize, failed: usize, timing: String| {
        let _ = writeln!(text, "  {calls:5}  {states:6}  {failed:6}  {timing}");
    };
    let runs = coverage.runs.iter().filter(|run| run.states > 0);
    let (restarts, mut runs): (Vec<_>, Vec<_>) = runs.partition(|run| run.is_restart);
    if runs.len() > RUN_ROWS {
        runs.sort_by_key(|run| run.failed == 0);
    }
    let (shown, rest) = runs.split_at(runs.len().min(RUN_ROWS));
    for run in shown {
        write_row(run.calls, run.states, run.failed, run.schedule.to_string());
    }
    let (modelled, real): (Vec<_>, Vec<_>) = restarts
        .into_iter()
        .partition(|run| run.schedule == Timing::Model);
    let sums = [
        (rest, count(rest.len(), "more run")),
        (
            &real,
            format!("a second crash, in {}", count(real.len(), "restart")),
        ),
        (
            &modelled,
            format!(
                "a second crash by the model, in {}",
                count(modelled.len(), "restart")
            ),
        ),
    ];
    for (runs, label) in sums.into_iter().filter(|(runs, _)| !runs.is_empty()) {
        write_row(
            runs.iter().map(|run| run.calls).sum(),
            runs.iter().map(|run| run.states).sum(),
            runs.iter().map(|run| run.failed).sum(),
            label,
        );
    }
}

/// The verdict, and then a line for each thing that qualifies it.
pub fn summary(report: &Report) -> String {
    let coverage = &report.coverage;
    let (states, risks) = (
        count(coverage.states, "crash state"),
        count(report.risks.len(), "risk"),
    );
    let verdict = match report.failures.iter().map(|failure| failure.states).sum() {
        0 if !report.passed => format!("FAILED: {risks} in {states}"),
        0 if report.complete => format!("PASSED: {states}"),
        0 => format!("INCOMPLETE: no failure in {states}"),
        failed => format!("FAILED: {failed} of {states}"),
    };
    let mut lines = vec![format!(
        "{verdict} on {} in {:.1} s; {} differed in their files or marks",
        report.filesystem, report.seconds, coverage.distinct
    )];
    if report.passed && !report.risks.is_empty() {
        let filesystem = &report.filesystem;
        lines.push(format!("{risks} that POSIX allows did not show on {filesystem}; --strict fails the test for that"));
    }
    if !report.known.is_empty() {
        lines.push(format!(
            "{} did not count",
            count(report.known.len(), "known fault")
        ));
    }
    if report
        .failures
        .iter()
        .chain(&report.risks)
        .any(|one| one.fix_is_tried)
    {
        lines.push("the test ran again with the syncs of all `fix` rows put in, and passed".into());
    }
    lines.extend(left_out(report).map(|why| {
        if report.passed {
            why
        } else {
            format!("INCOMPLETE: {why}")
        }
    }));
    lines.join("\n")
}

/// Why the search is not complete.
pub fn left_out(report: &Report) -> Option<String> {
    let states = count(report.coverage.left_out, "state");
    (!report.complete).then(|| match (report.coverage.left_out, report.stop) {
        (0, Some(Stop::Interrupt)) => "the test was interrupted".into(),
        (0, _) => "not all that the workload did could be tested; see the warnings".into(),
        (_, Some(Stop::Interrupt)) => {
            format!("the test was interrupted, and left out at least {states}")
        }
        (_, Some(Stop::Budget)) => format!("--budget left out at least {states}"),
        _ if report.passed && report.risks.is_empty() => {
            format!("--states left out at least {states}")
        }
        _ => format!("the search stopped early, and left out at least {states}"),
    })
}

pub fn count(number: impl ToString, noun: &str) -> String {
    let number = number.to_string();
    let plural = if number == "1" { "" } else { "s" };
    format!("{number} {noun}{plural}")
}
