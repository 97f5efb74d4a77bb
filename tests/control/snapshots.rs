//! `snapshot`, `rollback` and `remove S NAME`.

use serde_json::json;

use crate::support::{Client, ClientOptions, MIB, assert_same, pattern, under_load, wait_until};
use crate::{memory_used, small_server};

#[test]
fn a_rollback_undoes_writes_and_discards_again_and_again() {
    let server = small_server();
    let data = pattern(1, 3 * MIB as usize);
    server.connect().write(0, &data).unwrap();
    server.run("snapshot", &["clean"]).success();
    for round in 0..2 {
        let mut guest = server.connect();
        guest.write(512, &pattern(round, 9216)).unwrap();
        guest.discard(MIB, MIB).unwrap();
        guest.write(8 * MIB, &[1; 512]).unwrap();
        drop(guest);
        server.run("rollback", &["clean"]).success();
        let mut guest = server.connect();
        assert_same(&guest.read(0, data.len()).unwrap(), &data);
        assert_same(&guest.read(8 * MIB, 512).unwrap(), &[0; 512]);
    }
}

#[test]
fn a_rollback_needs_a_paused_guest_or_force() {
    let server = small_server();
    server.run("snapshot", &["empty"]).success();
    let mut guest = server.connect();
    guest.write(0, &[1; 512]).unwrap();
    server
        .run("rollback", &["empty"])
        .failure(1, "a guest is running");
    assert_same(&guest.read(0, 512).unwrap(), &[1; 512]);
    server.run("rollback", &["empty", "--force"]).success();
    assert_same(&guest.read(0, 512).unwrap(), &[0; 512]);

    guest.write(0, &[2; 512]).unwrap();
    guest.stop_rings().unwrap();
    server.run("rollback", &["empty"]).success();
    guest.start_rings().unwrap();
    assert_same(&guest.read(0, 512).unwrap(), &[0; 512]);
}

#[test]
fn names_stay_text_and_mistakes_are_named() {
    let server = small_server();
    let names = ["before \"x\" \\ é", "../../a b", "-1"];
    for name in names {
        server.run("snapshot", &["--", name]).success();
    }
    assert_eq!(server.stat()["snapshots"], json!(names));
    server.run("snapshot", &["../../a b"]).failure(1, "already");
    server.run("snapshot", &[""]).failure(1, "name");
    server
        .run("snapshot", &[&"n".repeat(5000)])
        .failure(1, "name");
    server
        .run("snapshot", &[&"n".repeat(100_000)])
        .failure(1, "longer than");
    for verb in ["rollback", "remove"] {
        server.run(verb, &["typo"]).failure(1, "typo");
    }
    server.run("remove", &["../../a b"]).success();
    assert_eq!(server.stat()["snapshots"], json!([names[0], names[2]]));
}

#[test]
fn removing_a_snapshot_frees_what_only_it_held() {
    let server = small_server();
    let mut guest = server.connect();
    guest.write(0, &pattern(1, 4 * MIB as usize)).unwrap();
    server.run("snapshot", &["a"]).success();
    assert!(memory_used(&server) < 5 * MIB);
    let newer = pattern(2, 4 * MIB as usize);
    guest.write(0, &newer).unwrap();
    assert!(memory_used(&server) >= 8 * MIB);
    server.run("remove", &["a"]).success();
    wait_until("the memory is back", || memory_used(&server) < 5 * MIB);
    assert_same(&guest.read(0, newer.len()).unwrap(), &newer);
}

/// Two queues take turns to write a rising count, so at any instant the first place is level with
/// the second or one ahead.
#[test]
fn a_snapshot_under_load_is_one_instant_across_queues() {
    const SNAPSHOTS: usize = 20;
    const PLACES: [u64; 2] = [0, 12 * MIB];
    let server = small_server();
    let mut guest = Client::connect_with(server.socket(), ClientOptions::default().queues(2));
    let count_up = |round: u64| {
        for (queue, place) in guest.queues.iter_mut().zip(PLACES) {
            queue
                .write(place, &round.to_le_bytes().repeat(2048))
                .unwrap();
        }
    };
    under_load(count_up, || {
        for name in 0..SNAPSHOTS {
            server.run("snapshot", &[&name.to_string()]).success();
        }
    });
    let counts_in = |name: usize| {
        server
            .run("rollback", &[&name.to_string(), "--force"])
            .success();
        PLACES.map(|place| {
            let bytes = guest.read(place, 16384).unwrap();
            assert_same(&bytes, &bytes[..8].repeat(2048));
            u64::from_le_bytes(bytes[..8].try_into().unwrap())
        })
    };
    let counts: Vec<_> = (0..SNAPSHOTS).map(counts_in).collect();
    assert!(
        counts.iter().all(|&[a, b]| a == b || a == b + 1),
        "{counts:?}"
    );
    assert!(counts[0] < counts[SNAPSHOTS - 1], "there was no load");
}
