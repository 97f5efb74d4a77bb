//! What a disk costs the host: memory comes with the data, goes with it, and stops at the cap.

use std::process::Command;
use std::time::Duration;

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

#[test]
fn prealloc_with_a_size_covers_the_writes_after_a_snapshot() {
    const DATA: u64 = 64 * MIB;
    let server = Server::start(&["--size", "64M", "--prealloc=128M"]);
    let at_start = server.resident_anonymous();
    assert!((2 * DATA..2 * DATA + OVERHEAD).contains(&at_start));
    let mut client = server.connect();
    fill(&mut client, DATA);
    server.run("snapshot", &["full"]).success();
    fill(&mut client, DATA);
    assert!(server.resident_anonymous() < at_start + DATA / 8);
}

const HUGE_PAGE: u64 = 2 * MIB;

/// The server's anonymous memory that is in small pages where `khugepaged` may build huge ones,
/// and that which is in huge pages.
fn small_and_huge(server: &Server) -> (u64, u64) {
    let maps = std::fs::read_to_string(format!("/proc/{}/smaps", server.id())).unwrap();
    let (mut totals, mut anonymous, mut huge) = ((0, 0), 0, 0);
    for (field, value) in maps.lines().filter_map(|line| line.split_once(':')) {
        let bytes = || value.trim().trim_end_matches(" kB").parse::<u64>().unwrap() << 10;
        match field {
            "Anonymous" => anonymous = bytes(),
            "AnonHugePages" => huge = bytes(),
            "VmFlags" if value.contains(" hg") => {
                totals = (totals.0 + anonymous - huge, totals.1 + huge)
            }
            "VmFlags" => totals.1 += huge,
            _ => {}
        }
    }
    totals
}

#[test]
fn memory_that_was_given_back_stays_so_and_huge_pages_return_with_the_data() {
    const DATA: u64 = 128 * MIB;
    let server = Server::start(&["--size", "128M"]);
    let mut client = server.connect();
    fill(&mut client, DATA);
    let (_, huge_when_full) = small_and_huge(&server);
    for at in (0..DATA).step_by(HUGE_PAGE as usize) {
        client.discard(at + PAGE, HUGE_PAGE - PAGE).unwrap();
    }
    wait_until("the memory is back", || {
        server.resident_anonymous() < OVERHEAD
    });
    // It takes khugepaged minutes to blow each such page up to 2 MiB.
    wait_until("no page that is left is open to khugepaged", || {
        small_and_huge(&server).0 < DATA / HUGE_PAGE * PAGE / 4
    });
    fill(&mut client, DATA);
    wait_until("the huge pages are back", || {
        small_and_huge(&server).1 >= huge_when_full / 4 * 3
    });
}

#[test]
fn a_few_small_discards_cost_no_huge_page() {
    const DATA: u64 = 64 * MIB;
    let server = Server::start(&["--size", "128M"]);
    let mut client = server.connect();
    fill(&mut client, 2 * DATA);
    let (_, before) = small_and_huge(&server);
    assert!(
        before > DATA + DATA / 2,
        "this test needs transparent huge pages"
    );
    for at in (0..DATA).step_by(HUGE_PAGE as usize) {
        client.discard(at, PAGE).unwrap();
    }
    // When these pages have gone back, the earlier ones have had their turn.
    let full = server.resident_anonymous();
    client.discard(DATA, DATA).unwrap();
    wait_until("the second half is back", || {
        server.resident_anonymous() < full - DATA + 8 * MIB
    });
    std::thread::sleep(Duration::from_millis(100));
    let (_, after) = small_and_huge(&server);
    assert!(
        after + DATA + 8 * MIB > before,
        "{before} bytes in huge pages became {after}"
    );
}

/// Runs the shell's `setup` and then `radixblk run OPTIONS`, whose command prints `stat`.
fn stat_after(mut shell: Command, setup: &str, options: &str) -> Outcome {
    let script = format!(r#"{setup} && "$0" run --size 1G {options} -- "$0" stat {{}} --json"#);
    Outcome::of(shell.args(["-c", &script, env!("CARGO_BIN_EXE_radixblk")]))
}

fn memory_limit(stat: Outcome) -> u64 {
    let stat: serde_json::Value = serde_json::from_str(&stat.success()).unwrap();
    stat["memory_limit"].as_u64().unwrap()
}

#[test]
fn the_limit_is_no_more_than_the_state_files_tmpfs_has_room_for() {
    let folder = tempfile::tempdir().unwrap();
    for (taken, expected) in [(0, 31 * MIB..32 * MIB), (20, 11 * MIB..12 * MIB)] {
        let mut shell = Command::new("unshare");
        shell.args(["--map-root-user", "--mount", "sh"]);
        shell.env("FOLDER", folder.path());
        let setup = format!(
            r#"mount -t tmpfs -o size=32M none "$FOLDER" && head -c {taken}M /dev/zero >"$FOLDER/other""#
        );
        let limit = memory_limit(stat_after(shell, &setup, r#"--state "$FOLDER/state""#));
        assert!(expected.contains(&limit), "{limit}");
    }
}

#[test]
fn the_default_cap_fits_the_limits_of_the_process_and_a_larger_one_is_named() {
    let folder = tempfile::tempdir_in("/dev/shm").unwrap();
    let state = r#"--state "$FOLDER/state""#;
    // Each allows 1 GiB.
    for (setup, options) in [
        ("ulimit -v 1048576", ""),
        ("ulimit -d 1048576", ""),
        ("ulimit -v 1048576", state),
        ("ulimit -f 2097152", state),
    ] {
        let run = |options: &str| {
            let _ = std::fs::remove_file(folder.path().join("state"));
            let mut shell = Command::new("sh");
            shell.env("FOLDER", folder.path());
            stat_after(shell, setup, options)
        };
        let limit = memory_limit(run(options));
        assert!((16 * MIB..GIB).contains(&limit), "{setup}: {limit}");
        run(&format!("{options} --max-memory 4G")).failure(1, "--max-memory");
    }
}
