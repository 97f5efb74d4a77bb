//! What counts as durable and how the rest tears, asked of `power-cut` and `crash-test` alike.

use std::collections::BTreeSet;
use std::fs;
use std::mem::offset_of;

use virtio_bindings::virtio_blk::*;

use crate::recording::Recording;
use crate::support::{Client, ClientOptions, Pending, Server, wait_until};

const BOTH: [&str; 4] = [
    "--size=1M",
    "--volatile-cache",
    "--record=log",
    "--threads=2",
];

/// The marks promise a `W` on the disk.
const PROMISE_CHECK: &str = r#"[ ! -s "$RADIXBLK_MARKS" ] || grep -q W {}"#;

fn cycle_power(server: &Server, arguments: &[&str]) {
    server.run("power-cut", arguments).success();
    server.run("power-on", &[]).success();
}

fn begin_write(guest: &mut Client, queue: usize) -> Pending {
    guest.queues[queue].begin(VIRTIO_BLK_T_OUT, 0, &[b'W'; 512], 0)
}

fn begin_flush(guest: &mut Client, queue: usize) -> Pending {
    guest.queues[queue].begin(VIRTIO_BLK_T_FLUSH, 0, &[], 0)
}

/// Whether the `W` that `guest` has written to sector 0 is durable. Both tools must agree.
fn is_durable(server: Server, guest: &mut Client) -> bool {
    server.run("mark", &["written"]).success();
    let recording = Recording(server);
    let outcome = recording.test(PROMISE_CHECK, &[]);
    let passed = outcome.code == Some(0);
    assert!(
        passed || outcome.stdout.starts_with("FAILED"),
        "{outcome:?}"
    );
    cycle_power(&recording.0, &["--keep=none"]);
    let survived = guest.read(0, 512).unwrap() == [b'W'; 512];
    assert_eq!(passed, survived, "crash-test and power-cut disagree");
    survived
}

#[test]
fn a_flush_covers_a_write_that_it_waited_for() {
    let server = Server::start(&BOTH);
    let mut guest = Client::connect_with(server.socket(), ClientOptions::default().queues(2));
    guest.write(0, &[b'W'; 512]).unwrap();
    guest.queues[1].flush().unwrap();
    assert!(is_durable(server, &mut guest));
}

#[test]
fn a_flush_that_was_submitted_with_a_write_does_not_cover_it() {
    // With many requests between them, the two fall into different batches.
    for between in [0, 30] {
        let server = Server::start(&BOTH);
        let mut guest = server.connect();
        guest.read(0, 512).unwrap();
        guest.stop_rings().unwrap();
        let mut pending = vec![begin_write(&mut guest, 0)];
        pending.extend((0..between).map(|_| guest.begin(VIRTIO_BLK_T_IN, 8, &[], 512)));
        pending.push(begin_flush(&mut guest, 0));
        guest.start_rings().unwrap();
        guest.ring.notify();
        for request in pending {
            guest.finish(request).unwrap();
        }
        assert!(!is_durable(server, &mut guest), "{between} between");
    }
}

#[test]
fn a_flush_that_waits_on_another_queue_does_not_cover_a_later_write() {
    let server = Server::start(&BOTH);
    let mut guest = Client::connect_with(server.socket(), ClientOptions::default().queues(2));
    server
        .run("fault", &["delay", "1h", "--on=flush"])
        .success();
    let flush = begin_flush(&mut guest, 1);
    guest.queues[1].ring.notify();
    wait_until("the flush is held", || {
        let list = server.run("fault", &["list", "--json"]).success();
        list.replace(' ', "").contains("\"hits\":1")
    });
    guest.write(0, &[b'W'; 512]).unwrap();
    server.run("fault", &["clear"]).success();
    guest.queues[1].finish(flush).unwrap();
    assert!(!is_durable(server, &mut guest));
}

