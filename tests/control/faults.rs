//! `fault`. Time is only ever checked from below, which a busy machine cannot break.

use std::time::{Duration, Instant};

use serde_json::{Value, json};
use virtio_bindings::virtio_blk::VIRTIO_BLK_T_IN;

use crate::support::{Client, Failure, MIB, Outcome, Server, assert_same, pattern, wait_until};
use crate::{fork, small_server};

fn fault(server: &Server, arguments: &str) -> Outcome {
    server.run("fault", &arguments.split_whitespace().collect::<Vec<_>>())
}

fn with_rule(rule: &str) -> (Server, Client) {
    let server = small_server();
    let guest = server.connect();
    fault(&server, rule).success();
    (server, guest)
}

fn rules(server: &Server) -> Value {
    serde_json::from_str(&fault(server, "list --json").success()).unwrap()
}

fn time(work: impl FnOnce()) -> Duration {
    let start = Instant::now();
    work();
    start.elapsed()
}

#[test]
fn an_error_hits_only_its_kind_of_request() {
    for (index, kind) in ["read", "write", "flush", "discard"]
        .into_iter()
        .enumerate()
    {
        let (_server, mut guest) = with_rule(&format!("error --on {kind}"));
        let mut expected = [Ok(()); 4];
        expected[index] = Err(Failure::IoError);
        let read = guest.read(0, 512).map(drop);
        let others = (
            guest.write(0, &[1; 512]),
            guest.flush(),
            guest.discard(0, 512),
        );
        assert_eq!([read, others.0, others.1, others.2], expected, "{kind}");
    }
}

#[test]
fn a_range_hits_what_touches_it_and_a_failed_write_changes_nothing() {
    let (server, mut guest) = with_rule("error --range 1M+4K");
    guest.write(MIB - 512, &[1; 512]).unwrap();
    guest.write(MIB + 4096, &[1; 512]).unwrap();
    guest.flush().unwrap();
    assert_eq!(guest.write(MIB - 512, &[2; 1024]), Err(Failure::IoError));
    assert_eq!(guest.read(MIB + 3584, 1024), Err(Failure::IoError));
    assert_eq!(server.stat()["errors"], 2);
    fault(&server, "clear").success();
    assert_same(
        &guest.read(MIB - 512, 1024).unwrap(),
        &[[1; 512], [0; 512]].concat(),
    );
}

#[test]
fn only_the_nth_request_fails() {
    let (_server, mut guest) = with_rule("error --on flush --nth 3");
    let mut flush_fails = |_| guest.read(0, 512).and_then(|_| guest.flush()).is_err();
    let failed: Vec<_> = (1..=8).filter(|&number| flush_fails(number)).collect();
    assert_eq!(failed, [3]);
}

#[test]
fn a_seed_repeats_the_chances() {
    let failures = |seed: u32| {
        let (_server, mut guest) = with_rule(&format!("error --probability 25% --seed {seed}"));
        (0..400)
            .filter(|_| guest.read(0, 512).is_err())
            .collect::<Vec<_>>()
    };
    let first = failures(1);
    assert!((60..140).contains(&first.len()), "{}", first.len());
    assert_eq!(failures(1), first);
    assert_ne!(failures(2), first);
}

#[test]
fn a_flip_changes_one_bit_in_its_range_and_not_the_disk() {
    let (server, mut guest) = with_rule("flip --range 4K+512");
    let data = pattern(1, 16384);
    guest.write(0, &data).unwrap();
    for _ in 0..20 {
        let read = guest.read(0, data.len()).unwrap();
        let changed: Vec<_> = (0..data.len()).filter(|&at| read[at] != data[at]).collect();
        assert!(matches!(changed[..], [4096..4608]), "{changed:?}");
        assert_eq!((read[changed[0]] ^ data[changed[0]]).count_ones(), 1);
    }
    fault(&server, "clear").success();
    assert_same(&guest.read(0, data.len()).unwrap(), &data);
}

#[test]
fn delays_and_limits_take_their_time() {
    for (rule, requests, length) in [
        ("delay 100ms", 4, 512),
        ("iops 50", 21, 512),
        ("bandwidth 10MiB/s", 5, MIB as usize),
    ] {
        let (_server, mut guest) = with_rule(rule);
        let elapsed = time(|| (0..requests).for_each(|_| drop(guest.read(0, length).unwrap())));
        assert!(elapsed >= Duration::from_millis(380), "{rule}: {elapsed:?}");
    }
}

/// The delay is far longer than a test may wait, so whatever waited for it would fail.
#[test]
fn a_stalled_disk_holds_up_nothing_else_and_clearing_releases_it() {
    let (server, mut guest) = with_rule("delay 10m");
    let stalled = guest.begin(VIRTIO_BLK_T_IN, 0, &[], 512);
    guest.ring.notify();
    wait_until("the rule has hit", || rules(&server)[0]["hits"] == 1);

    let mut other = Client::connect(&fork(&server, "f"));
    other.write(0, &[1; 512]).unwrap();
    server.run("snapshot", &["a"]).success();
    assert_eq!(guest.ring.used_index(), 0);
    fault(&server, "clear").success();
    guest.finish(stalled).unwrap();
}

#[test]
fn a_stalled_disk_does_not_delay_the_servers_end() {
    let (mut server, mut guest) = with_rule("delay 10m");
    guest.begin(VIRTIO_BLK_T_IN, 0, &[], 512);
    guest.ring.notify();
    wait_until("the rule has hit", || rules(&server)[0]["hits"] == 1);
    assert!(server.stop().success());
}

#[test]
fn rules_are_listed_as_they_can_be_typed_and_cleared_one_by_one() {
    let server = small_server();
    let typed = [
        "error --on read,write --range 1MiB..1048577 --nth 2",
        "delay 1.5ms --on flush --probability 0.5 --seed 7",
        "bandwidth 1.5MiB --on write",
    ];
    let ids = typed.map(|rule| fault(&server, rule).success());
    let list = fault(&server, "").success();
    let listed: Vec<_> = list.lines().skip(1).map(|line| &line[14..]).collect();
    assert_eq!(listed, typed);

    for id in &ids[..2] {
        fault(&server, &format!("clear {id}")).success();
    }
    fault(&server, &format!("clear {}", ids[0])).failure(1, ids[0].trim());
    let rule = json!({
        "effect": {"bytes_per_second": 3 * MIB / 2}, "on": ["write"], "range": null, "when": "always",
    });
    let id: u32 = ids[2].trim().parse().unwrap();
    assert_eq!(rules(&server), json!([{"id": id, "rule": rule, "hits": 0}]));
}

#[test]
fn a_rule_that_could_never_act_is_refused() {
    let server = small_server();
    for (rule, words) in [
        ("flip --on write", "only a read"),
        ("error --on flush --range 0..1M", "a flush has no --range"),
        ("error --range 2M..1M", "empty"),
        ("error --probability 5", "from 0 to 1"),
        ("error --nth 1 --probability 1", "--nth"),
        ("delay 10", "10ms"),
        ("iops 0", "0"),
    ] {
        fault(&server, rule).failure(2, words);
    }
    fault(&server, "error --range 1G..2G").failure(1, "range");
    assert_eq!(rules(&server), json!([]));
}
