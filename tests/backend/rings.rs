//! Rings that start, stop, move and reconnect, and when each side wakes the other.

use std::time::Duration;

use vhost::VhostBackend;
use vhost::vhost_user::VhostUserFrontend;
use virtio_bindings::virtio_blk::*;
use virtio_bindings::virtio_ring::{VIRTIO_RING_F_EVENT_IDX, VRING_AVAIL_F_NO_INTERRUPT};

use crate::support::*;
use crate::{Patient, small_server};

fn with_and_without_event_index() -> [ClientOptions; 2] {
    [
        ClientOptions::default(),
        ClientOptions::default().without(VIRTIO_RING_F_EVENT_IDX),
    ]
}

/// Offers eight writes, of `fill` to the first eight sectors, with no kick.
fn begin_writes(queue: &mut Queue, fill: u8) -> Vec<Pending> {
    (0..8)
        .map(|sector| queue.begin(VIRTIO_BLK_T_OUT, sector, &[fill; 512], 0))
        .collect()
}

/// Collects `begin_writes`. Had any completed twice, the read would find that in its place.
fn finish_writes(queue: &mut Queue, writes: Vec<Pending>, fill: u8) {
    for write in writes {
        queue.finish(write).unwrap();
    }
    assert_same(&queue.read(0, 4096).unwrap(), &[fill; 4096]);
    assert_eq!(queue.ring.used_index(), queue.ring.available_index());
}

#[test]
fn the_indexes_wrap_around() {
    let server = small_server(&[]);
    for options in with_and_without_event_index() {
        let mut client = Client::prepare(server.socket(), options);
        client.ring.reset_to(u16::MAX - 12);
        client.start_rings().unwrap();
        for fill in 1..4 {
            let writes = begin_writes(&mut client, fill);
            client.ring.notify();
            finish_writes(&mut client, writes, fill);
        }
    }
}

/// The pauses sweep across the moment when the worker stops polling and asks for kicks again.
#[test]
fn no_wake_up_is_lost_at_the_end_of_the_poll_window() {
    for poll in ["0", "50us"] {
        let server = small_server(&["--poll", poll]);
        for options in with_and_without_event_index() {
            let mut client = Client::connect_with(server.socket(), options);
            for pause in 0..1000 {
                client.flush().unwrap();
                std::thread::sleep(Duration::from_nanos(pause * 100));
            }
        }
    }
}

#[test]
fn a_driver_that_wants_no_interrupt_gets_none() {
    let server = small_server(&[]);
    for options in with_and_without_event_index() {
        let mut client = Client::connect_with(server.socket(), options);
        // The back end may interrupt as the ring starts and at its first completion.
        client.flush().unwrap();
        client.flush().unwrap();
        client
            .connection
            .send(|frontend| frontend.set_vring_enable(0, true))
            .unwrap();
        let ring = &client.ring;
        match ring.event_index {
            true => ring.memory.store(ring.used_event(), 1000),
            false => ring
                .memory
                .store(ring.available, VRING_AVAIL_F_NO_INTERRUPT as u16),
        }
        let mut interrupts_after_a_flush = || {
            client.begin(VIRTIO_BLK_T_FLUSH, 0, &[], 0);
            client.ring.notify();
            wait_until("the flush completes", || client.ring.pop().is_some());
            client.ring.call.read().unwrap_or(0)
        };
        // This one collects an interrupt that was already on its way.
        interrupts_after_a_flush();
        assert_eq!((0..20).map(|_| interrupts_after_a_flush()).sum::<u64>(), 0);
    }
}

#[test]
fn a_call_descriptor_that_comes_late_is_signalled() {
    let server = small_server(&[]);
    let mut client = Client::prepare(server.socket(), ClientOptions::default());
    let (connection, queue) = (&mut client.connection, &mut client.queues[0]);
    connection.set_memory(&client.memory).unwrap();
    connection.describe_ring(0, &mut queue.ring, 0).unwrap();
    connection
        .send(|frontend| frontend.set_vring_kick(0, &queue.ring.kick))
        .unwrap();
    connection
        .send(|frontend| frontend.set_vring_enable(0, true))
        .unwrap();
    queue.begin(VIRTIO_BLK_T_FLUSH, 0, &[], 0);
    queue.ring.kick.write(1).unwrap();
    wait_until("the flush completes", || queue.ring.used_index() == 1);

    connection
        .send(|frontend| frontend.set_vring_call(0, &queue.ring.call))
        .unwrap();
    queue.ring.wait_for_interrupt().unwrap();
}

