//! A front end that breaks the protocol may lose its connection, but the disk keeps its data and
//! the next front end is served.

use std::io::Write;
use std::os::unix::net::UnixStream;

use vhost::vhost_user::message::FrontendReq;
use vhost::{VhostBackend, VhostUserMemoryRegionInfo};
use virtio_bindings::virtio_blk::*;

use crate::support::*;
use crate::{Patient, SIZE};

/// The header of a vhost-user message that promises `len` bytes of body.
fn message_header(request: u32, len: u32) -> Vec<u8> {
    [request, 1, len].map(u32::to_le_bytes).concat()
}

#[test]
fn a_memory_file_shorter_than_its_region_is_refused() {
    let patient = Patient::new();
    let mut client = Client::prepare(patient.server.socket(), ClientOptions::default());
    client.memory.file(0).set_len(PAGE).unwrap();
    assert!(client.connection.set_memory(&client.memory).is_err());
    drop(client);
    patient.assert_unharmed();

    let mut client = patient.server.connect();
    let region = VhostUserMemoryRegionInfo {
        mmap_offset: PAGE,
        ..client.memory.add_region(GIB, MIB)
    };
    assert!(client.connection.add_region(&region).is_err());
    drop(client);
    patient.assert_unharmed();
}

#[test]
fn a_memory_file_that_shrinks_under_a_buffer_does_no_harm() {
    for kind in [VIRTIO_BLK_T_IN, VIRTIO_BLK_T_OUT] {
        let patient = Patient::new();
        let mut client = patient.server.connect();
        client.add_region(GIB, MIB);
        client.memory.file(GIB).set_len(0).unwrap();
        let header = client.readable(&header(kind, SIZE / 4 / SECTOR));
        let data = Buffer {
            address: GIB,
            len: 8192,
            writable: kind == VIRTIO_BLK_T_IN,
        };
        let status = client.writable(1);
        assert_ne!(
            client.submit(&[header, data, status]),
            Err(Failure::TimedOut)
        );
        drop(client);
        patient.assert_unharmed();
    }
}

#[test]
fn a_memory_file_that_shrinks_under_the_ring_does_no_harm() {
    let patient = Patient::new();
    let mut client = patient.server.connect();
    client.flush().unwrap();
    let log_before = patient.server.log();
    client.memory.file(0).set_len(0).unwrap();
    client.ring.kick.write(1).unwrap();
    wait_until("the loss is logged", || patient.server.log() != log_before);
    drop(client);
    patient.assert_unharmed();
}

/// Without `share=on`, QEMU leaves the guest's RAM out of the table and starts the rings anyway.
#[test]
fn a_ring_in_memory_that_was_not_shared_is_logged_with_the_missing_option() {
    let patient = Patient::new();
    let mut client = Client::prepare(patient.server.socket(), ClientOptions::default());
    client.connection.set_memory(&Memory::new(MIB)).unwrap();
    assert!(
        client
            .connection
            .start_ring(0, &mut client.queues[0].ring, 0)
            .is_err()
    );
    patient.server.wait_for_log("share=on");
    drop(client);
    patient.assert_unharmed();
}

/// Silent front ends take both places and stay connected: the back end has to give up on them.
#[test]
fn half_a_message_and_then_silence_does_not_keep_the_next_front_end_out() {
    let whole = [
        message_header(FrontendReq::SET_FEATURES.into(), 8),
        vec![0; 8],
    ]
    .concat();
    std::thread::scope(|scope| {
        for part in [&whole[..5], &whole[..12], &whole[..15]] {
            scope.spawn(move || {
                let patient = Patient::new();
                let _silent = [(); 2].map(|()| {
                    let mut peer = UnixStream::connect(patient.server.socket()).unwrap();
                    peer.write_all(part).unwrap();
                    peer
                });
                patient.server.run("snapshot", &["meanwhile"]).success();
                patient.assert_unharmed();
            });
        }
    });
}

#[test]
fn half_a_message_does_not_delay_sigterm_or_stop_running_rings() {
    let mut patient = Patient::new();
    let mut client = patient.server.connect();
    client.connection.socket().write_all(&[1, 0, 0]).unwrap();
    client.flush().unwrap();
    assert_eq!(patient.server.stop().code(), Some(0));
}

#[test]
fn messages_that_make_no_sense_do_no_harm() {
    let patient = Patient::new();
    for bytes in [
        Vec::new(),
        b"GET / HTTP/1.1\r\n\r\n".to_vec(),
        message_header(9999, 0),
        message_header(FrontendReq::SET_MEM_TABLE.into(), u32::MAX),
        [
            message_header(FrontendReq::SET_VRING_KICK.into(), 8),
            vec![0; 8],
        ]
        .concat(),
        [
            message_header(FrontendReq::GET_VRING_BASE.into(), 8),
            vec![0xff; 8],
        ]
        .concat(),
    ] {
        UnixStream::connect(patient.server.socket())
            .unwrap()
            .write_all(&bytes)
            .unwrap();
        patient.assert_unharmed();
    }
}

#[test]
fn a_ring_of_an_impossible_size_or_place_does_no_harm() {
    let damages: [fn(&mut Ring); 5] = [
        |ring| ring.size = 0,
        |ring| ring.size = 100,
        |ring| ring.used += 1,
        |ring| ring.used = Queue::SPACE - 8,
        |ring| ring.descriptors = Queue::SPACE - 16,
    ];
    let patient = Patient::new();
    for damage in damages {
        let mut client = Client::prepare(patient.server.socket(), ClientOptions::default());
        for _ in 0..4 {
            _ = client.begin(VIRTIO_BLK_T_FLUSH, 0, &[], 0);
        }
        damage(&mut client.ring);
        client.connection.set_memory(&client.memory).unwrap();
        // It may refuse the ring now, or when it first looks at it.
        let _ = client
            .connection
            .start_ring(0, &mut client.queues[0].ring, 0);
        client.ring.kick.write(1).unwrap();
        let _ = client
            .connection
            .send(|frontend| frontend.get_vring_base(0));
        drop(client);
        patient.assert_unharmed();
    }
}

#[test]
fn a_front_end_that_vanishes_with_requests_in_flight_does_no_harm() {
    let patient = Patient::new();
    for _ in 0..10 {
        let mut client = patient.server.connect();
        for _ in 0..32 {
            _ = client.begin(VIRTIO_BLK_T_IN, 0, &[], 65536);
        }
        client.ring.notify();
    }
    patient.assert_unharmed();
}
