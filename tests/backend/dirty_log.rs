//! Dirty-page logging: during a migration, the back end must report each guest page that it writes.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use vhost::vhost_user::message::VhostUserVirtioFeatures;
use vhost::{VhostBackend, VhostUserDirtyLogRegion};
use virtio_bindings::virtio_blk::*;

use crate::Patient;
use crate::support::*;

const LOG_ALL: u64 = VhostUserVirtioFeatures::LOG_ALL.bits();

/// The bitmap that the front end shares: one bit for each page of guest memory.
pub struct Log(File);

impl Log {
    /// Shares a log that covers the first `span` bytes of guest memory.
    fn share(client: &mut Client, span: u64) -> vhost::Result<Self> {
        let mmap_size = span / PAGE / 8;
        let file = shared_file(mmap_size);
        let region = VhostUserDirtyLogRegion {
            mmap_size,
            mmap_offset: 0,
            mmap_handle: file.as_raw_fd(),
        };
        client
            .connection
            .send(|frontend| frontend.set_log_base(0, Some(region)))?;
        Ok(Self(file))
    }

    /// Turns logging on under a running ring, with the messages in QEMU's order.
    pub fn start(client: &mut Client, span: u64) -> Self {
        let log = Self::share(client, span).unwrap();
        let features = client.connection.features | LOG_ALL;
        client.connection.set_features(features).unwrap();
        client
            .connection
            .log_ring(0, &client.queues[0].ring)
            .unwrap();
        log
    }

    /// The numbers of the dirty pages. It stops the ring to read and clear them, as QEMU's last
    /// pass does.
    fn take(&self, client: &mut Client) -> BTreeSet<u64> {
        client.stop_rings().unwrap();
        let mut bits = vec![0; self.0.metadata().unwrap().len() as usize];
        self.0.read_exact_at(&mut bits, 0).unwrap();
        self.0.write_all_at(&vec![0; bits.len()], 0).unwrap();
        client.start_rings().unwrap();
        client
            .connection
            .log_ring(0, &client.queues[0].ring)
            .unwrap();
        (0..bits.len() as u64 * 8)
            .filter(|page| bits[*page as usize / 8] >> (page % 8) & 1 == 1)
            .collect()
    }
}

fn pages(address: u64, len: u64) -> BTreeSet<u64> {
    (address / PAGE..=(address + len - 1) / PAGE).collect()
}

/// Where the tests put their data: far from the rings, headers and status bytes.
const DATA: u64 = 4 * MIB + 100;

#[test]
fn a_read_dirties_its_data_its_status_and_the_used_ring_and_no_more() {
    let patient = Patient::new();
    let mut client = patient.server.connect();
    let log = Log::start(&mut client, Queue::SPACE);
    // The first sector holds data and the second is in a hole, which is filled in another way.
    for sector in [0, 4096] {
        let header = client.readable(&header(VIRTIO_BLK_T_IN, sector));
        let data = Buffer {
            address: DATA,
            len: 16384,
            writable: true,
        };
        let status = Buffer {
            address: 5 * MIB,
            len: 1,
            writable: true,
        };
        client.submit(&[header, data, status]).unwrap();
        let mut expected = pages(DATA, 16384);
        expected.extend([status.address / PAGE, client.ring.used / PAGE]);
        assert_eq!(log.take(&mut client), expected);
    }
}

#[test]
fn a_write_does_not_dirty_its_data_but_the_serial_does() {
    let patient = Patient::new();
    let mut client = patient.server.connect();
    let log = Log::start(&mut client, Queue::SPACE);
    client.transfer(VIRTIO_BLK_T_OUT, DATA, 16384).unwrap();
    assert!(log.take(&mut client).is_disjoint(&pages(DATA, 16384)));
    client.transfer(VIRTIO_BLK_T_GET_ID, DATA, 20).unwrap();
    assert!(log.take(&mut client).contains(&(DATA / PAGE)));
}

#[test]
fn every_page_of_a_long_used_ring_is_logged() {
    let patient = Patient::new();
    let options = ClientOptions::default().queue_size(1024);
    let mut client = Client::prepare(patient.server.socket(), options);
    client.ring.reset_to(600);
    client.start_rings().unwrap();
    let log = Log::start(&mut client, Queue::SPACE);
    client.flush().unwrap();
    // The index is on the first page, slot 600 on the second, and the event field on the third.
    let used = pages(client.ring.used, 3 * PAGE);
    assert!(log.take(&mut client).is_superset(&used));
}

#[test]
fn a_region_added_after_the_log_is_logged() {
    let patient = Patient::new();
    let mut client = patient.server.connect();
    let log = Log::start(&mut client, 2 * GIB);
    client.add_region(GIB, MIB);
    client.transfer(VIRTIO_BLK_T_IN, GIB + 512, 8192).unwrap();
    assert!(log.take(&mut client).is_superset(&pages(GIB + 512, 8192)));

    // `take` has sent the whole memory table again, which makes every region a new one.
    client.transfer(VIRTIO_BLK_T_IN, DATA, 8192).unwrap();
    assert!(log.take(&mut client).is_superset(&pages(DATA, 8192)));
}

#[test]
fn a_larger_log_replaces_the_first() {
    let patient = Patient::new();
    let mut client = patient.server.connect();
    let first = Log::start(&mut client, Queue::SPACE);
    client.flush().unwrap();
    let second = Log::share(&mut client, 2 * GIB).unwrap();
    client.transfer(VIRTIO_BLK_T_IN, DATA, 512).unwrap();
    assert!(second.take(&mut client).contains(&(DATA / PAGE)));
    assert!(!first.take(&mut client).contains(&(DATA / PAGE)));
}

#[test]
fn nothing_is_logged_after_a_migration_is_cancelled() {
    let patient = Patient::new();
    let mut client = patient.server.connect();
    let log = Log::start(&mut client, Queue::SPACE);
    let features = client.connection.features & !LOG_ALL;
    client.connection.set_features(features).unwrap();
    client.transfer(VIRTIO_BLK_T_IN, DATA, 512).unwrap();
    assert!(!log.take(&mut client).contains(&(DATA / PAGE)));
}

#[test]
fn a_log_that_is_too_small_or_shrinks_does_no_harm() {
    let patient = Patient::new();
    let mut client = patient.server.connect();
    let _log = Log::start(&mut client, Queue::SPACE);
    // From here on, serving the request and hanging up are both right.
    let region = client.memory.add_region(GIB, MIB);
    let _ = client.connection.add_region(&region);
    let _ = client.transfer(VIRTIO_BLK_T_IN, GIB, 512);
    drop(client);
    patient.assert_unharmed();

    let mut client = patient.server.connect();
    Log::start(&mut client, Queue::SPACE).0.set_len(0).unwrap();
    let _ = client.transfer(VIRTIO_BLK_T_IN, DATA, 512);
    drop(client);
    patient.assert_unharmed();
}
