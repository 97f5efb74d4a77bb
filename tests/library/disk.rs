//! Each call on a disk, and the kind of error that it gives.

use std::time::Duration;

use radixblk::{ErrorKind, ExportOptions, FaultRule, ForkOptions, Keep, Operation, Server};

use crate::support::{Failure, MIB, PATIENCE, assert_same, pattern};
use crate::{SIZE, assert_fails, attach, small_server};

#[test]
fn a_read_gives_any_bytes_of_the_disk_and_none_beyond() {
    let server = small_server();
    let disk = server.disk();
    let mut expected = vec![0; SIZE as usize];
    expected[4096..][..1 << 20].copy_from_slice(&pattern(1, 1 << 20));
    attach(&disk).write(4096, &pattern(1, 1 << 20)).unwrap();
    for (offset, length) in [
        (0, SIZE as usize),
        (4095, 300_001),
        (SIZE, 0),
        (SIZE - 1, 1),
    ] {
        let bytes = disk.read(offset, length).unwrap();
        assert_same(&bytes, &expected[offset as usize..][..length]);
    }
    for (offset, length) in [(SIZE, 1), (0, usize::MAX), (u64::MAX, 2)] {
        assert_fails(
            disk.read(offset, length),
            ErrorKind::Refused,
            "past the end",
        );
    }
    assert_eq!(disk.stat().unwrap().reads, 0);
}

#[test]
fn a_snapshot_is_read_forked_exported_and_returned_to() {
    let server = small_server();
    let disk = server.disk();
    let mut guest = attach(&disk);
    guest.write(0, &[1; 512]).unwrap();
    disk.snapshot("old").unwrap();
    guest.write(0, &[2; 512]).unwrap();
    assert_fails(disk.snapshot("old"), ErrorKind::AlreadyExists, "old");
    assert_eq!(disk.read_snapshot("old", 0, 1).unwrap(), [1]);
    let fork = disk.fork_with(ForkOptions::new().snapshot("old")).unwrap();
    assert_eq!(fork.read(0, 1).unwrap(), [1]);

    let folder = tempfile::tempdir().unwrap();
    let (old, new) = (folder.path().join("old"), folder.path().join("new"));
    let options = ExportOptions::new().snapshot("old");
    disk.export_with(&old, options).unwrap();
    disk.export(&new).unwrap();
    assert_eq!(std::fs::read(old).unwrap()[0], 1);
    assert_eq!(std::fs::read(new).unwrap()[0], 2);

    assert_fails(disk.rollback("old"), ErrorKind::InUse, "guest");
    disk.force_rollback("old").unwrap();
    assert_eq!(disk.read(0, 1).unwrap(), [1]);
    disk.remove_snapshot("old").unwrap();
    assert_fails(disk.read_snapshot("old", 0, 1), ErrorKind::NotFound, "old");
    let gone = disk.fork_with(ForkOptions::new().snapshot("old"));
    assert_fails(gone, ErrorKind::NotFound, "old");
}

#[test]
fn a_fork_goes_with_its_last_handle_even_under_a_guest() {
    let server = small_server();
    let disk = server.disk();
    let fork = disk.fork().unwrap();
    let (clone, socket) = (fork.clone(), fork.socket_path().to_owned());
    let mut guest = attach(&fork);
    drop(fork);
    guest.write(0, &[5; 512]).unwrap();
    assert_eq!(disk.read(0, 1).unwrap(), [0]);

    let child = clone.fork().unwrap();
    drop(clone);
    assert!(!socket.parent().unwrap().exists());
    assert_eq!(disk.stat().unwrap().forks.len(), 1);
    assert_eq!(child.read(0, 1).unwrap(), [5]);
}

#[test]
fn a_fork_at_a_chosen_path_stays_until_it_is_removed() {
    let (server, folder) = (small_server(), tempfile::tempdir().unwrap());
    let socket = folder.path().join("fork");
    let options = ForkOptions::new().socket_path(&socket);
    drop(server.disk().fork_with(options).unwrap());

    let fork = radixblk::Disk::connect(&socket).unwrap();
    let mut guest = attach(&fork);
    guest.flush().unwrap();
    assert_fails(fork.remove(), ErrorKind::InUse, "guest");
    drop(guest);
    crate::support::wait_until("the fork can go", || fork.remove().is_ok());
    assert!(!socket.exists());
    assert_fails(server.disk().remove(), ErrorKind::Refused, "not a fork");
}

