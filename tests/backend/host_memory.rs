//! What a disk costs the host: memory comes with the data, goes with it, and stops at the cap.

use virtio_bindings::virtio_blk::*;

use crate::support::*;

/// What the server may hold besides its data.
const OVERHEAD: u64 = 32 * MIB;

fn fill(queue: &mut Queue, len: u64) {
    let data = pattern(1, MIB as usize);
    for at in 0..len / MIB {
        queue.write(at * MIB, &data).unwrap();
    }
}

#[test]
fn an_exbibyte_disk_with_its_last_sector_written_is_small() {
    let server = Server::start(&["--size", "1E"]);
    let mut client = server.connect();
    assert_eq!(client.size(), 1 << 60);
    let data = pattern(1, 512);
    client.write((1 << 60) - SECTOR, &data).unwrap();
    assert_same(&client.read((1 << 60) - SECTOR, 512).unwrap(), &data);
    // An index that lost high bits would make one of these the same sector.
    for bit in 12..60 {
        assert_same(
            &client.read((1 << 60) - SECTOR - (1 << bit), 512).unwrap(),
            &[0; 512],
        );
    }
    assert!(
        server.resident() < OVERHEAD,
        "{} bytes resident",
        server.resident()
    );
}

#[test]
fn reading_holes_costs_no_memory() {
    let server = Server::start(&["--size", "1T"]);
    let mut client = server.connect();
    for at in 0..128 {
        _ = client.read(at * GIB, MIB as usize).unwrap();
    }
    assert!(server.resident_anonymous() < OVERHEAD);
}

#[test]
fn memory_follows_the_data_up_and_down() {
    const DATA: u64 = 128 * MIB;
    let server = Server::start(&["--size", "128M"]);
    let mut client = server.connect();
    for (kind, flags) in [
        (VIRTIO_BLK_T_DISCARD, 0),
        (
            VIRTIO_BLK_T_WRITE_ZEROES,
            VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP,
        ),
        (VIRTIO_BLK_T_SECURE_ERASE, 0),
    ] {
        fill(&mut client, DATA);
        let full = server.resident_anonymous();
        assert!(
            (DATA..DATA + DATA / 100 + OVERHEAD).contains(&full),
            "{full} bytes resident"
        );

        // Four ranges whose ends are inside pages.
        let quarter = DATA / 4;
        let ranges = (0..4).flat_map(|at| range(at * quarter + 512, quarter - 1024, flags));
        client
            .request(kind, 0, &ranges.collect::<Vec<_>>(), 0)
            .unwrap();
        wait_until("the memory is back", || {
            server.resident_anonymous() < OVERHEAD
        });
    }
}

#[test]
fn at_the_cap_writes_fail_until_something_is_discarded() {
    let server = Server::start(&["--size", "1G", "--max-memory", "16M"]);
    let mut client = server.connect();
    let data = pattern(1, 4096);
    let pages = (0..GIB / PAGE)
        .take_while(|page| client.write(page * PAGE, &data).is_ok())
        .count();
    let stored = pages as u64 * PAGE;
    assert!(
        (12 * MIB..=16 * MIB).contains(&stored),
        "{stored} bytes fitted"
    );

    for page in 0..100 {
        assert_eq!(
            client.write(GIB / 2 + page * PAGE, &data),
            Err(Failure::IoError)
        );
    }
    server.wait_for_log("--max-memory");
    assert_eq!(server.log().matches("--max-memory").count(), 1);

    assert_same(
        &client.read(0, stored as usize).unwrap(),
        &data.repeat(pages),
    );
    client
        .write(0, &[1; 4096])
        .expect("an overwrite needs no memory");
    client.discard(0, 4 * MIB).unwrap();
    client
        .write(GIB / 2, &data.repeat(512))
        .expect("the discard made room");
    assert_same(&client.read(GIB / 2, 4096).unwrap(), &data);
}

#[test]
fn the_index_counts_against_the_cap() {
    let server = Server::start(&["--size", "1E", "--max-memory", "8M"]);
    let mut client = server.connect();
    // Sectors this far apart need several index pages each.
    let written = (0..4096)
        .take_while(|at| client.write(at << 48, &[1; 512]).is_ok())
        .count();
    assert!((100..1024).contains(&written), "{written} sectors fitted");
}

#[test]
fn prealloc_takes_the_memory_at_the_start() {
    let server = Server::start(&["--size", "64M", "--prealloc"]);
    assert!(server.resident_anonymous() >= 64 * MIB);
    assert_same(&server.connect().read(0, 4096).unwrap(), &[0; 4096]);
}
