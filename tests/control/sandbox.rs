//! The sandbox from outside. The unit tests of `sandbox` show what it stops.

use std::fs;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;

use rustix::process::{Resource, Rlimit, setrlimit};
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

use crate::support::{Client, ClientOptions, Process, Server, radixblk};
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

/// The call by which a process enters Landlock, or else by which it learns that the kernel has none.
fn landlock_call() -> libc::c_long {
    const ASK_FOR_VERSION: libc::c_uint = 1;
    // SAFETY: with this flag the call takes no rule set, and only returns a number.
    let version =
        unsafe { libc::syscall(libc::SYS_landlock_create_ruleset, 0, 0, ASK_FOR_VERSION) };
    match version {
        1.. => libc::SYS_landlock_restrict_self,
        _ => libc::SYS_landlock_create_ruleset,
    }
}

/// Starts a server under a filter that kills the thread which enters Landlock, and that thread
/// alone. The process therefore dies only if it does enter Landlock, and has no other thread then.
fn assert_enters_landlock_alone(folder: &Path, options: &[&str]) {
    let calls = [(landlock_call(), Vec::new())].into();
    let architecture = std::env::consts::ARCH.try_into().unwrap();
    let (allow, kill) = (SeccompAction::Allow, SeccompAction::KillThread);
    let filter = SeccompFilter::new(calls, allow, kill, architecture).unwrap();
    let filter = BpfProgram::try_from(filter).unwrap();
    let prepare = move || {
        let none = Rlimit {
            current: Some(0),
            maximum: Some(0),
        };
        setrlimit(Resource::Core, none)?;
        seccompiler::apply_filter(&filter).map_err(|_| std::io::Error::last_os_error())
    };
    let mut command = radixblk();
    command
        .current_dir(folder)
        .args(["--socket-path=disk", "--log-level=error"])
        .args(options);
    // SAFETY: the closure makes only system calls, which are safe between `fork` and `exec`.
    unsafe { command.pre_exec(prepare) };
    assert_eq!(
        Process::spawn(&mut command).wait().signal(),
        Some(libc::SIGSYS)
    );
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
    assert_enters_landlock_alone(folder.path(), &options);
    fs::remove_file(folder.path().join("state")).unwrap();

    let mut server = Server::start_in(folder, &options);
    fork(&server, "f");
    server.restart();
    server.stat();
    assert!(!server.log().contains("Landlock"), "{}", server.log());
    // Once more, now that the state file has a fork to bring back.
    server.kill();
    assert_enters_landlock_alone(&server.path(""), &options);
}
