//! The sandbox that a serving process enters once start-up is done.
//!
//! Inside it the process can use its memory and the descriptors that it has or is sent, and
//! nothing else: it opens no file, makes no connection and starts no program. No step needs root.
//!
//! Landlock binds only the calling thread and the threads that it starts later, so [`enter`] must
//! come before the first thread. The seccomp filters reach all threads either way.

mod syscalls;
#[cfg(test)]
mod tests;
mod trap;

use landlock::{ABI, Access, AccessFs, AccessNet, Ruleset, RulesetAttr, RulesetStatus, Scope};

/// Why the process could not be confined.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("Landlock: {0}")]
    Landlock(#[from] landlock::RulesetError),
    #[error("seccomp: {0}")]
    Seccomp(#[from] seccompiler::Error),
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

/// Confines the process for good.
pub fn enter() -> Result<(), Error> {
    if std::fs::read_dir("/proc/self/task").is_ok_and(|threads| threads.count() > 1) {
        tracing::warn!("a thread started before the sandbox, so Landlock does not bind it");
    }
    rustix::thread::set_no_new_privs(true).map_err(std::io::Error::from)?;
    if !deny_all_paths()? {
        tracing::debug!("this kernel has no Landlock: the sandbox is seccomp alone");
    }
    trap::report_forbidden_calls()?;
    for filter in syscalls::filters().map_err(seccompiler::Error::from)? {
        seccompiler::apply_filter_all_threads(&filter)?;
    }
    Ok(())
}

/// Applies a Landlock rule set that grants nothing. Returns whether the kernel enforces it.
fn deny_all_paths() -> Result<bool, landlock::RulesetError> {
    // An older kernel enforces the part of this that it knows.
    let abi = ABI::V6;
    let status = Ruleset::default()
        .handle_access(AccessFs::from_all(abi))?
        .handle_access(AccessNet::from_all(abi))?
        .scope(Scope::from_all(abi))?
        .create()?
        .restrict_self()?;
    Ok(status.ruleset != RulesetStatus::NotEnforced)
}
