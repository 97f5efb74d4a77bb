//! A stored state file still opens, and damage to its index is refused and changes nothing.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use super::*;

/// Format 1, cut after its last page. A 1 GiB disk got `old` at 0, the snapshot `before`, `new` at 0
/// and `end` in its last sector. The fork `/run/fork` of that snapshot got `fork` at 512.
const VERSION_1: &[u8] = include_bytes!("../../../tests/samples/state-v1");
const SIZE: u64 = 1 << 30;
const FIRST_SLOT: u64 = PAGE;

/// The sample, as if it had been written since this host booted.
fn sample() -> (tempfile::TempDir, PathBuf, fs::File) {
    let folder = tempfile::tempdir_in("/dev/shm").unwrap();
    let mut bytes = VERSION_1.to_vec();
    bytes[24..60].copy_from_slice(&fs::read("/proc/sys/kernel/random/boot_id").unwrap()[..36]);
    let checksum = crc32c::crc32c(&bytes[16..60]);
    bytes[12..16].copy_from_slice(&checksum.to_le_bytes());
    let path = folder.path().join("state");
    fs::write(&path, bytes).unwrap();
    let file = fs::File::options()
        .read(true)
        .write(true)
        .open(&path)
        .unwrap();
    file.set_len(2 << 20).unwrap();
    (folder, path, file)
}

fn word(file: &fs::File, offset: u64) -> u32 {
    let mut bytes = [0; 4];
    file.read_exact_at(&mut bytes, offset).unwrap();
    u32::from_le_bytes(bytes)
}

#[track_caller]
fn assert_refused(path: &Path, words: &str) {
    let before = fs::read(path).unwrap();
    let error = Pool::open(&options(SIZE, 8 << 20, Some(path)))
        .err()
        .unwrap()
        .to_string();
    assert!(error.contains(words), "{error}");
    assert!(fs::read(path).unwrap() == before);
}

#[test]
fn version_1_opens_whole() {
    let (_folder, path, _) = sample();
    let opened = Pool::open(&options(SIZE, 8 << 20, Some(&path))).unwrap();
    assert_eq!(
        (opened.fresh, &opened.labels[..]),
        (false, &[b"/run/fork".to_vec()][..])
    );
    let disk = opened.pool.main_disk(settings());
    let mut fork = Queue::new(&opened.pool.reopen_fork(b"/run/fork", settings()).unwrap());
    let mut main = Queue::new(&disk);
    assert_eq!(
        [main.read(0, 4), main.read(SIZE - 512, 4)],
        [b"new\0", b"end\0"]
    );
    assert_eq!([fork.read(0, 4), fork.read(512, 4)], [b"old\0", b"fork"]);
    disk.rollback("before").unwrap();
    assert_eq!(
        [main.read(0, 4), main.read(SIZE - 512, 4)],
        [b"old\0", &[0; 4]]
    );
}

#[test]
fn a_state_from_another_boot_is_refused() {
    let (_folder, path, file) = sample();
    file.write_all_at(&VERSION_1[..64], 0).unwrap();
    assert_refused(&path, "before a host reboot");
}

#[test]
fn each_kind_of_damage_is_named() {
    let (_folder, _, file) = sample();
    let record_page = word(&file, FIRST_SLOT);
    let record = u64::from(record_page) * PAGE;
    let root_page = word(&file, record) & !(1 << 31);
    let root = u64::from(root_page) * PAGE;
    for (offset, value, words) in [
        (0, 0, "not a radixblk state file"),
        (8, 2, "format version 2"),
        (20, 1, "header's checksum"),
        (60, 0, "stage"),
        (FIRST_SLOT, 0, "main disk is missing"),
        (FIRST_SLOT, 3, "page is missing"),
        (FIRST_SLOT + 400, record_page, "listed twice"),
        (record + 24, u32::MAX, "record's checksum"),
        (root + 8, root_page, "two uses"),
        (root + 8, 500, "page is missing"),
        (root + 8, u32::MAX, "page is missing"),
    ] {
        let (_folder, path, file) = sample();
        file.write_all_at(&u32::to_le_bytes(value), offset).unwrap();
        assert_refused(&path, words);
    }
}

#[test]
fn a_file_that_never_became_ready_starts_afresh() {
    let (_folder, path, file) = sample();
    file.write_all_at(b"fill", 60).unwrap();
    let opened = Pool::open(&options(SIZE, 8 << 20, Some(&path))).unwrap();
    assert!(opened.fresh);
    assert_eq!(opened.pool.main_disk(settings()).usage().data_bytes, 0);
}