#[test]
fn a_ring_that_is_cleared_after_its_address_is_sent_starts_at_slot_0() {
    let server = small_server(&[]);
    let mut client = server.connect();
    for _ in 0..5 {
        client.flush().unwrap();
    }
    assert_eq!(client.connection.stop_ring(0).unwrap(), 5);

    // The kernel takes over from the firmware, with a ring in memory that holds old bytes.
    let mut ring = Ring::new(&client.memory, Ring::SPACE / 2, 256, true);
    ring.reset_to(77);
    client.connection.describe_ring(0, &mut ring, 0).unwrap();
    ring.reset_to(0);
    client.connection.run_ring(0, &ring).unwrap();
    client.ring = ring;

    let read = client.begin(VIRTIO_BLK_T_IN, 0, &[], 512);
    client.ring.notify();
    client.finish(read).unwrap();
    assert_eq!(client.ring.used_index(), 1);
    assert_eq!(
        client.ring.used_entry(0),
        Used {
            head: read.head,
            len: 513
        }
    );
}

#[test]
fn stopping_and_resuming_under_load_loses_nothing() {
    let server = small_server(&[]);
    let mut client = server.connect();
    for fill in 1..=20 {
        let writes = begin_writes(&mut client, fill);
        client.ring.notify();
        let base = client.connection.stop_ring(0).unwrap();
        assert_eq!(
            base,
            client.ring.used_index(),
            "the ring stopped with requests in flight"
        );
        client.start_rings().unwrap();
        finish_writes(&mut client, writes, fill);
    }
}

#[test]
fn a_stopped_ring_is_left_alone() {
    let server = small_server(&["--poll", "always"]);
    let mut client = Client::connect_with(server.socket(), ClientOptions::default().queues(2));
    client.flush().unwrap();
    client.connection.stop_ring(0).unwrap();
    begin_writes(&mut client, 1);
    client.ring.kick.write(1).unwrap();
    for _ in 0..20 {
        assert_same(&client.queues[1].read(0, 4096).unwrap(), &[0; 4096]);
    }
    assert_eq!(client.ring.used_index(), 1);
}

#[test]
fn a_device_reset_keeps_the_data_and_starts_afresh() {
    let patient = Patient::new();
    let mut client = patient.server.connect();
    for _ in 0..20 {
        assert_same(&client.read(0, 4096).unwrap(), &patient.contents[..4096]);
        client
            .connection
            .send(|frontend| frontend.reset_device())
            .unwrap();
        client.ring.reset_to(0);
        let features = client.connection.features;
        client.connection.set_features(features).unwrap();
        client.start_rings().unwrap();
    }
}

/// QEMU gives the used index as the base after a crash; other front ends give the available one.
#[test]
fn requests_pending_at_a_reconnect_complete_once_without_a_kick() {
    let server = small_server(&[]);
    for (fill, base) in (1..).zip([Ring::used_index, Ring::available_index]) {
        let mut client = server.connect();
        for _ in 0..3 {
            client.flush().unwrap();
        }
        client.stop_rings().unwrap();
        let writes = begin_writes(&mut client, fill);

        client.connection.hang_up();
        client.connection = Connection::open(server.socket(), client.connection.features).unwrap();
        client.connection.set_memory(&client.memory).unwrap();
        let ring = &mut client.queues[0].ring;
        let base = base(ring);
        client.connection.start_ring(0, ring, base).unwrap();
        finish_writes(&mut client, writes, fill);
    }
}

#[test]
fn a_hundred_connections_leak_nothing_and_keep_the_data() {
    let server = small_server(&[]);
    let options = ClientOptions::default().queues(2);
    let attach = |round: u8| {
        let mut client = Client::connect_with(server.socket(), options);
        assert_same(&client.read(0, 512).unwrap(), &[round; 512]);
        client.queues[1].write(0, &[round + 1; 512]).unwrap();
        client
    };
    drop(attach(0));
    let client = attach(1);
    let early = server.resources();
    drop(client);
    for round in 2..100 {
        drop(attach(round));
    }

    let _client = attach(100);
    wait_until(&format!("the server is back at {early:?}"), || {
        server.resources().at_most(early)
    });
}

#[test]
fn an_idle_back_end_never_runs() {
    let server = small_server(&[]);
    let mut client = server.connect();
    client.write(0, &[1; 4096]).unwrap();
    client.discard(0, PAGE).unwrap();
    wait_until("a whole second passes with no CPU time at all", || {
        let before = server.cpu_time();
        std::thread::sleep(Duration::from_secs(1));
        server.cpu_time() == before
    });
}
