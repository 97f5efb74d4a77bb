//! The report as one HTML page, with no script and nothing to fetch.
//!
//! All text that comes from a test passes through `markup`.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use super::markup::{clip, code, escape};
use super::text::{self, change, count};
use super::timeline::{FIXES, Status, Timeline, last_event};
use super::{FailureGroup, FailureKind, Report, Unsynced, chart};
use crate::crash_test::trace::{Event, Frame, Timing};
use crate::crash_test::{FileReport, Fix};

/// Further faults get no timeline and no table of files.
const FAULTS_IN_FULL: usize = 20;
const FILE_ROWS: usize = 12;
/// A recording may come from anybody and name any file, so only source code is quoted.
const SOURCE_ENDINGS: &str = "c cc cpp cxx d go h hh hpp hxx m rs swift zig";
const SOURCE_BYTES: u64 = 16 << 20;

pub fn page(report: &Report) -> String {
    let lists = [
        ("Failure", &report.failures),
        ("Risk", &report.risks),
        ("Known fault", &report.known),
    ];
    let (mut index, mut sections) = (Vec::new(), String::new());
    for (kind, faults) in lists {
        for (number, fault) in (1..).zip(faults) {
            let (id, headline) = (index.len(), clip(fault.headline(), 300));
            let (class, note) = match kind {
                "Failure" => ("bad", String::new()),
                "Risk" => (
                    "doubtful",
                    format!(
                        " · POSIX allows it, but {} did not show it",
                        escape(&report.filesystem)
                    ),
                ),
                _ => (
                    "accepted",
                    " · accepted, so it does not fail the test".into(),
                ),
            };
            let advice = fault
                .fix
                .first()
                .map(|fix| format!(" — {}", advice(fix)))
                .unwrap_or_default();
            index.push(format!(
                "<li><a href=#fault{id}>{kind} {number}</a>: {headline}{advice}"
            ));
            sections += &format!(
                "<section id=fault{id} class={class}><p class=kind><b>{kind} {number}</b> · in {}{note}</p>\
                 <h2>{headline}</h2>\n{}</section>\n",
                count(fault.states, "crash state"),
                details(fault, id < FAULTS_IN_FULL)
            );
        }
    }
    let (class, verdict) = match (report.passed, report.complete) {
        (false, _) => ("bad", "Failed"),
        (true, false) => ("doubtful", "Incomplete"),
        (true, true) => ("good", "Passed"),
    };
    let found = lists.iter().filter(|(_, faults)| !faults.is_empty());
    let found =
        Vec::from_iter(found.map(|(kind, faults)| count(faults.len(), &kind.to_lowercase())));
    let mut body = format!(
        "<p>A crash test checks the files that a power cut could leave. This one found <b>{}</b> in {}.</p>",
        if found.is_empty() {
            "no failure".into()
        } else {
            found.join(" and ")
        },
        count(report.coverage.states, "crash state"),
    );
    let doubts = text::left_out(report)
        .map(|why| ("Incomplete", why))
        .into_iter();
    for (label, doubt) in doubts.chain(report.warnings.iter().map(|one| ("Warning", one.clone()))) {
        body += &format!("<p class=warning><b>{label}:</b> {}</p>", escape(doubt));
    }
    if index.len() > 1 {
        body += &format!("<ul class=index>{}</ul>", index.concat());
    }
    let search = escape(text::search(report));
    body += &format!("{sections}<section><h2>What was searched</h2><pre>{search}</pre></section>");
    document(class, verdict, &text::subject(report), &body)
}

impl Report {
    /// What stands in place of [`Self::to_html`] if a test has reached no verdict.
    pub(crate) fn html_of_error(error: &str) -> String {
        let body = format!(
            "<section class=doubtful><h2>The test has no result</h2><pre>{}</pre></section>",
            escape(error)
        );
        document("doubtful", "No verdict", "", &body)
    }
}