#[test]
fn a_power_cut_leaves_what_was_flushed() {
    let builder = Server::builder().size(SIZE).volatile_cache(true);
    let server = builder.start().unwrap();
    let disk = server.disk();
    let mut guest = attach(&disk);
    guest.write(0, &[1; 512]).unwrap();
    guest.flush().unwrap();
    guest.write(512, &[2; 512]).unwrap();

    let cut = disk.power_cut(Keep::None).unwrap();
    assert_eq!((cut.kept, cut.lost, cut.torn), (0, 1, 0));
    assert_eq!(disk.read(511, 2).unwrap(), [1, 0]);
    assert_eq!(guest.flush(), Err(Failure::IoError));
    assert_fails(disk.power_cut(Keep::All), ErrorKind::PoweredOff, "already");

    disk.power_on().unwrap();
    guest.write(512, &[3; 512]).unwrap();
    assert_eq!(disk.power_cut(Keep::All).unwrap().kept, 1);
    assert_eq!(disk.read(511, 2).unwrap(), [1, 3]);
}

#[test]
fn a_fault_rule_acts_is_listed_and_is_removed() {
    let server = small_server();
    let disk = server.disk();
    let mut guest = attach(&disk);
    let rule = FaultRule::error().on([Operation::Flush]).nth(2);
    let id = disk.add_fault(rule.clone()).unwrap();
    let results = [(); 3].map(|()| guest.flush());
    assert_eq!(results, [Ok(()), Err(Failure::IoError), Ok(())]);
    let listed = &disk.faults().unwrap()[0];
    assert_eq!((listed.id, &listed.rule, listed.hits), (id, &rule, 1));
    disk.remove_fault(id).unwrap();
    assert_fails(disk.remove_fault(id), ErrorKind::NotFound, "no fault rule");

    disk.add_fault(FaultRule::error().range(0..512)).unwrap();
    assert_eq!(guest.read(0, 512), Err(Failure::IoError));
    assert_eq!(disk.read(0, 1).unwrap(), [0]);
    disk.clear_faults().unwrap();
    guest.read(0, 512).unwrap();

    for (rule, words) in [
        (FaultRule::flip().on([Operation::Write]), "only a read"),
        (FaultRule::error().probability(f64::NAN, 1), "probability"),
    ] {
        assert_fails(disk.add_fault(rule), ErrorKind::InvalidInput, words);
    }
}

#[test]
fn a_mark_needs_a_log_and_lands_in_it() {
    assert_fails(
        small_server().disk().mark("a"),
        ErrorKind::Refused,
        "record",
    );
    let folder = tempfile::tempdir().unwrap();
    let log = folder.path().join("log");
    let server = Server::builder().size(MIB).record(&log).start().unwrap();
    server.disk().mark("a promise").unwrap();
    drop(server);
    let bytes = std::fs::read(log).unwrap();
    assert!(bytes.windows(9).any(|text| text == b"a promise"));
}

#[test]
fn a_trace_waits_for_requests_and_ends_with_the_server() {
    let server = small_server();
    let mut trace = server.disk().trace().unwrap();
    assert_eq!(trace.next_within(Duration::ZERO).unwrap(), None);
    let mut guest = attach(&server.disk());
    guest.write(1024, &[1; 512]).unwrap();
    let event = trace.next_within(PATIENCE).unwrap().unwrap();
    assert_eq!((event.op.as_str(), event.sector), ("write", 2));

    guest.flush().unwrap();
    drop(server);
    let rest: Vec<_> = trace.by_ref().map(|event| event.unwrap().op).collect();
    assert_eq!(rest, ["flush"]);
    assert_fails(trace.next_within(PATIENCE), ErrorKind::NotServed, "served");
}

#[test]
fn the_cap_on_memory_has_a_kind_of_its_own() {
    let builder = Server::builder().size(SIZE).max_memory(MIB);
    let server = builder.start().unwrap();
    let mut results = (0..1000).map(|number| server.disk().snapshot(&number.to_string()));
    let error = results.find_map(Result::err).unwrap();
    assert_eq!(error.kind(), ErrorKind::OutOfMemory, "{error}");
}
