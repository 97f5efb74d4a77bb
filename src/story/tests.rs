//! The join on made-up traces, for cases that a real guest shows only by luck.
//! The guest's own tests cover real traces.

use serde_json::{Value, json};

use super::*;

const FENCE: &str = "cat-9 block_rq_issue: 254,0 N 0 () 0 + 0 [cat]";

/// Each line is `task-pid event: text`.
fn guest_trace(lines: &[&str]) -> String {
    let stamp = |(time, line): (usize, &&str)| {
        let (task, event) = line.split_once(' ').unwrap();
        format!("{task} [000] ..... 1.{time:06}: {event}\n")
    };
    [&[FENCE], lines, &[FENCE]]
        .concat()
        .iter()
        .enumerate()
        .map(stamp)
        .collect()
}

fn disk_trace(requests: &[(&str, u64, u64)]) -> Vec<u8> {
    let line = |&(op, sector, sectors): &(&str, u64, u64)| {
        let request = json!({
            "seq": 0, "time_ns": 0, "lost": 0,
            "duration_ns": 500, "queue": 0, "op": op, "sector": sector, "sectors": sectors,
            "segments": [], "pieces": [], "allocated": 0, "copied": 0, "freed": 0, "status": "ok",
        });
        format!("{request}\n").into_bytes()
    };
    let (boot, fence) = ([("get-id", 0, 0), ("flush", 0, 0)], [("get-id", 0, 0)]);
    [&boot[..], &fence, requests, &fence]
        .concat()
        .iter()
        .flat_map(line)
        .collect()
}

fn story(lines: &[&str], requests: &[(&str, u64, u64)]) -> Story {
    tell(&guest_trace(lines), &disk_trace(requests)).unwrap()
}

#[test]
fn requests_that_overtake_each_other_find_their_partners() {
    let story = story(
        &[
            "dd-1 block_rq_issue: 254,0 W 4096 () 8 + 8 [dd]",
            "dd-1 block_rq_issue: 254,0 W 4096 () 16 + 8 be,0,4 [dd]",
        ],
        &[("write", 16, 8), ("write", 8, 8)],
    );
    assert_eq!(story.summary, "2 block requests, 0 without a partner");
    assert_eq!(
        story.scenes[0].steps[1].text,
        "queue 0, write sectors 8-15, ok"
    );
}

#[test]
fn a_missing_partner_is_counted_on_either_side() {
    let story = story(
        &["dd-1 block_rq_issue: 254,0 W 4096 () 8 + 8 [dd]"],
        &[("write", 8, 16)],
    );
    assert_eq!(story.summary, "1 block request, 2 without a partner");
}

#[test]
fn a_requeued_request_counts_once_and_another_disk_not_at_all() {
    let issue = "dd-1 block_rq_issue: 254,0 R 4096 () 8 + 8 [dd]";
    let requeue = "dd-1 block_rq_requeue: 254,0 R () 8 + 8 [0]";
    let other = "dd-1 block_rq_issue: 254,16 R 4096 () 8 + 8 [dd]";
    let story = story(&[issue, requeue, other, issue], &[("read", 8, 8)]);
    assert_eq!(story.summary, "1 block request, 0 without a partner");
}

#[test]
fn a_discard_of_several_ranges_is_one_request() {
    let story = story(
        &["dd-1 block_rq_issue: 254,0 D 12288 () 8 + 24 [dd]"],
        &[("discard", 8, 8), ("discard", 64, 16)],
    );
    assert_eq!(story.summary, "1 block request, 0 without a partner");
}

#[test]
fn the_command_may_read_the_serial_number_itself() {
    let flush = "dd-1 block_rq_issue: 254,0 FF 0 () 0 + 0 [dd]";
    let story = story(&[flush, FENCE], &[("flush", 0, 0), ("get-id", 0, 0)]);
    assert_eq!(story.summary, "2 block requests, 0 without a partner");
}

#[test]
fn a_request_issued_by_a_worker_stays_with_the_call_that_queued_it() {
    let story = story(
        &[
            "sh-1 vfs_call: call=write task=sh fd=3 path=",
            "sh-1 tinyfs_extent_map: dev=254:0 ino=5 logical=0 block=1 count=1",
            "sh-1 block_bio_queue: 254,0 WS 8 + 8 [sh]",
            "kworker-2 block_rq_issue: 254,0 WS 4096 () 8 + 8 [kworker]",
            "sh-1 vfs_return: result=4096",
        ],
        &[("write", 8, 8)],
    );
    let [scene] = &story.scenes[..] else {
        panic!("{:?}", story.scenes)
    };
    assert_eq!(scene.heading.text, "sh[1] write(3) = 4096");
    assert_eq!(scene.steps[1].text, "write sectors 8-15: data of inode 5");
}

#[test]
fn a_trace_that_was_cut_short_is_refused() {
    assert!(matches!(tell("", &disk_trace(&[])), Err(Error::GuestFence)));
    assert!(matches!(
        tell(&guest_trace(&[]), b""),
        Err(Error::DiskFence)
    ));
    assert!(matches!(
        tell(&guest_trace(&[]), b"write 8"),
        Err(Error::DiskTrace(_))
    ));
}

#[test]
fn requests_in_flight_together_get_tracks_of_their_own() {
    let story = story(
        &[
            "dd-1 block_rq_issue: 254,0 W 4096 () 8 + 8 [dd]",
            "dd-1 block_rq_issue: 254,0 W 4096 () 16 + 8 [dd]",
            "idle-0 block_rq_complete: 254,0 W () 8 + 8 [0]",
            "idle-0 block_rq_complete: 254,0 W () 16 + 8 [0]",
        ],
        &[("write", 8, 8), ("write", 16, 8)],
    );
    let mut file = Vec::new();
    chrome::write(&story.scenes, &mut file).unwrap();
    let file: Value = serde_json::from_slice(&file).unwrap();
    let events = file["traceEvents"].as_array().unwrap();
    let requests: Vec<_> = events
        .iter()
        .filter(|event| event["cat"] == "block request")
        .collect();
    assert_eq!(requests[0]["dur"], 2.0);
    assert_ne!(requests[0]["tid"], requests[1]["tid"]);
    // Heading to request to virtqueue to radix pages, twice.
    assert_eq!(events.iter().filter(|event| event["ph"] == "f").count(), 6);
}
