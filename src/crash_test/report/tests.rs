//! The page and the JUnit file, for reports that no quick workload gives.

use std::time::Duration;

use super::timeline::{Column, Status, Timeline};
use super::{Coverage, FailureGroup, FailureKind, Fate, Report, Stop, Unsynced};
use crate::crash_test::trace::{Call, CallKind, Crashed, Event, Frame, Printed, Timing};
use crate::crash_test::{Condition, FileReport, Fix};

fn call(name: &str, operation: CallKind, path: &str, inode: u64) -> Call {
    Call {
        name: name.into(),
        operation,
        path: path.into(),
        inode,
        count: 1,
        ..Call::default()
    }
}

fn write(path: &str, inode: u64) -> Call {
    call("write", CallKind::Write, path, inode)
}

/// The power fails after the last of the calls.
fn fault(calls: impl IntoIterator<Item = Call>) -> FailureGroup {
    let events = Vec::from_iter(calls.into_iter().map(Event::Call));
    FailureGroup {
        kind: FailureKind::Check { status: 1 },
        output: String::new(),
        states: 1,
        state: "1/1".parse().unwrap(),
        schedule: Timing::Undisturbed,
        lost_writes: 0,
        cut: events.len(),
        events_before: Vec::new(),
        events_after: Vec::new(),
        marks: Vec::new(),
        files: Vec::new(),
        unsynced: Vec::new(),
        fix: Vec::new(),
        fix_repeats: 0,
        fix_is_tried: false,
        fix_calls: Vec::new(),
        causes: Vec::new(),
        repeat: None,
        shell: None,
        image: None,
        on_the_disk: String::new(),
        events,
        fates: Vec::new(),
    }
}

fn report(failures: Vec<FailureGroup>) -> Report {
    Report {
        passed: failures.is_empty(),
        complete: true,
        filesystem: "ext4".into(),
        failures,
        risks: Vec::new(),
        known: Vec::new(),
        no_longer_shown: Vec::new(),
        coverage: Coverage::default(),
        warnings: Vec::new(),
        seconds: 1.0,
        timeout: Duration::ZERO,
        stop: None,
        is_strict: false,
        workload: "./save".into(),
    }
}

#[test]
fn a_page_of_ten_thousand_calls_is_small_and_has_those_that_matter() {
    let mut fault = fault((0..10_000).map(|at| write(&format!("file{at}"), at + 1)));
    let (path, before) = ("file20".into(), fault.events[500].clone());
    fault.fix = vec![Fix::SyncFile { path, before }];
    fault.fates = vec![(20, Fate::Lost), (3000, Fate::Lost)];
    let page = report(vec![fault.clone()]).to_html();
    for shown in [20, 500, 3000, 9999] {
        assert!(
            page.contains(&format!("<th scope=row>file{shown}<")),
            "{shown}"
        );
    }
    assert!(page.contains(">2499<br>left out<"));

    fault.fates = (0..10_000).map(|at| (at, Fate::Lost)).collect();
    let page = report(vec![fault]).to_html();
    assert!(page.len() < 64 << 10, "{} bytes", page.len());
    assert!(page.contains("<th scope=row>file20<") && page.contains(">479 lost<"));
}

#[test]
fn a_lane_follows_its_file_and_the_fix_lies_in_it() {
    let rename = |from| Call {
        to: Some("file".into()),
        ..call("rename", CallKind::Rename, from, 7)
    };
    let mut fault = fault([
        write("tmpAb", 7),
        rename("tmpAb"),
        call("fsync", CallKind::Sync, ".", 2),
        call("unlink", CallKind::Remove, "file", 7),
        call("open", CallKind::Create, "other", 7),
        call("unlink", CallKind::Remove, "other", 7),
        call("open", CallKind::Create, "other", 8),
    ]);
    let (path, before) = ("tmpXy".into(), Event::Call(rename("tmpXy")));
    fault.fix = vec![Fix::SyncFile { path, before }];
    let timeline = Timeline::of(&fault);
    assert_eq!(timeline.lanes, [0, 0, 1, 0, 2, 2, 2]);
    assert_eq!(timeline.names[0], ["tmpAb", "file"]);
    assert!(timeline.statuses[..2] == [Status::Untold, Status::Synced]);
    let columns = timeline.columns(0);
    assert!(matches!(
        columns[..],
        [_, Column::MissingSync(0), .., Column::Cut]
    ));
}

