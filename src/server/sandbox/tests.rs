//! A sandbox cannot be left, so each test runs again in a process of its own and enters it there.

use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::CommandExt;
use std::process::{Command, Output};
use std::sync::mpsc;
use std::thread;

use super::*;

/// Runs `body` in a new process that runs only the calling test.
fn in_new_process(body: impl FnOnce()) -> Output {
    const MARKER: &str = "RADIXBLK_TEST_IS_CHILD";
    if std::env::var_os(MARKER).is_some() {
        body();
        println!("reached the end");
        std::process::exit(0);
    }
    Command::new(std::env::current_exe().unwrap())
        .args(["--exact", "--nocapture", thread::current().name().unwrap()])
        .env(MARKER, "1")
        .output()
        .unwrap()
}

fn assert_passes(body: impl FnOnce()) {
    let output = in_new_process(body);
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(printed.contains("reached the end"), "{output:?}");
}

fn assert_stopped(syscall: libc::c_long, body: impl FnOnce()) {
    let output = in_new_process(body);
    assert_eq!(output.status.code(), Some(trap::EXIT_STATUS), "{output:?}");
    let message = format!("the sandbox stopped system call {syscall};");
    let printed = String::from_utf8_lossy(&output.stderr);
    assert!(printed.contains(&message), "{output:?}");
}

#[test]
fn making_a_socket_is_stopped() {
    assert_stopped(libc::SYS_socket, || {
        enter().unwrap();
        drop(UnixDatagram::unbound());
    });
}

#[test]
fn a_thread_from_before_is_stopped_too() {
    assert_stopped(libc::SYS_socket, || {
        let (go, wait) = mpsc::channel();
        let early = thread::spawn(move || wait.recv().map(|()| UnixDatagram::unbound()));
        enter().unwrap();
        go.send(()).unwrap();
        drop(early.join());
    });
}

#[test]
fn executable_memory_is_stopped() {
    use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous};
    assert_stopped(libc::SYS_mmap, || {
        enter().unwrap();
        let anywhere = std::ptr::null_mut();
        // SAFETY: a new mapping at an address of the kernel's choice disturbs no other memory.
        let _ = unsafe { mmap_anonymous(anywhere, 4096, ProtFlags::EXEC, MapFlags::PRIVATE) };
    });
}

#[test]
fn starting_a_program_fails() {
    assert_stopped(libc::SYS_execve, || {
        // Outside the sandbox the same program starts.
        assert!(Command::new("true").status().unwrap().success());
        enter().unwrap();
        drop(Command::new("true").exec());
    });
}

#[test]
fn making_a_process_is_stopped() {
    assert_stopped(libc::SYS_clone, || {
        enter().unwrap();
        let no_stack = 0;
        // SAFETY: this is `fork`. If it got through, both processes would only print and exit.
        unsafe { libc::syscall(libc::SYS_clone, libc::SIGCHLD, no_stack, 0, 0, 0) };
    });
}

#[test]
fn opening_a_file_is_declined_and_threads_still_work() {
    assert_passes(|| {
        let own_program = std::env::current_exe().unwrap();
        enter().unwrap();
        let error = File::open(own_program).unwrap_err();
        assert_eq!(error.raw_os_error(), Some(libc::ENOSYS));
        // Enough threads, with enough memory, to make `malloc` look for its tuning files.
        let threads: Vec<_> = (0..64)
            .map(|_| thread::spawn(|| vec![vec![1_u8; 100_000]; 20].len()))
            .collect();
        assert!(threads.into_iter().all(|t| t.join().unwrap() == 20));
    });
}

#[test]
fn landlock_alone_denies_files_exactly_when_it_says_so() {
    assert_passes(|| {
        let own_program = std::env::current_exe().unwrap();
        let enforced = deny_all_paths().unwrap();
        let error = File::open(own_program).err().map(|error| error.kind());
        assert_eq!(error, enforced.then_some(ErrorKind::PermissionDenied));
    });
}
