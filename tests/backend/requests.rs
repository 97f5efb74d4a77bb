//! Each type of request, in the usual framing: what it does, and when it is refused.

use rand_core::{RngCore, SeedableRng};
use rand_pcg::Pcg64;
use virtio_bindings::virtio_blk::*;

use crate::support::*;
use crate::{Patient, SIZE, small_server};

const UNMAP: u32 = VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP;

/// The requests that carry ranges, each with flags that it accepts.
const CLEARING: [(u32, u32); 4] = [
    (VIRTIO_BLK_T_DISCARD, 0),
    (VIRTIO_BLK_T_WRITE_ZEROES, 0),
    (VIRTIO_BLK_T_WRITE_ZEROES, UNMAP),
    (VIRTIO_BLK_T_SECURE_ERASE, 0),
];

#[test]
fn a_new_disk_reads_as_zeros() {
    let server = small_server(&[]);
    let mut client = server.connect();
    assert_same(&client.read(0, 8192).unwrap(), &[0; 8192]);
    assert_same(&client.read(SIZE - SECTOR, 512).unwrap(), &[0; 512]);
}

#[test]
fn a_write_across_pages_changes_only_its_own_sectors() {
    let server = small_server(&[]);
    let mut client = server.connect();
    let data = pattern(1, 9 * 1024);
    client.write(3584, &data).unwrap();
    client.flush().unwrap();
    let expected = [&[0; 3584][..], &data, &[0; 3584]].concat();
    assert_same(&client.read(0, 16384).unwrap(), &expected);
}

#[test]
fn the_serial_comes_back_whole() {
    for serial in ["x", "twenty-bytes-exactly"] {
        let server = small_server(&["--serial", serial]);
        assert_eq!(server.connect().serial().unwrap(), serial);
    }
}

#[test]
fn clearing_ragged_ranges_spares_their_neighbours() {
    let ranges = [
        (512, 512),
        (3584, 1024),
        (12800, 40960),
        (MIB - 1536, 2 * MIB + 2048),
    ];
    let server = small_server(&[]);
    let mut client = server.connect();
    let data = pattern(1, 4 * MIB as usize);
    for (kind, flags) in CLEARING {
        client.write(0, &data).unwrap();
        let payload = ranges
            .map(|(offset, len)| range(offset, len, flags))
            .concat();
        client.request(kind, 0, &payload, 0).unwrap();
        let mut expected = data.clone();
        for (offset, len) in ranges {
            expected[offset as usize..][..len as usize].fill(0);
        }
        assert_same(&client.read(0, data.len()).unwrap(), &expected);
    }
}

#[test]
fn a_transfer_past_the_end_fails_and_writes_nothing() {
    let server = small_server(&[]);
    let mut client = server.connect();
    let last = SIZE / SECTOR - 1;
    // The third wraps to byte 0 when it is multiplied by 512; the last two wrap at their ends.
    for sector in [last, last + 1, 1 << 55, (1 << 55) - 1, u64::MAX] {
        let write = client.request(VIRTIO_BLK_T_OUT, sector, &[1; 1024], 0);
        assert_eq!(write, Err(Failure::IoError), "sector {sector}");
        let read = client.request(VIRTIO_BLK_T_IN, sector, &[], 1024);
        assert_eq!(read, Err(Failure::IoError), "sector {sector}");
    }
    assert_same(&client.read(0, 1024).unwrap(), &[0; 1024]);
    assert_same(&client.read(SIZE - 1024, 1024).unwrap(), &[0; 1024]);
}

#[test]
fn one_bad_range_fails_the_request_and_clears_nothing() {
    let patient = Patient::new();
    let mut client = patient.server.connect();
    let wrapping = [&(1u64 << 55).to_le_bytes()[..], &range(0, PAGE, 0)[8..]].concat();
    let cut_short = range(0, PAGE, 0)[..9].to_vec();
    for bad in [range(SIZE - SECTOR, 2 * SECTOR, 0), wrapping, cut_short] {
        for (kind, flags) in CLEARING {
            let payload = [range(0, PAGE, flags), bad.clone()].concat();
            assert_eq!(client.request(kind, 0, &payload, 0), Err(Failure::IoError));
        }
    }
    drop(client);
    patient.assert_unharmed();
}

#[test]
fn a_transfer_of_part_of_a_sector_fails() {
    let patient = Patient::new();
    let mut client = patient.server.connect();
    for len in [1, 511, 513, 4097] {
        assert_eq!(
            client.request(VIRTIO_BLK_T_OUT, 0, &vec![1; len], 0),
            Err(Failure::IoError)
        );
        assert_eq!(
            client.request(VIRTIO_BLK_T_IN, 0, &[], len),
            Err(Failure::IoError)
        );
    }
    drop(client);
    patient.assert_unharmed();
}

