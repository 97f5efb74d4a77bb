//! Two queues, each on its own thread, write different sectors of the same pages at the same time.

use std::fs;

use virtio_bindings::virtio_blk::VIRTIO_BLK_T_OUT;

use crate::support::*;

const PAGES: usize = 128;
const BATCH: usize = 16;

fn start() -> (Server, Client) {
    let server = Server::start(&["--size", "512K", "--threads", "2"]);
    let client = Client::connect_with(server.socket(), ClientOptions::default().queues(2));
    (server, client)
}

/// Queue N fills sector N of each page with `generation`, going up the disk a batch at a time.
fn sweep(client: &mut Client, generation: u8) {
    for first in (0..PAGES).step_by(BATCH) {
        let mut writes = Vec::new();
        for (lane, queue) in client.queues.iter_mut().enumerate() {
            for sector in (first..first + BATCH).map(|page| (page * 8 + lane) as u64) {
                writes.push((
                    lane,
                    queue.begin(VIRTIO_BLK_T_OUT, sector, &[generation; 512], 0),
                ));
            }
        }
        for queue in &mut client.queues {
            queue.ring.notify();
        }
        for (lane, write) in writes {
            client.queues[lane].finish(write).unwrap();
        }
    }
    let page = [&[generation; 1024][..], &[0; 3072]].concat();
    assert_same(&client.read(0, PAGES * 4096).unwrap(), &page.repeat(PAGES));
}

/// Asserts that `image` is a state that the disk really was in during some sweep.
fn assert_one_instant(image: &[u8]) {
    let sector = |page: usize, lane: usize| &image[page * 4096 + lane * 512..][..512];
    let older = sector(PAGES - 1, 0)[0];
    let older = if sector(PAGES - 1, 1)[0] == older.wrapping_sub(1) {
        older.wrapping_sub(1)
    } else {
        older
    };
    let newer = older.wrapping_add(1);
    let progress = [0, 1].map(|lane| {
        let done = (0..PAGES)
            .take_while(|&page| sector(page, lane) == [newer; 512])
            .count();
        for page in done..PAGES {
            assert_same(sector(page, lane), &[older; 512]);
        }
        done
    });
    assert!(
        progress[0].abs_diff(progress[1]) <= BATCH,
        "the queues are at {progress:?}"
    );
}

#[test]
fn neither_write_to_an_absent_page_is_lost() {
    let (_server, mut client) = start();
    for generation in 1..=100 {
        sweep(&mut client, generation);
        client.discard(0, PAGES as u64 * PAGE).unwrap();
    }
}

#[test]
fn neither_write_to_a_shared_page_is_lost_and_each_snapshot_is_one_instant() {
    let (server, mut client) = start();
    let mut control = Control::connect(server.socket());
    let export = |name: &str| {
        server.run("export", &["image", "--from", name]).success();
        let image = fs::read(server.path("image")).unwrap();
        fs::remove_file(server.path("image")).unwrap();
        image
    };
    sweep(&mut client, 0);
    control.snapshot("first").unwrap();
    under_load(
        |round| sweep(&mut client, (round as u8).wrapping_add(1)),
        || {
            for name in (0..40).map(|number| format!("s{number}")) {
                control.snapshot(&name).unwrap();
                assert_one_instant(&export(&name));
                control.remove(&name).unwrap();
            }
        },
    );
    assert_same(&export("first"), &[0; PAGES * 4096]);
}
