//! Guest memory in several regions, which come and go while requests run.

use vhost::vhost_user::VhostUserFrontend;
use virtio_bindings::virtio_blk::*;

use crate::support::*;
use crate::{Patient, small_server};

/// Writes the disk's first bytes from `address` and reads them back to the same place.
fn round_trip(queue: &mut Queue, address: u64, len: usize) {
    let (memory, data) = (queue.ring.memory.clone(), pattern(address, len));
    memory.write(address, &data);
    queue.transfer(VIRTIO_BLK_T_OUT, address, len).unwrap();
    assert_same(&queue.read(0, len).unwrap(), &data);
    memory.write(address, &vec![0; len]);
    queue.transfer(VIRTIO_BLK_T_IN, address, len).unwrap();
    assert_same(&memory.read(address, len), &data);
}

#[test]
fn a_buffer_may_cross_from_one_region_into_the_next() {
    let server = small_server(&[]);
    let mut client = server.connect();
    client.add_region(Queue::SPACE, PAGE);
    client.add_region(Queue::SPACE + PAGE, MIB);
    round_trip(&mut client, Queue::SPACE - 2048, 4096);
    round_trip(&mut client, Queue::SPACE - 1001, 16384);
}

#[test]
fn a_header_or_an_indirect_table_may_cross_regions_too() {
    let patient = Patient::new();
    let mut client = patient.server.connect();
    client.add_region(Queue::SPACE, PAGE);
    client.add_region(Queue::SPACE + PAGE, PAGE);
    let address = Queue::SPACE - 9;
    client.memory.write(address, &header(VIRTIO_BLK_T_IN, 1));
    let (reply, status) = (client.writable(512), client.writable(1));
    let chain = [
        Buffer {
            address,
            len: 16,
            writable: false,
        },
        reply,
        status,
    ];
    let head = client.ring.push_indirect(Queue::SPACE + PAGE - 24, &chain);
    client.ring.notify();
    let data = client
        .finish(Pending {
            head,
            reply,
            status,
        })
        .unwrap();
    assert_same(&data, &patient.contents[512..1024]);
}

#[test]
fn regions_added_under_load_can_be_used_at_once() {
    let server = small_server(&[]);
    let mut client = Client::connect_with(server.socket(), ClientOptions::default().queues(2));
    let slots = client
        .connection
        .send(|frontend| frontend.get_max_mem_slots())
        .unwrap();
    assert!(slots >= 32, "only {slots} memory slots");
    let mut busy = client.queues.pop().unwrap();
    under_load(
        |round| {
            let data = pattern(round, 8192);
            busy.write(MIB, &data).unwrap();
            assert_same(&busy.read(MIB, 8192).unwrap(), &data);
        },
        || {
            for address in (1..32).map(|slot| slot * GIB) {
                client.add_region(address, MIB);
                round_trip(&mut client, address, 4096);
            }
        },
    );
}

#[test]
fn a_removed_region_is_unmapped_and_out_of_reach() {
    let server = small_server(&[]);
    let mut client = server.connect();
    let before = server.resources().shared_mappings;
    let region = client.add_region(GIB, MIB);
    round_trip(&mut client, GIB, 4096);
    client
        .connection
        .send(|frontend| frontend.remove_mem_region(&region))
        .unwrap();

    client.memory.write(GIB, &[1; 512]);
    let result = client.transfer(VIRTIO_BLK_T_IN, GIB, 512);
    assert!(
        matches!(result, Err(Failure::IoError | Failure::NoStatus)),
        "{result:?}"
    );
    assert_same(&client.memory.read(GIB, 512), &[1; 512]);
    wait_until("the region is unmapped", || {
        server.resources().shared_mappings == before
    });
}

#[test]
fn a_new_memory_table_under_a_running_ring_takes_effect() {
    let server = small_server(&[]);
    let mut client = server.connect();
    client.flush().unwrap();
    client.memory.add_region(GIB, MIB);
    client.ring.memory = client.memory.clone();
    client.connection.set_memory(&client.memory).unwrap();
    round_trip(&mut client, GIB, 4096);
}