#[test]
fn an_unknown_type_or_flag_is_unsupported() {
    let patient = Patient::new();
    let mut client = patient.server.connect();
    for kind in [
        VIRTIO_BLK_T_SCSI_CMD,
        VIRTIO_BLK_T_ZONE_APPEND,
        99,
        u32::MAX,
    ] {
        assert_eq!(
            client.request(kind, 0, &[1; 512], 0),
            Err(Failure::Unsupported),
            "type {kind}"
        );
    }
    for (kind, flags) in [
        (VIRTIO_BLK_T_DISCARD, UNMAP),
        (VIRTIO_BLK_T_DISCARD, 2),
        (VIRTIO_BLK_T_WRITE_ZEROES, 2),
        (VIRTIO_BLK_T_WRITE_ZEROES, 1 << 31 | UNMAP),
        (VIRTIO_BLK_T_SECURE_ERASE, UNMAP),
    ] {
        let result = client.request(kind, 0, &range(0, PAGE, flags), 0);
        assert_eq!(
            result,
            Err(Failure::Unsupported),
            "type {kind}, flags {flags:#x}"
        );
    }
    drop(client);
    patient.assert_unharmed();
}

/// Requests that overlap inside one batch must take effect in the order of the ring, however far
/// the back end looks ahead.
#[test]
fn batches_of_overlapping_requests_agree_with_a_flat_array() {
    const SECTORS: u64 = 256;
    let server = small_server(&[]);
    let mut client = server.connect();
    let mut random = Pcg64::seed_from_u64(1);
    let mut model = vec![0; (SECTORS * SECTOR) as usize];
    for _ in 0..100 {
        let mut batch = Vec::new();
        for _ in 0..1 + random.next_u64() % 40 {
            // Half of the requests cover whole pages, which is the back end's fast case.
            let unit = [1, 8][random.next_u64() as usize % 2];
            let count = (1 + random.next_u64() % (24 / unit)) * unit;
            let sector = random.next_u64() % (SECTORS - count) / unit * unit;
            let bytes = &mut model[(sector * SECTOR) as usize..][..(count * SECTOR) as usize];
            batch.push(begin_any(&mut client, random.next_u64(), sector, bytes));
        }
        client.ring.notify();
        for (pending, expected) in batch {
            assert_same(&client.finish(pending).unwrap(), &expected);
        }
    }
}

/// Offers the request that `choice` picks and applies it to `model`. Returns the right reply too.
fn begin_any(queue: &mut Queue, choice: u64, sector: u64, model: &mut [u8]) -> (Pending, Vec<u8>) {
    match choice % 5 {
        0 | 1 => (
            queue.begin(VIRTIO_BLK_T_IN, sector, &[], model.len()),
            model.to_vec(),
        ),
        2 | 3 => {
            model.copy_from_slice(&pattern(choice, model.len()));
            (queue.begin(VIRTIO_BLK_T_OUT, sector, model, 0), Vec::new())
        }
        _ => {
            model.fill(0);
            let (kind, flags) = CLEARING[choice as usize % CLEARING.len()];
            let payload = range(sector * SECTOR, model.len() as u64, flags);
            (queue.begin(kind, 0, &payload, 0), Vec::new())
        }
    }
}

/// Pages that were not used lately are overwritten in another way, which goes past the caches.
#[test]
fn an_overwrite_of_cold_pages_is_seen_by_the_read_behind_it() {
    const DISK: u64 = 48 * MIB;
    let server = Server::start(&["--size", "48M"]);
    let mut client = server.connect();
    client.write(0, &vec![1; DISK as usize]).unwrap();
    let data = pattern(1, 256 << 10);
    let mut offset = 0;
    // Whole pages, runs of pages, and ragged runs.
    for len in [4096, 128 << 10, 20 << 10, 4096, 9728, 6656].repeat(8) {
        let (sector, data) = (offset / SECTOR, &data[offset as usize % 1021..][..len]);
        let write = client.begin(VIRTIO_BLK_T_OUT, sector, data, 0);
        let read = client.begin(VIRTIO_BLK_T_IN, sector, &[], len + 512);
        client.ring.notify();
        client.finish(write).unwrap();
        assert_same(&client.finish(read).unwrap(), &[data, &[1; 512]].concat());
        offset += len as u64;
    }
}
