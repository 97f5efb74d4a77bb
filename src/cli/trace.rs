//! `radixblk trace`: each request of a live disk, as a line for people or as JSON.

use super::error::Result;
use super::requests::DiskSocket;
use super::{note, print_line};
use crate::TraceEvent;

/// The segments and pieces that a line shows before it only counts the rest.
const MAX_LISTED: usize = 4;

/// Show each request as it completes
///
/// A line gives the time, queue, type, first sector + sectors, status and duration; then the bytes
/// in each of the guest's segments, the pieces as page:offset+length, and the pages allocated,
/// copied and freed. While a disk is traced its queues take turns, which costs speed. The guest
/// never waits for the reader: a slow one loses events, with a count.
#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    disk: DiskSocket,
    /// Print a JSON object for each request
    #[arg(long)]
    json: bool,
}

impl Arguments {
    pub fn run(self) -> Result {
        let trace = self.disk.connect()?.trace()?;
        note(format_args!("tracing {}", self.disk.path.display()));
        for event in trace {
            self.print(&event?)?;
        }
        Ok(())
    }

    fn print(&self, event: &TraceEvent) -> Result {
        if self.json {
            return print_line(serde_json::to_string(event)?);
        }
        if event.lost > 0 {
            print_line(format_args!("... {} events lost", event.lost))?;
        }
        print_line(describe(event))
    }
}

fn describe(event: &TraceEvent) -> String {
    let mut line = format!(
        "{:11.6} q{} {:<12} {:>14} {:<6} {:>7.1}us",
        event.time_ns as f64 / 1e9,
        event.queue,
        event.op,
        format!("{}+{}", event.sector, event.sectors),
        event.status,
        event.duration_ns as f64 / 1e3,
    );
    let segments = event.segments.iter().map(u32::to_string);
    let pieces = event.pieces.iter();
    let pieces = pieces.map(|piece| format!("{}:{}+{}", piece.page, piece.offset, piece.len));
    line += &list("segments", segments);
    line += &list("pieces", pieces);
    for (name, pages) in [
        ("allocated", event.allocated),
        ("copied", event.copied),
        ("freed", event.freed),
    ] {
        if pages > 0 {
            line += &format!(" {name}={pages}");
        }
    }
    line
}

fn list(name: &str, items: impl ExactSizeIterator<Item = String>) -> String {
    let count = items.len();
    let listed = items.take(MAX_LISTED).collect::<Vec<_>>().join(",");
    match count {
        0 => String::new(),
        1..=MAX_LISTED => format!(" {name}={listed}"),
        _ => format!(" {name}={listed},...({count})"),
    }
}
