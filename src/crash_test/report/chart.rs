//! Draws a timeline as HTML tables. A long one wraps into strips, each with only the lanes it uses.

use std::collections::BTreeSet;
use std::ops::Range;

use super::markup::{clip, escape};
use super::text::count;
use super::timeline::{Column, PROMISES, Status, Timeline};
use crate::crash_test::trace::{CallKind, Crashed, END_MARK, Event};

const COLUMNS_IN_A_STRIP: usize = 13;
/// The most columns of lost calls far from the cut, in the picture and in the list below it.
const LOST_IN_PICTURE: usize = 8;
const LOST_IN_LIST: usize = 200;

/// The class of a status, its word, and what the legend says of it.
fn wording(status: Status) -> [&'static str; 3] {
    match status {
        Status::Lost => ["lost", "lost", "not synced, and undone by the crash"],
        Status::Torn => ["torn", "torn", "not synced, and partly undone"],
        Status::Kept => ["kept", "kept", "not synced, but it reached the disk"],
        Status::Synced => ["synced", "synced", "made durable by a sync"],
        Status::Failed => [
            "failed",
            "failed",
            "returned an error, or wrote only a part",
        ],
        Status::Promised => ["promised", "said", "what the program had reported"],
        Status::Untold => ["untold", "", "superseded, or not followed"],
        Status::NotReached => ["later", "too late", "not finished when the power failed"],
    }
}

pub fn draw(timeline: &Timeline<'_>) -> String {
    let columns = timeline.columns(LOST_IN_PICTURE);
    let width = columns
        .len()
        .div_ceil(columns.len().div_ceil(COLUMNS_IN_A_STRIP));
    let strips = Vec::from_iter(columns.rchunks(width).rev().map(|one| strip(timeline, one)));
    let mut html = strips.join("<p class=continued>continued</p>") + "<ul class=legend>";
    let statuses = columns.iter().filter_map(|column| match column {
        Column::Events(events) => Some(timeline.statuses[events.start]),
        _ => None,
    });
    for [class, word, meaning] in BTreeSet::from_iter(statuses).into_iter().map(wording) {
        let word = if word.is_empty() { "plain" } else { word };
        html += &format!("<li><span class='chip {class}'><i>{word}</i></span> {meaning}");
    }
    html += "</ul><details><summary>The calls in full</summary><pre>";
    for column in timeline.columns(LOST_IN_LIST) {
        html += &match column {
            Column::Events(events) => {
                let [class, word, _] = wording(timeline.statuses[events.start]);
                let (number, words) = (events.start + 1, in_words(timeline, &events));
                format!("{number:6}  <b class={class}>{word:8}</b>  {words}\n")
            }
            Column::LeftOut(events) => format!("{:18}({})\n", "", left_out(timeline, events, " ")),
            Column::MissingSync(_) => continue,
            Column::Restart(how) => format!("{:18}{}\n", "", Event::Restart(how)),
            Column::Cut => format!("{:18}<b>------ power cut ------</b>\n", ""),
        };
    }
    html + "</pre></details>"
}

fn strip(timeline: &Timeline<'_>, columns: &[Column]) -> String {
    let lane_of = |column: &Column| match column {
        Column::Events(events) => Some(timeline.lanes[events.start]),
        Column::MissingSync(lane) => Some(*lane),
        _ => None,
    };
    let has_cut = columns.iter().any(|column| matches!(column, Column::Cut));
    let has_results = has_cut && !timeline.fault.files.is_empty();
    let mut html = String::from("<div class=strip tabindex=0><table><thead><tr><th>time →");
    let mut classes = Vec::new();
    for column in columns {
        let (class, heading) = match column {
            Column::Events(events) => ("call", (events.start + 1).to_string()),
            Column::LeftOut(events) => ("gap", left_out(timeline, events.clone(), "<br>")),
            Column::MissingSync(_) if timeline.fault.fix_is_tried => ("added", "the fix".into()),
            Column::MissingSync(_) => ("added", "a guess".into()),
            Column::Restart(Crashed::PowerCut) => ("restart", "first cut,<br>restart".into()),
            Column::Restart(Crashed::Killed) => ("restart", "killed,<br>restart".into()),
            Column::Cut => ("cut", "power<br>cut".into()),
        };
        html += &format!("<th class={class}><span>{heading}</span>");
        classes.push(class);
    }
    html += if has_results {
        "<th class=result>after the crash<tbody>"
    } else {
        "<tbody>"
    };
    for lane in BTreeSet::from_iter(columns.iter().filter_map(lane_of)) {
        html += &format!("\n<tr><th scope=row>{}", label(timeline, lane));
        for (column, class) in columns.iter().zip(&classes) {
            html += &format!("<td class={class}>");
            html += &match column {
                _ if lane_of(column) != Some(lane) => continue,
                Column::Events(events) => chip(timeline, events),
                _ => "<span class='chip missing'><b>fsync</b><i>add here</i></span>".into(),
            };
        }
        if has_results {
            html += &format!(
                "<td class=result>{}",
                result(timeline, lane).unwrap_or_default()
            );
        }
    }
    html + "</table></div>\n"
}

