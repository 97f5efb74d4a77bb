//! Tells one block request: from the guest's block layer down to radix pages.

use super::ftrace::{Event, TICK_NS};
use super::join::{Operation, Request, block_flags};
use super::names::Names;
use super::scene::{Layer, Step, counted, listed, span};
use crate::disk::TraceEvent;

pub fn steps(request: &Request, issue: &Event, submitter: &str, names: &Names) -> Vec<Step> {
    let duration_ns = request
        .completed_ns
        .map_or(TICK_NS, |end| end - issue.time_ns);
    let mut steps = vec![Step {
        layer: Layer::BlockRequest,
        text: block_request(request, issue, submitter, names),
        start_ns: issue.time_ns,
        duration_ns,
    }];
    let Some(served) = request.partner else {
        steps[0]
            .text
            .push_str(" (no partner in the back end's trace)");
        return steps;
    };

    // The clocks are never compared. The back end did its work somewhere
    // between issue and completion, so that work is drawn in the middle.
    let served_ns = served.duration_ns.min(duration_ns);
    let start_ns = issue.time_ns.saturating_add((duration_ns - served_ns) / 2);
    let layers = [
        (Layer::Virtqueue, Some(virtqueue(served))),
        (Layer::Splitter, splitter(served)),
        (
            Layer::RadixPages,
            radix_pages(served, request.identity.operation),
        ),
    ];
    steps.extend(layers.into_iter().filter_map(|(layer, text)| {
        Some(Step {
            layer,
            text: text?,
            start_ns,
            duration_ns: served_ns,
        })
    }));
    steps
}

fn block_request(request: &Request, issue: &Event, submitter: &str, names: &Names) -> String {
    let (sector, sectors) = (request.identity.sector, request.identity.sectors);
    let flags = block_flags(issue);
    let verb = match request.identity.operation {
        Operation::Flush => return "flush".into(),
        Operation::GetId => return "get-id".into(),
        Operation::Read => "read",
        Operation::Write => "write",
        Operation::Clear if flags.starts_with("DE") => "secure-erase",
        Operation::Clear if flags.starts_with('D') => "discard",
        Operation::Clear => "write-zeroes",
    };
    let place = format!("{verb} {}", span("sector", sector, sectors));
    // ext4 does not say what its metadata blocks are, but two hints remain.
    let roles = names.describe(sector..sector.saturating_add(sectors));
    if !roles.is_empty() {
        format!("{place}: {}", listed(roles.into_iter()))
    } else if submitter.starts_with("jbd2/") {
        format!("{place}: journal")
    } else if flags.contains('M') {
        format!("{place}: metadata")
    } else {
        place
    }
}

fn virtqueue(served: &TraceEvent) -> String {
    let mut text = format!("queue {}, {}", served.queue, served.op);
    if served.sectors > 0 {
        text += &format!(" {}", span("sector", served.sector, served.sectors));
    }
    if !served.segments.is_empty() {
        let bytes: u64 = served.segments.iter().copied().map(u64::from).sum();
        let segments = served.segments.iter().filter(|&&length| length > 0).count();
        text += &format!(", {bytes} bytes in {}", counted(segments as u64, "segment"));
    }
    format!("{text}, {}", served.status)
}

fn splitter(served: &TraceEvent) -> Option<String> {
    let pieces = served.pieces.iter().map(|piece| {
        format!(
            "page {} {}",
            piece.page,
            span("byte", piece.offset.into(), piece.len.into())
        )
    });
    let count = counted(pieces.len() as u64, "piece");
    (pieces.len() > 0).then(|| format!("{count}: {}", listed(pieces)))
}

fn radix_pages(served: &TraceEvent, operation: Operation) -> Option<String> {
    let TraceEvent {
        allocated,
        copied,
        freed,
        ..
    } = served;
    matches!(
        operation,
        Operation::Read | Operation::Write | Operation::Clear
    )
    .then(|| format!("{allocated} allocated, {copied} copied, {freed} freed"))
}
