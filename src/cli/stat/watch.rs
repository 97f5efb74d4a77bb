//! The live view: the table, rates since the last update, and a map of where the data lies.

use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use super::table::{self, Row};
use crate::cli::units::format_size;
use crate::cli::{Result, print_line};
use crate::{Disk, Status};

const MAP_WIDTH: usize = 64;
const MAP_LINES: usize = 2;
/// Few enough that the view fits 24 lines.
const MAX_NAMES: usize = 1;
const CLEAR_SCREEN: &str = "\x1b[H\x1b[J";

pub fn run(disk: &Disk, interval: Duration) -> Result {
    let mut earlier: Option<(Instant, Status)> = None;
    loop {
        let status = disk.stat_with_map(MAP_WIDTH * MAP_LINES)?;
        let now = Instant::now();
        let (elapsed, before) = match &earlier {
            Some((then, before)) => (now - *then, before),
            None => (interval, &status),
        };
        let mut rows = table::rows(&status, MAX_NAMES);
        rows.extend([rates(before, &status, elapsed), map(&status)]);
        let frame = table::render(&rows);
        // In a pipe or a log, the frames follow one another with an empty line between them.
        print_line(match io::stdout().is_terminal() {
            true => format!("{CLEAR_SCREEN}{frame}"),
            false => format!("{frame}\n"),
        })?;
        earlier = Some((now, status));
        std::thread::sleep(interval);
    }
}

fn rates(before: &Status, now: &Status, elapsed: Duration) -> Row {
    // The counters start again when the server does.
    let rate = |counter: fn(&Status) -> u64| {
        (counter(now).saturating_sub(counter(before)) as f64 / elapsed.as_secs_f64()).round() as u64
    };
    let line = |name, requests, bytes| format!("{requests} {name}/s ({}/s)", format_size(bytes));
    let lines = vec![
        line("reads", rate(|s| s.reads), rate(|s| s.read_bytes)),
        line("writes", rate(|s| s.writes), rate(|s| s.written_bytes)),
    ];
    ("rates", lines)
}

fn map(status: &Status) -> Row {
    const SHADES: [char; 5] = ['·', '░', '▒', '▓', '█'];
    // Rounding up shows a cell that holds even one page.
    let shade = |filled: &f32| SHADES[((filled * 4.0).ceil() as usize).min(4)];
    let lines = status.map.chunks(MAP_WIDTH);
    (
        "map",
        lines
            .map(|cells| cells.iter().map(shade).collect())
            .collect(),
    )
}
