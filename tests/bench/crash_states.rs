//! The section that measures how fast `crash-test` builds states.

use crate::Options;
use crate::report::{Table, Unit};
use crate::support::*;

const STATES: u32 = 1000;

/// The time is the whole command's, with one job: reading the log and the first image count.
pub fn rate(options: &Options) {
    let span = options.span_bytes();
    let disks = [span, 10 * span].map(|size| (format!("a {} MiB disk", size / MIB), record(size)));
    for (title, check) in [
        ("One crash state, checked by `true`", "true"),
        ("One crash state, with a check that writes", "echo 1<>{}"),
    ] {
        let table = Table::measure(title, Unit::Microseconds, options.runs, &disks, |server| {
            let mut command = radixblk();
            command.arg("crash-test").arg(server.path("log"));
            command.args(["--after", "filled", "--jobs", "1", "--check", check]);
            command.args(["--states", &STATES.to_string()]);
            let start = std::time::Instant::now();
            let summary = Outcome::of(&mut command).success();
            assert!(summary.starts_with(&format!("{STATES} states passed")));
            start.elapsed().as_secs_f64() * 1e6 / f64::from(STATES)
        });
        for row in &table.rows {
            println!(
                "  {:26}{:9.0} states a second",
                row.name,
                1e6 / row.median()
            );
        }
    }
}

/// Logs 128 MiB of set-up and then 100 rounds of eight writes and a flush, all over the disk.
fn record(size: u64) -> Server {
    let server = Server::start(&["--size", &size.to_string(), "--record", "log"]);
    let mut disk = server.connect();
    let data = pattern(1, 128 << 10);
    let scattered = |number: u64| number * 104_729 % ((size - MIB) / PAGE) * PAGE;
    for number in 0..1024 {
        disk.write(scattered(number), &data).unwrap();
    }
    server.run("mark", &["filled"]).success();
    for number in 600..1400 {
        disk.write(scattered(number), &pattern(number, 16 << 10))
            .unwrap();
        if number % 8 == 7 {
            disk.flush().unwrap();
        }
    }
    server
}