fn document(class: &str, verdict: &str, subject: &str, body: &str) -> String {
    let (style, version) = (include_str!("page.css"), env!("CARGO_PKG_VERSION"));
    let length = if subject.len() > 70 { "long" } else { "short" };
    let (title, subject) = (clip(subject, 80), clip(subject, 2000));
    format!(
        r#"<!DOCTYPE html>
<html lang=en><head><meta charset=utf-8>
<meta http-equiv=Content-Security-Policy content="default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'">
<meta name=viewport content="width=device-width, initial-scale=1">
<title>{verdict} · {title}</title>
<style>{style}</style></head>
<body><p class=kind>radixblk {version} · crash test</p>
<h1 class={class}><strong>{verdict}</strong> <span class={length}>{subject}</span></h1>
{body}
</body></html>
"#
    )
}

fn details(fault: &FailureGroup, is_in_full: bool) -> String {
    let timeline = (is_in_full && !fault.events.is_empty()).then(|| Timeline::of(fault));
    let mut html = timeline.as_ref().map(story).unwrap_or_default();
    let in_headline = usize::from(fault.kind == FailureKind::NotAtomic);
    let output = Vec::from_iter(fault.output.lines().skip(in_headline)).join("\n");
    html += &block("What the check saw", "", &output);
    html += &block("What the disk lost", "", &fault.on_the_disk);
    html += &remedy(fault);
    if let Some(timeline) = &timeline {
        let timing = clip(text::timing(fault), 300);
        html += &format!(
            "<h3>Timeline <small>timing: {timing}</small></h3>{}",
            chart::draw(timeline)
        );
    }
    if is_in_full && !fault.files.is_empty() {
        html += &files(&fault.files);
    }
    let commands = [
        ("Repeat it", &fault.repeat),
        ("Open a shell in this state", &fault.shell),
        ("The disk's image", &fault.image),
    ];
    for (heading, command) in commands {
        html += &block(heading, "command", command.as_deref().unwrap_or_default());
    }
    html + &block(
        "Its entry in a file of known faults",
        "",
        &fault.causes.join("\n"),
    )
}

fn block(heading: &str, class: &str, text: &str) -> String {
    match text.trim() {
        "" => String::new(),
        _ => format!(
            "<h3>{heading}</h3><pre class='{class}'>\n{}</pre>\n",
            escape(text)
        ),
    }
}

/// What happened, in plain sentences.
fn story(timeline: &Timeline<'_>) -> String {
    let fault = timeline.fault;
    let fails = if fault.schedule == Timing::Model {
        "Suppose that the power fails"
    } else {
        "The power fails"
    };
    let mut story = match fault.events[..fault.cut].last() {
        Some(event) => format!("{fails} after {}.", code(event)),
        None => format!("{fails} before the first call has ended."),
    };
    if fault.events[..fault.cut].iter().any(Event::is_restart) {
        story.insert_str(0, "The program has crashed once, and is started again. ");
    }
    let is_to_blame = |change: &&Unsynced| {
        fault.fix.iter().any(|fix| match (fix, change) {
            (Fix::SyncFile { .. }, Unsynced::Data { path, .. }) => timeline
                .syncs
                .iter()
                .any(|sync| timeline.names[sync.1].contains(&path.as_str())),
            (Fix::SyncFolder { after, .. }, Unsynced::Name { call, .. }) => {
                after.new_path() == call.new_path()
            }
            _ => false,
        })
    };
    let mut lost = Vec::from_iter(fault.unsynced.iter().filter(|one| change(one).1));
    lost.sort_by_key(|change| !is_to_blame(change));
    if let Some((first, others)) = lost.split_first() {
        let what = match first {
            Unsynced::Data { .. } => format!("<b>{}</b>", clip(change(first).0, 300)),
            _ => code(change(first).0),
        };
        story += &format!(" The crash loses {what}");
        if !others.is_empty() {
            story += &format!(" and {}", count(others.len(), "other change"));
        }
        story += ", which no fsync had covered.";
        let follows_loss =
            |sync: &&(usize, usize)| timeline.first_loss().is_some_and(|at| at < sync.0);
        if let Some(&(position, _)) = timeline.syncs.iter().find(follows_loss) {
            let event = code(&fault.events[position]);
            story += &match timeline.statuses[position] {
                Status::Kept | Status::Synced => {
                    format!(" Yet the later {event} has reached the disk.")
                }
                Status::Promised => format!(" Yet the program had reported success with {event}."),
                _ => String::new(),
            };
        }
    }
    format!("<p class=story>{story}</p>")
}

