//! What the device offers, and that each option changes what the guest sees.

use std::mem::offset_of;
use std::thread;

use vhost::vhost_user::{VhostUserFrontend, VhostUserProtocolFeatures as Protocol};
use virtio_bindings::virtio_blk::*;
use virtio_bindings::virtio_config::VIRTIO_F_RING_PACKED;

use crate::support::*;
use crate::{SIZE, small_server};

/// Reads the named field of the configuration space.
macro_rules! config {
    ($client:expr, $field:ident) => {{
        let len = size_of_val(&{ virtio_blk_config::default().$field });
        $client
            .connection
            .config(offset_of!(virtio_blk_config, $field), len)
    }};
}

#[test]
fn it_offers_what_it_implements_and_no_more() {
    let server = small_server(&[]);
    let mut connection = Connection::open(server.socket(), 0).unwrap();
    let expected = ClientOptions::default()
        .without(VIRTIO_BLK_F_RO)
        .without(VIRTIO_BLK_F_SIZE_MAX);
    assert_eq!(
        expected.features & !connection.offered,
        0,
        "a feature is missing"
    );
    assert_eq!(
        connection.offered & (1 << VIRTIO_BLK_F_RO | 1 << VIRTIO_F_RING_PACKED),
        0
    );

    let protocol = connection
        .send(|frontend| frontend.get_protocol_features())
        .unwrap();
    assert!(protocol.contains(Protocol::MQ | Protocol::REPLY_ACK | Protocol::CONFIG));
    assert!(protocol.contains(Protocol::CONFIGURE_MEM_SLOTS | Protocol::RESET_DEVICE));
    assert!(!protocol.intersects(Protocol::INFLIGHT_SHMFD | Protocol::STATUS));
}

#[test]
fn the_topology_points_the_guest_at_whole_pages() {
    let server = small_server(&[]);
    let mut client = server.connect();
    assert_eq!(client.size(), SIZE);
    assert_eq!(config!(client, blk_size), 512);
    assert_eq!(512 << config!(client, physical_block_exp), PAGE);
    assert_eq!(512 * config!(client, min_io_size), PAGE);
    assert_eq!(config!(client, alignment_offset), 0);
    assert_eq!(config!(client, write_zeroes_may_unmap), 1);
}

#[test]
fn as_many_ranges_as_it_advertises_are_served() {
    let server = small_server(&[]);
    let mut client = server.connect();
    for (kind, most) in [
        (VIRTIO_BLK_T_DISCARD, config!(client, max_discard_seg)),
        (
            VIRTIO_BLK_T_WRITE_ZEROES,
            config!(client, max_write_zeroes_seg),
        ),
        (
            VIRTIO_BLK_T_SECURE_ERASE,
            config!(client, max_secure_erase_seg),
        ),
    ] {
        assert!(most > 1);
        let len = (most * 2 * SECTOR) as usize;
        client.write(0, &vec![1; len]).unwrap();
        let ranges: Vec<u8> = (0..most)
            .flat_map(|at| range(at * 2 * SECTOR, SECTOR, 0))
            .collect();
        client.request(kind, 0, &ranges, 0).unwrap();
        let expected = [[0; 512], [1; 512]].concat().repeat(most as usize);
        assert_same(&client.read(0, len).unwrap(), &expected);
    }
}

#[test]
fn with_large_blocks_sectors_still_count_512_bytes() {
    let server = small_server(&["--block-size", "4096"]);
    let mut client = server.connect();
    assert_eq!(config!(client, blk_size), 4096);
    assert_eq!(config!(client, physical_block_exp), 0);
    assert_eq!(config!(client, capacity), SIZE / 512);

    let data = pattern(1, 4096);
    client.request(VIRTIO_BLK_T_OUT, 8, &data, 0).unwrap();
    assert_same(
        &client.read(0, 8192).unwrap(),
        &[&[0; 4096][..], &data].concat(),
    );
    client
        .request(VIRTIO_BLK_T_OUT, SIZE / 512 - 8, &data, 0)
        .unwrap();
}

