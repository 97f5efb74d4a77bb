//! Two front ends on one disk: only one is served, and a migration hands the disk over.

use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use vhost::vhost_user::message::FrontendReq;
use virtio_bindings::virtio_blk::*;

use crate::dirty_log::Log;
use crate::small_server;
use crate::support::*;

const WAITING: &str = "requests wait until that one leaves";

/// Offers a write of `byte` to the first sector, and returns once the back end has held it back.
fn write_in_vain(server: &Server, client: &mut Client, byte: u8) -> Pending {
    let pending = client.begin(VIRTIO_BLK_T_OUT, 0, &[byte; 512], 0);
    client.ring.notify();
    server.wait_for_log(WAITING);
    assert_not_served(client);
    pending
}

#[track_caller]
pub fn assert_not_served(client: &mut Client) {
    // The answer comes after any batch that was under way.
    let features = client.connection.features;
    client.connection.set_features(features).unwrap();
    assert!(client.ring.pop().is_none());
}

/// Leaves `source` as QEMU does at the end of a migration: connected, logging and stopped.
fn migrate_away(source: &mut Client) {
    Log::start(source, GIB);
    source.stop_rings().unwrap();
}

#[test]
fn a_second_vm_is_served_when_the_first_has_left() {
    let server = small_server(&[]);
    let mut first = server.connect();
    let mut second = server.connect();
    let pending = write_in_vain(&server, &mut second, 2);
    assert_same(&first.read(0, 512).unwrap(), &[0; 512]);
    drop(first);
    second.finish(pending).unwrap();
    assert_same(&second.read(0, 512).unwrap(), &[2; 512]);
}

#[test]
fn a_vm_keeps_the_disk_before_it_has_a_driver_when_paused_and_while_it_is_being_saved() {
    let situations: [fn(&mut Client); 3] = [
        |_| {},
        |first| {
            first.start_rings().unwrap();
            first.flush().unwrap();
            first.stop_rings().unwrap();
        },
        |first| {
            first.start_rings().unwrap();
            first.flush().unwrap();
            Log::start(first, GIB);
        },
    ];
    for arrange in situations {
        let server = small_server(&[]);
        let mut first = Client::prepare(server.socket(), ClientOptions::default());
        arrange(&mut first);
        let mut second = server.connect();
        write_in_vain(&server, &mut second, 2);
        first.start_rings().unwrap();
        assert_same(&first.read(0, 512).unwrap(), &[0; 512]);
    }
}

#[test]
fn a_migration_hands_the_disk_over_while_the_source_stays_connected() {
    let server = small_server(&["--threads", "2"]);
    let options = ClientOptions::default().queues(2);
    let mut source = Client::connect_with(server.socket(), options);
    let mut destination = Client::prepare(server.socket(), options);
    source.write(0, &[1; 512]).unwrap();
    migrate_away(&mut source);
    destination.start_rings().unwrap();
    for queue in destination.queues.iter_mut().rev() {
        assert_same(&queue.read(0, 512).unwrap(), &[1; 512]);
    }

    // A source that is resumed by mistake cannot write behind the destination's back.
    source.start_rings().unwrap();
    write_in_vain(&server, &mut source, 2);
    drop(source);
    server.wait_for_log("the front end left");
    assert_same(&destination.read(0, 512).unwrap(), &[1; 512]);
    assert_eq!(server.stat()["attached"], true);
}

#[test]
fn a_source_goes_on_after_a_migration_that_failed() {
    let server = small_server(&[]);
    let mut source = server.connect();
    let _destination = Client::prepare(server.socket(), ClientOptions::default());
    source.write(0, &[1; 512]).unwrap();
    migrate_away(&mut source);
    source.start_rings().unwrap();
    assert_same(&source.read(0, 512).unwrap(), &[1; 512]);
}

#[test]
fn a_vm_that_was_already_waiting_is_not_taken_for_a_destination() {
    let server = small_server(&[]);
    let mut saved = server.connect();
    let mut stranger = server.connect();
    write_in_vain(&server, &mut stranger, 2);
    migrate_away(&mut saved);
    stranger.stop_rings().unwrap();
    stranger.start_rings().unwrap();
    assert_not_served(&mut stranger);
    saved.start_rings().unwrap();
    assert_same(&saved.read(0, 512).unwrap(), &[0; 512]);
}

#[test]
fn a_guest_that_turned_the_write_cache_off_still_loses_nothing_after_a_migration() {
    let server = small_server(&["--volatile-cache"]);
    let mut source = server.connect();
    source.set_writeback(false);
    migrate_away(&mut source);
    let mut destination = server.connect();
    destination.write(0, &[1; 512]).unwrap();
    server.run("power-cut", &["--keep=none"]).success();
    server.run("power-on", &[]).success();
    assert_same(&destination.read(0, 512).unwrap(), &[1; 512]);
}

#[test]
fn a_vm_that_waits_switches_the_power_on_only_with_its_turn() {
    let server = small_server(&[]);
    let mut first = server.connect();
    server.run("power-cut", &[]).success();
    let mut second = server.connect();
    assert_eq!(first.read(0, 512), Err(Failure::IoError));
    drop(first);
    second.read(0, 512).unwrap();
}

#[test]
fn a_third_front_end_is_accepted_when_there_is_room() {
    let server = small_server(&[]);
    let (first, second) = (server.connect(), server.connect());
    let mut third = UnixStream::connect(server.socket()).unwrap();
    let question = [FrontendReq::GET_FEATURES.into(), 1u32, 0].map(u32::to_le_bytes);
    third.write_all(question.as_flattened()).unwrap();
    let mut await_answer = |patience| {
        third.set_read_timeout(Some(patience)).unwrap();
        third.read_exact(&mut [0; 20]).map_err(|error| error.kind())
    };
    let moment = Duration::from_millis(300);
    assert_eq!(await_answer(moment), Err(ErrorKind::WouldBlock));
    drop(second);
    assert_eq!(await_answer(PATIENCE), Ok(()));
    // The first hangs up, and the third goes on with its rings.
    let mut client = first;
    client.connection = Connection::over(third, client.connection.features).unwrap();
    client.start_rings().unwrap();
    client.flush().unwrap();
}

#[test]
fn any_number_of_vms_share_a_read_only_disk() {
    let (folder, contents) = (tempfile::tempdir().unwrap(), pattern(1, 4096));
    std::fs::write(folder.path().join("image"), &contents).unwrap();
    let server = Server::start_in(folder, &["--image", "image", "--read-only"]);
    let mut clients: Vec<_> = (0..40).map(|_| server.connect()).collect();
    for _ in 0..2 {
        for client in &mut clients {
            assert_same(&client.read(0, 4096).unwrap(), &contents);
            assert_eq!(client.write(0, &[1; 512]), Err(Failure::IoError));
        }
        clients.remove(0);
    }
    assert!(!server.log().contains(WAITING));

    // A fork is writable, and so has one front end again.
    server.run("fork", &["fork"]).success();
    let [_first, mut second] = [(); 2].map(|()| Client::connect(&server.path("fork")));
    write_in_vain(&server, &mut second, 2);
}
