//! The sandbox from outside. The unit tests of `sandbox` show what it stops.

use std::fs;

use crate::support::{Client, ClientOptions, Server};
use crate::{fork, small_server};

/// A field of /proc's status, for each thread that is still there.
fn field_of_threads(server: &Server, field: &str) -> Vec<u32> {
    let field_of = |thread| {
        let status = fs::read_to_string(format!("/proc/{thread}/status")).ok()?;
        let value = status.lines().find_map(|line| line.strip_prefix(field));
        Some(value.unwrap().trim().parse().unwrap())
    };
    server.threads().into_iter().filter_map(field_of).collect()
}

#[test]
fn every_thread_is_confined_by_default() {
    let server = small_server();
    let mut guest = Client::connect_with(&fork(&server, "f"), ClientOptions::default().queues(2));
    guest.flush().unwrap();
    let modes = field_of_threads(&server, "Seccomp:");
    assert!(modes.len() > 3 && modes.iter().all(|&mode| mode == 2));
    assert!(
        field_of_threads(&server, "NoNewPrivs:")
            .iter()
            .all(|&on| on == 1)
    );
}

#[test]
fn sandbox_none_leaves_the_filters_out() {
    // A container has filters of its own, so only the difference tells.
    let filters = |server: &Server| {
        server.stat();
        field_of_threads(server, "Seccomp_filters:")[0]
    };
    let free = Server::start(&["--size=1M", "--sandbox=none"]);
    assert_eq!(filters(&small_server()), filters(&free) + 2);
}

#[test]
fn no_thread_starts_before_landlock() {
    let folder = tempfile::tempdir_in("/dev/shm").unwrap();
    fs::write(folder.path().join("image"), [1; 4096]).unwrap();
    let options = [
        "--image=image",
        "--state=state",
        "--record=log",
        "--prealloc",
    ];
    let mut server = Server::start_in(folder, &options);
    fork(&server, "f");
    server.restart();
    server.stat();
    assert!(!server.log().contains("Landlock"), "{}", server.log());
}