fn label(timeline: &Timeline<'_>, lane: usize) -> String {
    let name = |path: &str| match path {
        "" => "<em>all files</em>".into(),
        "." => "<em>the folder</em> .".into(),
        _ if timeline.folders.contains(path) => format!("<em>the folder</em> {}", clip(path, 120)),
        _ => clip(path, 120).replace('/', "/<wbr>"),
    };
    match (lane != PROMISES).then(|| timeline.names[lane]) {
        None => "<em>marks and output</em>".into(),
        Some([first, last]) if first == last => name(first),
        Some([first, last]) => format!("{} → {}", name(first), name(last)),
    }
}

/// How the crash has left the lane's file, unless a later file has taken its name.
fn result(timeline: &Timeline<'_>, lane: usize) -> Option<String> {
    let ([first, last], later) = timeline.names.get(lane..)?.split_first()?;
    let file = timeline
        .fault
        .files
        .iter()
        .find(|file| file.path == *last || file.path == *first)?;
    let is_taken = later.iter().any(|names| names[1] == file.path);
    let class = if file.condition.is_damage() {
        "lost"
    } else {
        "untold"
    };
    let name = if first == last {
        String::new()
    } else {
        clip(&file.path, 40) + " is "
    };
    (!is_taken).then(|| format!("{name}<b class={class}>{}</b>", file.condition))
}

fn chip(timeline: &Timeline<'_>, events: &Range<usize>) -> String {
    let calls = || events.clone().filter_map(|at| timeline.call(at));
    let (verb, detail) = match &timeline.fault.events[events.start] {
        Event::Call(call) if call.operation == CallKind::Write => {
            let bytes = calls().map(|call| call.bytes).fold(0, u64::saturating_add);
            match calls().map(|call| call.count).fold(0, u64::saturating_add) {
                0 | 1 => (call.name.clone(), format!("{bytes} B")),
                times => (format!("{} ×{times}", call.name), format!("{bytes} B")),
            }
        }
        Event::Call(call) => match (call.operation, call.name.as_str()) {
            (CallKind::Create, "open" | "creat") => ("create".into(), String::new()),
            (CallKind::Truncate, _) => ("truncate".into(), format!("to {} B", call.bytes)),
            _ => (call.name.clone(), String::new()),
        },
        Event::Mark(text) if text == END_MARK => ("exit 0".into(), String::new()),
        Event::Mark(text) => ("mark".into(), text.clone()),
        event => {
            let printed = String::from_utf8_lossy(event.output().unwrap_or_default());
            ("print".into(), printed.trim().into())
        }
    };
    let [class, word, _] = wording(timeline.statuses[events.start]);
    let (title, verb, detail) = (in_words(timeline, events), escape(verb), clip(detail, 22));
    format!(
        r#"<span class="chip {class}" title="{title}"><b>{verb}</b><small>{detail}</small><i>{word}</i></span>"#
    )
}

fn in_words(timeline: &Timeline<'_>, events: &Range<usize>) -> String {
    let mut words = clip(&timeline.fault.events[events.start], 300);
    if events.len() > 1 {
        words += &format!(", and {}", count(events.len() - 1, "more write"));
    }
    match timeline
        .call(events.start)
        .filter(|call| !call.process.is_empty())
    {
        Some(call) => format!("{words}  [{}]", escape(&call.process)),
        None => words,
    }
}

fn left_out(timeline: &Timeline<'_>, events: Range<usize>, separator: &str) -> String {
    let calls = |at: usize| timeline.call(at).map_or(1, |call| call.count.max(1));
    let lost = events.clone().filter(|&at| timeline.statuses[at].is_loss());
    let all = events.map(calls).fold(0, u64::saturating_add);
    match lost.map(calls).fold(0, u64::saturating_add) {
        0 => format!("{all}{separator}left out"),
        lost => format!("{all}{separator}left out,{separator}<b class=lost>{lost} lost</b>"),
    }
}
