//! `--volatile-cache`, `power-cut`, `power-on`, and `mark`.

use std::collections::BTreeSet;

use crate::support::{Client, ClientOptions, Failure, MIB, Server, assert_same, pattern};
use crate::{fork, memory_used, run_on, small_server};

fn volatile_server() -> Server {
    Server::start(&["--size=16M", "--volatile-cache"])
}

/// Cuts the power, restores it, and returns the report.
fn cycle(server: &Server, arguments: &[&str]) -> String {
    let report = server.run("power-cut", arguments).success();
    server.run("power-on", &[]).success();
    report
}

#[test]
fn a_flush_on_any_queue_saves_what_came_before_and_nothing_after() {
    let server = volatile_server();
    let mut guest = Client::connect_with(server.socket(), ClientOptions::default().queues(2));
    let mut safe = pattern(1, 65536);
    guest.write(0, &safe).unwrap();
    guest.discard(0, 4096).unwrap();
    safe[..4096].fill(0);
    guest.queues[1].flush().unwrap();

    guest.write(512, &[1; 8192]).unwrap();
    guest.queues[1].discard(16384, 8192).unwrap();
    guest.write_zeroes(32768, 1024, false).unwrap();
    assert_same(&guest.read(512, 8192).unwrap(), &[1; 8192]);
    assert_eq!(
        cycle(&server, &[]),
        "unflushed writes: 0 kept, 3 lost, 0 torn\n"
    );
    assert_same(&guest.read(0, safe.len()).unwrap(), &safe);
}

#[test]
fn what_a_cut_keeps_is_safe_from_the_next() {
    let server = volatile_server();
    let mut guest = server.connect();
    guest.write(0, &[1; 512]).unwrap();
    assert!(cycle(&server, &["--keep=all"]).contains("1 kept, 0 lost"));
    cycle(&server, &["--keep=none"]);
    assert_same(&guest.read(0, 512).unwrap(), &[1; 512]);
}

/// Makes 32 writes of 16 sectors and cuts the power. Returns the report, and how many sectors of
/// each write survived.
fn random_cut(arguments: &[&str]) -> (String, Vec<usize>) {
    let server = volatile_server();
    let mut guest = server.connect();
    for index in 0..32 {
        guest.write(index * 8192, &[1; 8192]).unwrap();
    }
    let report = cycle(&server, arguments);
    let bytes = guest.read(0, 32 * 8192).unwrap();
    assert!(
        bytes
            .chunks(512)
            .all(|sector| sector == [0; 512] || sector == [1; 512])
    );
    let survivors = |write: &[u8]| write.chunks(512).filter(|sector| sector[0] == 1).count();
    (report, bytes.chunks(8192).map(survivors).collect())
}

#[test]
fn a_random_cut_keeps_loses_and_tears_as_it_reports() {
    let (report, survivors) = random_cut(&["--keep=random", "--seed=1"]);
    let count = |sectors| survivors.iter().filter(|&&found| found == sectors).count();
    let (kept, lost) = (count(16), count(0));
    let torn = 32 - kept - lost;
    assert!(kept > 0 && lost > 0 && torn > 0, "{survivors:?}");
    assert!(
        report.contains(&format!("{kept} kept, {lost} lost, {torn} torn")),
        "{report}"
    );
    assert_ne!(random_cut(&["--seed=2"]).1, survivors);
}

#[test]
fn the_printed_seed_repeats_a_cut() {
    let first = random_cut(&["--keep=random"]);
    let seed = first
        .0
        .split_once("--seed ")
        .unwrap()
        .1
        .trim_end_matches(")\n");
    assert_eq!(random_cut(&["--keep=random", "--seed", seed]), first);
}

#[test]
fn a_write_through_disk_loses_nothing() {
    for (server, writeback) in [(small_server(), true), (volatile_server(), false)] {
        let mut guest = server.connect();
        guest.set_writeback(writeback);
        guest.write(0, &[1; 512]).unwrap();
        cycle(&server, &["--keep=none"]);
        assert_same(&guest.read(0, 512).unwrap(), &[1; 512]);
    }
}

#[test]
fn without_power_all_fails_until_the_next_connection() {
    let server = volatile_server();
    let mut guest = server.connect();
    guest.flush().unwrap();
    server.run("power-cut", &[]).success();
    assert_eq!(server.stat()["powered"], false);
    assert_eq!(guest.read(0, 512), Err(Failure::IoError));
    assert_eq!(guest.write(0, &[1; 512]), Err(Failure::IoError));
    assert_eq!(guest.discard(0, 512), Err(Failure::IoError));
    assert_eq!(guest.flush(), Err(Failure::IoError));
    drop(guest);
    assert_same(&server.connect().read(0, 512).unwrap(), &[0; 512]);
}

#[test]
fn a_cut_concerns_one_disk_and_spares_its_snapshots() {
    let server = volatile_server();
    let mut guest = server.connect();
    guest.write(0, &[1; 512]).unwrap();
    server.run("snapshot", &["dirty"]).success();
    let socket = fork(&server, "f");
    let mut other = Client::connect(&socket);
    other.write(512, &[2; 512]).unwrap();
    run_on(&socket, "power-cut", &[]).success();
    assert_same(&guest.read(0, 512).unwrap(), &[1; 512]);
    run_on(&socket, "power-on", &[]).success();
    assert_same(
        &other.read(0, 1024).unwrap(),
        &[[1; 512], [0; 512]].concat(),
    );

    cycle(&server, &[]);
    server.run("rollback", &["dirty", "--force"]).success();
    cycle(&server, &[]);
    assert_same(&guest.read(0, 512).unwrap(), &[1; 512]);
}

#[test]
fn a_guest_that_never_flushes_stays_under_the_cap() {
    let server = Server::start(&["--size=4M", "--volatile-cache", "--max-memory=16M"]);
    let mut guest = server.connect();
    let resident = server.resident_anonymous();
    for round in 0..32 {
        guest.write(0, &vec![round; 4 * MIB as usize]).unwrap();
    }
    assert!(memory_used(&server) <= 16 * MIB);
    assert!(server.resident_anonymous() < resident + 32 * MIB);
    cycle(&server, &[]);
    let values: BTreeSet<_> = guest
        .read(0, 4 * MIB as usize)
        .unwrap()
        .into_iter()
        .collect();
    assert!(
        values.len() <= 2,
        "the oldest writes became durable first: {values:?}"
    );
}

#[test]
fn a_mark_goes_to_the_log_and_needs_one() {
    small_server().run("mark", &["a"]).failure(1, "--record");
    let server = Server::start(&["--size=1M", "--record=log"]);
    server.run("mark", &["--odd \"text\""]).success();
    let log = std::fs::read(server.path("log")).unwrap();
    assert!(String::from_utf8_lossy(&log).contains("--odd \"text\""));
}

#[test]
fn a_cut_that_could_lose_nothing_says_why() {
    let plain = crate::small_server().run("power-cut", &[]);
    plain.failure(0, "without --volatile-cache");
    assert_eq!(volatile_server().run("power-cut", &[]).stderr, "");
}
