//! Says which system call the sandbox stopped, then ends the process.
//!
//! The kernel has already refused the call when the handler runs. The handler only spares the user
//! a silent death, so nothing about safety rests on it.

use std::io::{self, Cursor, Write};

use libc::{c_int, c_void, siginfo_t};

/// What a shell reports for a death by SIGSYS.
pub const EXIT_STATUS: c_int = 128 + libc::SIGSYS;

/// The start of `siginfo_t` as the kernel fills it for SIGSYS.
#[repr(C)]
struct TrapInfo {
    signal_errno_and_code: [c_int; 3],
    instruction: *const c_void,
    syscall: c_int,
}

/// Installs the handler for SIGSYS.
pub fn report_forbidden_calls() -> io::Result<()> {
    // SAFETY: all zeros is a valid `sigaction`, and `report` has the signature that SA_SIGINFO
    // asks for and makes only async-signal-safe calls.
    let result = unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = report as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO;
        libc::sigaction(libc::SIGSYS, &action, std::ptr::null_mut())
    };
    match result {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

extern "C" fn report(_signal: c_int, info: *mut siginfo_t, _context: *mut c_void) {
    // SAFETY: the kernel passes a whole `siginfo_t`, which is larger than `TrapInfo`.
    let syscall = unsafe { (*info.cast::<TrapInfo>()).syscall };
    // The message is built on the stack because the stopped thread may be inside `malloc`.
    let mut message = Cursor::new([0; 160]);
    let _ = writeln!(
        message,
        "radixblk: the sandbox stopped system call {syscall}; \
         please report this (--sandbox none turns the sandbox off)"
    );
    let length = message.position() as usize;
    let _ = rustix::io::write(rustix::stdio::stderr(), &message.get_ref()[..length]);
    signal_hook::low_level::exit(EXIT_STATUS);
}