fn remedy(fault: &FailureGroup) -> String {
    let mut html = String::from(match (fault.fix.is_empty(), fault.fix_is_tried) {
        (true, _) => return String::new(),
        (_, true) => {
            "<div class=fix><h3>Fix <small>the test passed when it ran again with the syncs put in</small></h3>"
        }
        (_, false) => {
            "<div class=fix><h3>A guess at the fix <small>no second run has proved it</small></h3>"
        }
    });
    for fix in fault.fix.iter().take(FIXES) {
        html += &format!("<p>{}</p>", advice(fix));
    }
    html.extend(text::repeats(fault).map(|repeats| format!("<p>{repeats}</p>")));
    if fault.fix.len() > FIXES {
        html += &format!("<p>({} more)</p>", fault.fix.len() - FIXES);
    }
    for call in fault.fix_calls.iter().take(2 * FIXES) {
        let Some((own, callers)) = call.frames.split_first() else {
            continue;
        };
        html += &format!("<div class=place>{} is made by {}", code(call), place(own));
        for caller in callers.iter().filter(|caller| caller.function.is_some()) {
            html += &format!("<div>from {}</div>", place(caller));
        }
        html += "</div>";
    }
    html + "</div>\n"
}

/// A fix, with the events that it quotes set as code.
fn advice(fix: &Fix) -> String {
    let calls = fix.calls().into_iter().cloned().map(Event::Call);
    let set = |words: String, event| words.replace(&escape(format!("`{event}`")), &code(&event));
    calls.chain(last_event(fix)).fold(escape(fix), set)
}

fn place(frame: &Frame) -> String {
    let line = source_line(frame).map(|line| format!("<pre>{}</pre>", clip(line, 200)));
    format!("<b>{}</b>{}", clip(frame, 300), line.unwrap_or_default())
}

fn source_line(frame: &Frame) -> Option<String> {
    let (path, number) = (
        Path::new(frame.file.as_ref()?).canonicalize().ok()?,
        frame.line?,
    );
    let ending = path.extension()?;
    if !path.is_file() || !SOURCE_ENDINGS.split(' ').any(|known| ending == known) {
        return None;
    }
    let mut lines = BufReader::new(File::open(&path).ok()?.take(SOURCE_BYTES)).split(b'\n');
    let line = lines
        .nth(usize::try_from(number.checked_sub(1)?).ok()?)?
        .ok()?;
    Some(format!(
        "{number} │ {}",
        String::from_utf8_lossy(&line).trim()
    ))
}

fn files(files: &[FileReport]) -> String {
    let mut html = String::from(
        "<h3>Files</h3><table class=files><tr><th>file<th>before the workload\
         <th>after it, with no crash<th>after the crash",
    );
    for file in files.iter().take(FILE_ROWS) {
        html += &format!("\n<tr><th scope=row>{}", clip(&file.path, 300));
        for size in [file.size_before, file.size_after] {
            html += &format!("<td>{}", text::size(size));
        }
        let class = if file.condition.is_damage() {
            "lost"
        } else {
            "untold"
        };
        html += &format!("<td><b class={class}>{}</b>", file.condition);
        html.extend(file.size.map(|size| format!(", {}", count(size, "byte"))));
    }
    if files.len() > FILE_ROWS {
        html += &format!("<tr><td colspan=4>({} more)", files.len() - FILE_ROWS);
    }
    html + "</table>\n"
}
