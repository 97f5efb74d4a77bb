//! The shapes that a descriptor chain can take: the unusual ones are served, the broken ones do no
//! harm.

use virtio_bindings::virtio_blk::*;
use virtio_bindings::virtio_ring::VIRTIO_RING_F_INDIRECT_DESC;

use crate::support::*;
use crate::{Patient, small_server};

/// Cuts `buffer` into pieces whose lengths repeat `lens`.
fn cut(mut buffer: Buffer, lens: &[u32]) -> Vec<Buffer> {
    let mut pieces = Vec::new();
    for &len in lens.iter().cycle() {
        if buffer.len == 0 {
            break;
        }
        let (piece, rest) = buffer.split_at(len.min(buffer.len));
        pieces.push(piece);
        buffer = rest;
    }
    pieces
}

/// Writes `len` bytes from segments of the lengths `lens`, and reads them back into others.
///
/// The segments go in reverse order of address, so a back end that merges them wrongly shows.
fn round_trip(
    queue: &mut Queue,
    len: usize,
    lens: &[u32],
    submit: fn(&mut Queue, &[Buffer]) -> Result<(), Failure>,
) {
    let mut transfer = |kind, data: fn(&mut Queue, usize) -> Buffer| {
        let odd_address = data(queue, len + 1).split_at(1).1;
        let segments: Vec<_> = cut(odd_address, lens).into_iter().rev().collect();
        let (header, status) = (queue.readable(&header(kind, 3)), queue.writable(1));
        submit(queue, &[&[header], &segments[..], &[status]].concat()).unwrap();
        segments
            .iter()
            .flat_map(|&segment| queue.contents(segment))
            .collect::<Vec<u8>>()
    };
    let written = transfer(VIRTIO_BLK_T_OUT, |queue, len| {
        queue.readable(&pattern(len as u64, len))
    });
    assert_same(&transfer(VIRTIO_BLK_T_IN, Queue::writable), &written);
    assert_same(&queue.read(3 * SECTOR, len).unwrap(), &written);
}

/// Windows sends these, whatever `seg_max` says.
#[test]
fn an_indirect_chain_of_515_segments_is_served_on_a_ring_of_128() {
    let server = small_server(&[]);
    round_trip(
        &mut server.connect(),
        515 * 4096,
        &[4096],
        Queue::submit_indirect,
    );
}

#[test]
fn segments_may_have_odd_lengths_and_addresses() {
    let server = small_server(&[]);
    let mut client = server.connect();
    for lens in [
        &[1, 511, 4097, 7][..],
        &[333],
        &[0, 4095, 0, 8193],
        &[65536],
    ] {
        round_trip(&mut client, 20 * 1024, lens, Queue::submit);
        round_trip(&mut client, 20 * 1024, lens, Queue::submit_indirect);
    }
}

#[test]
fn a_chain_may_fill_the_whole_ring() {
    let server = small_server(&[]);
    for size in [4, 64, 1024] {
        let options = ClientOptions::default().queue_size(size);
        let options = options.without(VIRTIO_RING_F_INDIRECT_DESC);
        let mut client = Client::connect_with(server.socket(), options);
        round_trip(
            &mut client,
            (usize::from(size) - 2) * 512,
            &[512],
            Queue::submit,
        );
    }
}

#[test]
fn the_header_may_be_split_or_joined_to_the_data() {
    let server = small_server(&[]);
    let mut client = server.connect();
    for (seed, lens) in (0..).zip([&[1, 14, 1, 1024][..], &[8, 1032], &[1040], &[17, 1023]]) {
        let data = pattern(seed, 1024);
        let joined = client.readable(&[header(VIRTIO_BLK_T_OUT, 7), data.clone()].concat());
        let chain = [cut(joined, lens), vec![client.writable(1)]].concat();
        client.submit(&chain).unwrap();
        assert_same(&client.read(7 * SECTOR, 1024).unwrap(), &data);
    }
}

#[test]
fn the_status_may_be_joined_to_the_data() {
    let patient = Patient::new();
    let mut client = patient.server.connect();
    for lens in [&[1025][..], &[1000, 25], &[1023, 2]] {
        let (header, joined) = (
            client.readable(&header(VIRTIO_BLK_T_IN, 0)),
            client.writable(1025),
        );
        client
            .submit(&[vec![header], cut(joined, lens)].concat())
            .unwrap();
        assert_same(&client.contents(joined)[..1024], &patient.contents[..1024]);
    }
}

#[test]
fn a_range_may_be_split_over_descriptors() {
    let patient = Patient::new();
    let mut client = patient.server.connect();
    let bytes = [
        header(VIRTIO_BLK_T_DISCARD, 0),
        range(0, 512, 0),
        range(512, 512, 0),
    ]
    .concat();
    let chain = [cut(client.readable(&bytes), &[5]), vec![client.writable(1)]].concat();
    client.submit(&chain).unwrap();
    assert_same(
        &client.read(0, 1536).unwrap(),
        &[&[0; 1024], &patient.contents[1024..1536]].concat(),
    );
}

