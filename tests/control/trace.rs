//! `trace`.

use std::process::Stdio;

use serde_json::{Value, json};

use crate::raw::Raw;
use crate::support::{MIB, Process, Server, wait_until};
use crate::{Background, small_server};

fn start_trace(server: &Server, arguments: &[&str]) -> Background {
    let trace = Background::start(&mut server.command("trace", arguments));
    wait_until("it is attached", || trace.stderr().contains("tracing"));
    trace
}

fn lines(trace: &Background, count: usize) -> Vec<String> {
    wait_until("the events arrive", || {
        trace.stdout().matches('\n').count() >= count
    });
    trace.stdout().lines().map(str::to_owned).collect()
}

#[test]
fn json_follows_a_request_down_to_its_pages() {
    let server = small_server();
    let mut guest = server.connect();
    guest.write(0, &[1; 512]).unwrap();
    let trace = start_trace(&server, &["--json"]);
    guest.write(7680, &[1; 1024]).unwrap();
    server.run("snapshot", &["a"]).success();
    guest.write(0, &[2; 512]).unwrap();
    guest.discard(0, 4096).unwrap();
    guest.read(16 * MIB, 512).unwrap_err();

    let pieces =
        json!([{"page": 1, "offset": 3584, "len": 512}, {"page": 2, "offset": 0, "len": 512}]);
    let expected = [
        json!({"op": "write", "queue": 0, "sector": 15, "sectors": 2, "segments": [1024],
               "pieces": pieces, "allocated": 2, "copied": 0, "status": "ok", "lost": 0}),
        json!({"op": "write", "sector": 0, "allocated": 0}),
        json!({"op": "discard", "sector": 0, "sectors": 8, "freed": 1}),
        json!({"op": "read", "status": "ioerr"}),
    ];
    let events: Vec<Value> = lines(&trace, 4)
        .iter()
        .map(|line| line.parse().unwrap())
        .collect();
    for (event, expected) in events.iter().zip(expected) {
        for (field, value) in expected.as_object().unwrap() {
            assert_eq!(&event[field], value, "{field} of {event}");
        }
    }
    assert!(events[1]["copied"].as_u64().unwrap() >= 1);
}

#[test]
fn every_reader_gets_a_line_for_each_request_and_ends_with_the_server() {
    let mut server = small_server();
    let mut traces = [start_trace(&server, &[]), start_trace(&server, &[])];
    server.connect().write(4096, &[1; 32768]).unwrap();
    server.stop();
    for trace in &traces {
        let line = &lines(trace, 1)[0];
        let words: Vec<_> = line.split_whitespace().collect();
        assert_eq!(words[1..5], ["q0", "write", "8+64", "ok"], "{line}");
        assert_eq!(
            words[7],
            "pieces=1:0+4096,2:0+4096,3:0+4096,4:0+4096,...(8)"
        );
    }
    assert!(
        traces
            .iter_mut()
            .all(|trace| trace.process.wait().success())
    );
}

#[test]
fn a_reader_that_stalls_loses_counted_events_and_the_guest_runs_on() {
    const REQUESTS: u64 = 20_000;
    let server = small_server();
    let mut raw = Raw::connect(&server);
    assert_eq!(raw.call(json!({"command": "trace"}))["reply"], "tracing");
    let mut guest = server.connect();
    for _ in 0..REQUESTS / 32 {
        let batch = [(); 32].map(|()| guest.begin(0, 0, &[], 512));
        guest.ring.notify();
        for read in batch {
            drop(guest.finish(read).unwrap());
        }
    }
    let (mut seen, mut lost) = (0, 0);
    while seen + lost < REQUESTS {
        let event = &raw.reply()["event"];
        lost += event["lost"].as_u64().unwrap();
        assert_eq!(event["seq"], seen + lost);
        seen += 1;
    }
    assert!(lost > 0);
    assert_eq!(seen + lost, REQUESTS);
}

#[test]
fn a_closed_pipe_ends_the_trace_quietly() {
    let server = small_server();
    let closed = std::io::pipe().unwrap().1;
    let mut command = server.command("trace", &[]);
    let mut trace = Process::spawn(command.stdout(closed).stderr(Stdio::null()));
    let mut guest = server.connect();
    wait_until("it ends", || guest.flush().is_ok() && !trace.is_alive());
    assert!(trace.wait().success());
}