#[test]
fn a_flush_that_failed_covers_nothing() {
    let server = Server::start(&BOTH);
    let mut guest = server.connect();
    server.run("fault", &["error", "--on=flush"]).success();
    guest.write(0, &[b'W'; 512]).unwrap();
    guest.flush().unwrap_err();
    assert!(!is_durable(server, &mut guest));
}

#[test]
fn write_through_requests_do_not_make_an_earlier_write_durable() {
    let server = Server::start(&BOTH);
    let mut guest = server.connect();
    guest.write(0, &[b'W'; 512]).unwrap();
    guest.set_writeback(false);
    guest.write(4096, &[1; 512]).unwrap();
    guest.discard(8192, 4096).unwrap();
    assert!(!is_durable(server, &mut guest));
}

#[test]
fn write_through_outlasts_a_reconnection() {
    let server = Server::start(&BOTH);
    let mut guest = server.connect();
    guest.set_writeback(false);
    guest.reconnect(server.socket()).unwrap();
    assert_eq!(
        guest
            .connection
            .config(offset_of!(virtio_blk_config, wce), 1),
        0
    );
    guest.write(0, &[b'W'; 512]).unwrap();
    assert!(is_durable(server, &mut guest));
}

#[test]
fn a_state_file_keeps_either_mode_over_a_restart() {
    for writeback in [false, true] {
        let mut server = Server::start_on_tmpfs(&[&BOTH[..], &["--state=state"]].concat());
        let mut guest = server.connect();
        guest.set_writeback(writeback);
        guest.read(0, 512).unwrap();
        server.restart();
        guest.reconnect(server.socket()).unwrap();
        guest.write(0, &[b'W'; 512]).unwrap();
        assert_eq!(is_durable(server, &mut guest), !writeback);
    }
}

#[test]
fn after_a_restart_with_no_state_file_nothing_is_lost_until_the_guest_flushes() {
    for flushes in [false, true] {
        let mut server = Server::start(&BOTH);
        let mut guest = server.connect();
        guest.set_writeback(flushes);
        guest.read(0, 512).unwrap();
        server.restart();
        guest.reconnect(server.socket()).unwrap();
        if flushes {
            guest.flush().unwrap();
        }
        guest.write(0, &[b'W'; 512]).unwrap();
        assert_eq!(is_durable(server, &mut guest), !flushes);
    }
}

/// Which of three blocks of 4096 bytes were written. None may be written in part.
fn written_blocks(bytes: &[u8]) -> Vec<bool> {
    let is_written = |block: &[u8]| {
        assert!(
            block.iter().all(|&byte| byte == block[0]),
            "a block is torn"
        );
        block[0] != 0
    };
    bytes[..3 * 4096].chunks(4096).map(is_written).collect()
}

#[test]
fn a_log_tears_between_the_disks_blocks_in_every_way() {
    let recording = Recording::of(&["--size=16K", "--block-size=4096"], |disk, _| {
        disk.write(0, &[1; 3 * 4096]).unwrap();
    });
    recording
        .test("cat {} >>all", &["--states=99", "-j1"])
        .success();
    let all = fs::read(recording.0.path("all")).unwrap();
    let states: Vec<_> = all.chunks(16 << 10).map(written_blocks).collect();
    assert_eq!((states.len(), BTreeSet::from_iter(&states).len()), (8, 8));
}

#[test]
fn a_power_cut_tears_between_the_disks_blocks_in_every_way() {
    let server = Server::start(&["--size=4M", "--block-size=4096", "--volatile-cache"]);
    let mut guest = server.connect();
    let offsets = (0..200).map(|index| index * 3 * 4096);
    for offset in offsets.clone() {
        guest.write(offset, &[1; 3 * 4096]).unwrap();
    }
    cycle_power(&server, &["--keep=random", "--seed=1"]);
    let outcomes = offsets.map(|offset| written_blocks(&guest.read(offset, 3 * 4096).unwrap()));
    assert_eq!(outcomes.collect::<BTreeSet<_>>().len(), 8);
}