#[test]
fn a_direct_header_may_be_followed_by_an_indirect_table() {
    let patient = Patient::new();
    let mut client = patient.server.connect();
    let header = client.readable(&header(VIRTIO_BLK_T_IN, 0));
    let (reply, status) = (client.writable(512), client.writable(1));
    let table = indirect(
        &mut client,
        &[reply.descriptor(Some(1)), status.descriptor(None)],
    );
    offer(&mut client, &[header.descriptor(Some(1)), table]);
    let data = client
        .finish(Pending {
            head: 0,
            reply,
            status,
        })
        .unwrap();
    assert_same(&data, &patient.contents[..512]);
}

/// Writes `entries` to guest memory, and returns the descriptor that points at them.
fn indirect(queue: &mut Queue, entries: &[Descriptor]) -> Descriptor {
    let table = queue.readable(zerocopy::IntoBytes::as_bytes(entries));
    Descriptor {
        flags: Descriptor::INDIRECT,
        ..table.descriptor(None)
    }
}

/// Puts `descriptors` at the start of the table and offers descriptor 0.
fn offer(queue: &mut Queue, descriptors: &[Descriptor]) {
    for (index, &descriptor) in (0..).zip(descriptors) {
        queue.ring.set_descriptor(index, descriptor);
    }
    queue.ring.offer(0);
    queue.ring.notify();
}

/// Sends a write of sector 0 after `damage` has been at its header, data and status descriptors.
///
/// The disk must stay as it was, and the log must say something, but not once for each attempt.
#[track_caller]
fn assert_survives(damage: impl Fn(&mut Queue, &mut [Descriptor; 3])) {
    const ATTEMPTS: usize = 100;
    let patient = Patient::new();
    let mut client = patient.server.connect();
    client.flush().unwrap();
    let lines = || patient.server.log().lines().count();
    let lines_before = lines();

    let mut chain = [
        client
            .readable(&header(VIRTIO_BLK_T_OUT, 0))
            .descriptor(Some(1)),
        client.readable(&[1; 512]).descriptor(Some(2)),
        client.writable(1).descriptor(None),
    ];
    damage(&mut client, &mut chain);
    for _ in 0..ATTEMPTS {
        offer(&mut client, &chain);
    }
    wait_until("the chain is logged", || lines() > lines_before);
    client.stop_rings().unwrap();
    assert!(
        lines() - lines_before < ATTEMPTS / 4,
        "the log is not rate-limited"
    );

    drop(client);
    patient.assert_unharmed();
}

#[test]
fn a_chain_that_loops_does_no_harm() {
    assert_survives(|_, [_, data, _]| data.next = 1);
    assert_survives(|_, [_, _, status]| {
        (status.flags, status.next) = (status.flags | Descriptor::NEXT, 2)
    });
    assert_survives(|queue, chain| {
        // No byte is ever added, so no limit on the length ends this one.
        (chain[1].len, chain[1].next) = (0, 1);
        chain[0] = indirect(queue, chain);
    });
}

#[test]
fn a_chain_that_points_outside_memory_does_no_harm() {
    for position in 0..3 {
        assert_survives(|_, chain| chain[position].address = 1 << 40);
    }
    assert_survives(|_, [_, data, _]| data.address = Queue::SPACE - 511);
    assert_survives(|_, [_, data, _]| data.address = u64::MAX - 100);
    assert_survives(|_, [_, data, _]| data.len = u32::MAX - 511);
    assert_survives(|_, [_, data, _]| data.next = 128);
}

#[test]
fn a_chain_without_a_status_byte_or_a_header_does_no_harm() {
    assert_survives(|_, [_, data, _]| data.flags = 0);
    assert_survives(|_, [_, _, status]| status.flags = 0);
    assert_survives(|_, [_, _, status]| status.len = 0);
    assert_survives(|_, [header, _, _]| (header.len, header.next) = (15, 2));
    assert_survives(|_, [header, _, _]| header.flags |= Descriptor::WRITE);
}

#[test]
fn a_broken_indirect_table_does_no_harm() {
    for len in [0, 15, 32] {
        assert_survives(|queue, chain| {
            chain[0] = Descriptor {
                len,
                ..indirect(queue, chain)
            }
        });
    }
    assert_survives(|queue, chain| {
        chain[0] = Descriptor {
            address: 1 << 40,
            ..indirect(queue, chain)
        }
    });
    assert_survives(|queue, chain| {
        chain[1].next = 1;
        chain[0] = Descriptor {
            len: u32::MAX - 15,
            ..indirect(queue, chain)
        };
    });
    assert_survives(|queue, chain| {
        let inner = indirect(queue, chain);
        chain[0] = indirect(queue, &[inner]);
    });
}

#[test]
fn nonsense_in_the_available_ring_does_no_harm() {
    let nonsense: [fn(&mut Ring); 2] = [
        |ring| ring.offer(ring.size),
        |ring| ring.memory.store(ring.available + 2, 30000),
    ];
    for damage in nonsense {
        let patient = Patient::new();
        let mut client = patient.server.connect();
        let log_before = patient.server.log();
        damage(&mut client.ring);
        client.ring.kick.write(1).unwrap();
        wait_until("the ring is logged", || patient.server.log() != log_before);
        drop(client);
        patient.assert_unharmed();
    }
}