#[test]
fn a_read_only_disk_refuses_every_change() {
    let folder = tempfile::tempdir().unwrap();
    let data = pattern(1, 8192);
    std::fs::write(folder.path().join("image"), &data).unwrap();
    let server = Server::start_in(folder, &["--image", "image", "--read-only"]);
    assert_ne!(
        server.connect().connection.offered & 1 << VIRTIO_BLK_F_RO,
        0
    );

    // A guest that declines the feature is bound by it all the same.
    let options = ClientOptions::default().without(VIRTIO_BLK_F_RO);
    let mut client = Client::connect_with(server.socket(), options);
    assert_eq!(client.write(0, &[1; 512]), Err(Failure::IoError));
    for kind in [
        VIRTIO_BLK_T_DISCARD,
        VIRTIO_BLK_T_WRITE_ZEROES,
        VIRTIO_BLK_T_SECURE_ERASE,
    ] {
        assert_eq!(
            client.request(kind, 0, &range(0, PAGE, 0), 0),
            Err(Failure::IoError)
        );
    }
    client.flush().unwrap();
    assert_same(&client.read(0, data.len()).unwrap(), &data);
}

#[test]
fn the_guest_can_switch_the_write_cache_off_and_on() {
    let server = small_server(&["--volatile-cache"]);
    let mut client = server.connect();
    assert_eq!(config!(client, wce), 1);
    client.set_writeback(false);
    assert_eq!(config!(client, wce), 0);
    client.write(0, &[1; 512]).unwrap();
    client.set_writeback(true);
    assert_eq!(config!(client, wce), 1);
    client.write(512, &[2; 512]).unwrap();

    server.run("power-cut", &["--keep", "none"]).success();
    server.run("power-on", &[]).success();
    assert_same(
        &client.read(0, 1024).unwrap(),
        &[[1; 512], [0; 512]].concat(),
    );
}

#[test]
fn the_rest_of_the_configuration_cannot_be_written() {
    let server = small_server(&[]);
    // Refusing the message and ignoring it are both right.
    let _ = server.connect().connection.set_config(0, &[0xff; 8]);
    assert_eq!(server.connect().size(), SIZE);
}

#[test]
fn every_queue_is_served_however_they_are_spread_over_threads() {
    for (threads, poll) in [("1", "50us"), ("2", "0"), ("3", "50us"), ("1", "always")] {
        let server = small_server(&["--num-queues", "4", "--threads", threads, "--poll", poll]);
        let mut client = Client::connect_with(server.socket(), ClientOptions::default().queues(4));
        assert_eq!(config!(client, num_queues), 4);
        let data = pattern(1, 4 * 65536);
        thread::scope(|scope| {
            for (index, queue) in client.queues.iter_mut().enumerate() {
                let pages = data.chunks(4096).enumerate().skip(index).step_by(4);
                scope.spawn(move || {
                    pages.for_each(|(page, bytes)| queue.write(page as u64 * PAGE, bytes).unwrap())
                });
            }
        });
        assert_same(&client.read(0, data.len()).unwrap(), &data);
    }
}

#[test]
fn only_the_first_of_four_queues_is_started_as_firmware_does() {
    let server = small_server(&["--num-queues", "4"]);
    let mut client = server.connect();
    client.write(0, &[1; 512]).unwrap();
    assert_same(&client.read(0, 512).unwrap(), &[1; 512]);
}

#[test]
fn a_queue_for_each_of_many_cpus_needs_no_option_and_no_thread_each() {
    const QUEUES: usize = 32;
    let server = small_server(&[]);
    let mut client = server.connect();
    assert!(
        client
            .connection
            .send(|frontend| frontend.get_queue_num())
            .unwrap()
            >= QUEUES as u64
    );
    drop(client);

    let mut client = Client::connect_with(server.socket(), ClientOptions::default().queues(QUEUES));
    for queue in &mut client.queues {
        queue.flush().unwrap();
    }
    assert!(
        server.resources().threads < QUEUES / 2,
        "{:?}",
        server.resources()
    );
}

#[test]
fn sigterm_under_load_ends_the_server_and_removes_its_sockets() {
    for poll in ["50us", "always"] {
        let mut server = small_server(&["--poll", poll]);
        let mut client = server.connect();
        client.flush().unwrap();
        thread::scope(|scope| {
            scope.spawn(|| while client.write(0, &[1; 4096]).is_ok() {});
            assert_eq!(server.stop().code(), Some(0));
        });
        wait_until("the sockets are gone", || {
            !server.socket().exists() && !server.control_socket().exists()
        });
    }
}
