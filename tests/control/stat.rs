//! `stat` in its four forms.

use serde_json::json;

use crate::support::{Client, MIB, Server, pattern, wait_until};
use crate::{Background, fork, run_on, small_server};

/// A disk of 16 MiB with 1 MiB of data, half of it shared, and a guest that has made one error.
fn used_disk() -> (Server, Client) {
    let server = small_server();
    let mut guest = server.connect();
    guest.write(0, &pattern(1, MIB as usize)).unwrap();
    server.run("snapshot", &["first"]).success();
    guest.write(0, &pattern(2, MIB as usize / 2)).unwrap();
    guest.read(0, 4096).unwrap();
    guest.flush().unwrap();
    guest.discard(8 * MIB, 8192).unwrap();
    guest.write_zeroes(9 * MIB, 512, true).unwrap();
    guest.request(9999, 0, &[], 0).unwrap_err();
    (server, guest)
}

#[test]
fn json_has_the_exact_figures() {
    let (server, _guest) = used_disk();
    let status = server.stat();
    let expected = json!({
        "socket": server.socket(), "pid": server.id(), "size": 16 * MIB, "is_fork": false,
        "data_bytes": MIB, "shared_bytes": MIB / 2, "snapshots": ["first"], "forks": [],
        "reads": 1, "writes": 2, "flushes": 1, "discards": 1, "write_zeroes": 1, "errors": 1,
        "read_bytes": 4096, "written_bytes": 3 * MIB / 2, "powered": true,
    });
    for (field, value) in expected.as_object().unwrap() {
        assert_eq!(&status[field], value, "{field}");
    }
    assert!((3 * MIB / 2..3 * MIB).contains(&status["memory_used"].as_u64().unwrap()));
}

#[test]
fn the_guest_is_seen_to_come_pause_and_go() {
    let server = small_server();
    let expect = |attached: bool, running: bool| {
        wait_until("stat follows the guest", || {
            let status = server.stat();
            status["attached"] == attached && status["running"] == running
        });
    };
    expect(false, false);
    let mut guest = server.connect();
    expect(true, true);
    guest.stop_rings().unwrap();
    expect(true, false);
    drop(guest);
    expect(false, false);
}

#[test]
fn the_table_is_for_people() {
    let (server, _guest) = used_disk();
    fork(&server, "a\x1b[2J\nerrors");
    let table = server.run("stat", &[]).success();
    for line in [
        "size         16 MiB in 512-byte blocks",
        "guest        attached, running",
        "snapshots    first",
        "writes       2 (1.5 MiB)",
        "errors       1",
    ] {
        assert!(table.lines().any(|found| found == line), "{line}\n{table}");
    }
    assert!(!table.contains('\x1b') && table.matches("\nerrors").count() == 1);
}

#[test]
fn metrics_are_typed_and_their_label_is_escaped() {
    let server = small_server();
    let socket = fork(&server, "a\"b\\c\nd");
    Client::connect(&socket).write(0, &[1; 512]).unwrap();
    let metrics = run_on(&socket, "stat", &["--prometheus"]).success();
    let label = format!(r#"disk="{}a\"b\\c\nd""#, server.path("").display());
    assert!(metrics.contains(&format!("radixblk_written_bytes_total{{{label}}} 512\n")));
    assert!(metrics.contains(&format!(
        "radixblk_requests_total{{{label},type=\"write\"}} 1\n"
    )));
    assert!(metrics.contains("# TYPE radixblk_errors_total counter\n"));
    for sample in metrics.lines().filter(|line| !line.starts_with('#')) {
        let name = sample.split_once('{').unwrap().0;
        assert_eq!(metrics.matches(&format!("# TYPE {name} ")).count(), 1);
    }
}

#[test]
fn the_live_view_has_rates_and_a_map() {
    let server = small_server();
    let mut guest = server.connect();
    guest.write(0, &pattern(1, MIB as usize / 4)).unwrap();
    guest.write(16 * MIB - 512, &[1; 512]).unwrap();
    let watch = Background::start(&mut server.command("stat", &["--watch", "--interval=50ms"]));
    wait_until("a rate shows", || {
        guest.read(0, 512).unwrap();
        let is_busy = |line: &str| line.contains(" reads/s") && !line.contains(" 0 reads/s");
        watch.stdout().lines().any(is_busy)
    });
    let map = format!("██{}\n{:13}{}░\n", "·".repeat(62), "", "·".repeat(63));
    assert!(watch.stdout().contains(&map), "{}", watch.stdout());
    server
        .run("stat", &["--watch", "--json"])
        .failure(2, "--json");
}
