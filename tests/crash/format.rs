//! What a log says of itself, and whether other tools can read it.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::process::{Pid, Resource, Rlimit, prlimit};
use virtio_bindings::virtio_blk::{VIRTIO_BLK_T_IN, VIRTIO_BLK_T_OUT};

use crate::recording::{Recording, shell};
use crate::support::{MIB, Server, pattern};

#[test]
fn a_log_refuses_any_image_but_the_one_it_began_with() {
    let image = tempfile::NamedTempFile::new().unwrap();
    fs::write(&image, [b'A'; 8192]).unwrap();
    let image = image.path().to_str().unwrap();
    for option in ["--image", "--base"] {
        let recording = Recording::of(&[option, image], |disk, _| {
            disk.write(0, &[0; 512]).unwrap();
        });
        let mut other = [b'A'; 8192];
        other[8191] = b'B';
        fs::write(recording.0.path("other"), other).unwrap();
        let refusal = "--image is not what the disk held";
        recording
            .test("true", &["--image=other"])
            .failure(1, refusal);

        // The contents count, and not the file or its format.
        shell(
            &recording.0,
            &format!("qemu-img convert -O qcow2 {image} same"),
        )
        .success();
        recording.test("true", &["--image=same"]).success();
    }
    let blank = Recording::of_commit(true);
    blank
        .test("true", &["--image", image])
        .failure(1, "was blank");
}

#[test]
fn a_log_that_began_on_a_resumed_disk_needs_what_that_held() {
    let mut server = Server::start_on_tmpfs(&["--size=1M", "--state=state", "--record=log"]);
    server.run("export", &["before"]).success();
    server.connect().write(0, &[1; 512]).unwrap();
    server.restart();
    server.run("export", &["resumed"]).success();
    server.connect().write(512, &[2; 512]).unwrap();
    let recording = Recording(server);
    recording.test("true", &[]).failure(1, "give --image");
    recording
        .test("true", &["--image=before"])
        .failure(1, "is not what");
    recording.test("true", &["--image=resumed"]).success();
}

#[test]
fn a_log_that_ran_out_of_room_does_not_pass() {
    let server = Server::start(&["--size=1M", "--record=log"]);
    let mut guest = server.connect();
    let limit = Rlimit {
        current: Some(64 << 10),
        maximum: Some(64 << 10),
    };
    prlimit(Pid::from_raw(server.id() as i32), Resource::Fsize, limit).unwrap();
    guest.write(0, &[1; 512]).unwrap();
    guest.write(0, &[2; 128 << 10]).unwrap();
    server.run("mark", &["late"]).failure(1, "earlier error");
    Recording(server)
        .test("true", &[])
        .failure(1, "the log is incomplete");
}

/// Replays `log` to a file by the rules of xfstests' `replay-log`, which insists on version 1 and
/// on a zero after each entry's header, and skips a discard of more than 128 MiB.
fn replay_as_xfstests_does(log: &Path, target: &File) {
    let log = fs::read(log).unwrap();
    let word = |at: usize| u64::from_le_bytes(log[at..at + 8].try_into().unwrap());
    assert_eq!((word(0), word(8), word(24)), (0x6a736677736872, 1, 512));
    let (discard, mark, mut at) = (4, 8, 512);
    for _ in 0..word(16) {
        let (offset, len, flags) = (word(at) * 512, word(at + 8) * 512, word(at + 16));
        assert!((flags != 0 || len != 0) && (flags == mark || log[at + 32] == 0));
        at += 512;
        if flags & discard == 0 {
            target
                .write_all_at(&log[at..][..len as usize], offset)
                .unwrap();
            at += len as usize;
        } else if len <= 128 * MIB {
            let punch =
                rustix::fs::FallocateFlags::PUNCH_HOLE | rustix::fs::FallocateFlags::KEEP_SIZE;
            rustix::fs::fallocate(target, punch, offset, len).unwrap();
        }
    }
}

#[test]
fn replay_log_gives_the_same_image_after_a_long_discard() {
    let server = Server::start(&["--size=1G", "--record=log"]);
    let mut guest = server.connect();
    for index in 0..16 {
        guest
            .write(index * 64 * MIB, &pattern(index, 8192))
            .unwrap();
    }
    server.run("mark", &["written"]).success();
    guest.discard(4096, 512 * MIB).unwrap();
    guest.flush().unwrap();
    guest.write_zeroes(700 * MIB, 200 * MIB, false).unwrap();
    server.run("export", &["ours"]).success();

    let theirs = File::create(server.path("theirs")).unwrap();
    theirs.set_len(1 << 30).unwrap();
    replay_as_xfstests_does(&server.path("log"), &theirs);
    shell(&server, "qemu-img compare -f raw -F raw ours theirs").success();
}

#[test]
fn the_log_has_what_the_disk_has_after_batches_of_every_kind() {
    let server = Server::start(&["--size=8M", "--record=log"]);
    let mut guest = server.connect();
    // Writes alone, writes among reads, writes that overlap, and a write that is logged in parts.
    for (round, step) in [(0, 16), (1, 16), (2, 3)] {
        guest.stop_rings().unwrap();
        let mut pending = Vec::new();
        for index in 0..20 {
            let (sector, data) = (round * 1000 + index * step, pattern(round + index, 4096));
            pending.push(guest.begin(VIRTIO_BLK_T_OUT, sector, &data, 0));
            if round == 1 {
                pending.push(guest.begin(VIRTIO_BLK_T_IN, sector, &[], 512));
            }
        }
        guest.start_rings().unwrap();
        guest.ring.notify();
        for request in pending {
            guest.finish(request).unwrap();
        }
    }
    guest.write(4 * MIB + 512, &pattern(99, 3 << 20)).unwrap();
    server.run("export", &["ours"]).success();
    let theirs = File::create(server.path("theirs")).unwrap();
    theirs.set_len(8 * MIB).unwrap();
    replay_as_xfstests_does(&server.path("log"), &theirs);
    shell(&server, "cmp ours theirs").success();
}