#[test]
fn text_in_any_field_stays_text() {
    let text = || "\"'><evil a=b>&evil;]]>\0\x1b\u{ffff}\u{202e}".to_owned();
    let frame = Frame {
        function: Some(text()),
        file: Some(text()),
        line: Some(1),
        ..Frame::default()
    };
    let mut first = call(&text(), CallKind::Rename, &text(), 1);
    (first.to, first.process, first.frames) = (Some(text() + "2"), text(), vec![frame; 2]);
    let mut fault = fault([first.clone(), call(&text(), CallKind::Write, &text(), 2)]);
    fault.events.extend([
        Event::Restart(Crashed::Killed),
        Event::Output(Printed::new(text().into())),
        Event::Mark(text()),
    ]);
    (fault.cut, fault.kind) = (5, FailureKind::NotAtomic);
    (fault.output, fault.on_the_disk) = (text() + "\n" + &text(), text());
    (fault.repeat, fault.shell, fault.image) = (Some(text()), Some(text()), Some(text()));
    fault.schedule = Timing::LateFiles {
        paths: vec![text()],
        streams: vec![2],
    };
    fault.files = vec![FileReport {
        path: text() + "2",
        condition: Condition::Empty,
        size: None,
        size_before: None,
        size_after: None,
    }];
    fault.unsynced = vec![Unsynced::Data {
        path: text(),
        bytes: 1,
        lost: true,
    }];
    fault.fix = vec![Fix::SyncFolder {
        path: text(),
        after: first.clone(),
        before: Event::Mark(text()),
    }];
    (fault.fix_calls, fault.causes) = (vec![first], vec![text()]);
    let mut report = report(vec![fault.clone()]);
    (report.risks, report.known) = (vec![fault.clone()], vec![fault]);
    (report.workload, report.filesystem) = (text(), text());
    (report.warnings, report.no_longer_shown) = (vec![text()], vec![text()]);

    let of_errors = [
        Report::html_of_error(&text()),
        Report::junit_of_error(&text()),
    ];
    for document in [report.to_html(), report.to_junit()]
        .iter()
        .chain(&of_errors)
    {
        assert!(document.contains("&quot;'&gt;&lt;evil a=b&gt;&amp;evil;]]&gt;\\u{0}"));
        for raw in [
            "<evil", "&evil", "\"'", "]]>", "\0", "\x1b", "\u{ffff}", "\u{202e}",
        ] {
            assert!(!document.contains(raw), "{raw:?} is in {document}");
        }
    }
}

#[test]
fn only_a_file_of_source_code_is_quoted() {
    let folder = tempfile::tempdir().unwrap();
    for (name, is_quoted) in [("save.c", true), ("private", false)] {
        let path = folder.path().join(name);
        std::fs::write(&path, "first\n  unlink(old);\n").unwrap();
        let file = Some(path.display().to_string());
        let frames = vec![Frame {
            file,
            line: Some(2),
            ..Frame::default()
        }];
        let mut fault = fault([]);
        fault.fix = vec![Fix::Replace {
            path: "file".into(),
        }];
        fault.fix_calls = vec![Call {
            frames,
            ..write("file", 1)
        }];
        assert_eq!(
            report(vec![fault]).to_html().contains("unlink(old);"),
            is_quoted
        );
    }
}

#[test]
fn junit_fails_only_for_what_fails_the_test() {
    let mut report = report(Vec::new());
    assert!(
        report
            .to_junit()
            .contains(r#"tests="1" failures="0" errors="0" skipped="0""#)
    );
    (report.risks, report.known) = (vec![fault([])], vec![fault([])]);
    assert!(
        report
            .to_junit()
            .contains(r#"tests="3" failures="0" errors="0" skipped="2""#)
    );
    assert!(
        report
            .to_junit()
            .contains(r#"name="the check ended with status 1 (2)""#)
    );
    report.is_strict = true;
    assert!(
        report
            .to_junit()
            .contains(r#"failures="1" errors="0" skipped="1""#)
    );
    (report.complete, report.stop) = (false, Some(Stop::Interrupt));
    assert!(
        report
            .to_junit()
            .contains(r#"<skipped message="INCOMPLETE: the test was interrupted"#)
    );
}

#[test]
fn a_fix_that_is_made_of_others_names_all_their_further_points() {
    let others = [("a", 2), ("b", 0), ("c", 3)].map(|(path, repeats)| {
        let mut other = fault([write(path, 7)]);
        let (path, before) = (path.into(), other.events[0].clone());
        (other.fix, other.fix_repeats) = (vec![Fix::SyncFile { path, before }], repeats);
        other
    });
    let mut fault = fault([write("a", 7)]);
    fault.take_fixes_of(&others);
    assert_eq!(fault.fix.len(), 3);
    let page = report(vec![fault]).to_html();
    assert!(page.contains("likewise at 5 other such points"));
}
