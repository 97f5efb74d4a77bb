//! The guest's half of a crash test. The host's half, `src/crash_test`, asks for one step at a time.
//!
//! | file | job |
//! |---|---|
//! | `mount` | mount the disk, and prove afterwards that the kernel has let go of it |
//! | `supervise`, `service` | run a command of the user's, with a limit on its time and with its server |
//! | `listing`, `hash`, `untouched` | list and digest the files, and read those only once that no run touches |
//! | `visit`, `edit` | mount a state, or build one of the model, and run the check on it |
//! | `record`, `teller` | run the workload, and tell each of its calls |
//! | `tracer`, `syscalls`, `decode`, `thread`, `paths` | stop at the calls that matter, and understand them |
//! | `stack` | save what the host needs to tell where in the program a call was made |
//! | `stores`, `requests` | the same for stores to mapped files, and for io_uring and AIO |
//! | `mirror`, `shadow` | tell what each call did to the files, for the model |
//! | `timing`, `checkpoint` | make the kernel write back and commit between those calls, and keep its journal short |
//! | `slow_disk`, `standstill` | hold each file's data back until something waits for it |
//! | `added_syncs`, `full_disk` | add the syncs of a fix, or refuse the calls that need space |

mod added_syncs;
mod checkpoint;
mod decode;
mod edit;
mod full_disk;
mod hash;
mod listing;
mod mirror;
mod mount;
mod paths;
mod record;
mod requests;
mod service;
mod shadow;
mod slow_disk;
mod stack;
mod standstill;
mod stores;
mod supervise;
mod syscalls;
mod teller;
mod thread;
mod timing;
mod tracer;
mod untouched;
mod visit;

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::process::Command;
use std::sync::{LazyLock, Mutex};

pub use service::serve;
pub use tracer::{TRACED, become_traced};

use self::untouched::Untouched;
use crate::command::lock;
use crate::port::Sender;
use crate::protocol::steps::{Findings, Setting, Step};
use crate::questions::Questions;
use crate::{mounts, sys, users};

/// The set-up and the workload get process numbers above this one, and checks below it. A lock file
/// that a crash left would otherwise, by luck, name a process of the check and seem to be held.
const PID_DIVIDE: &str = "16384";
const MOST_PIDS: &str = "4194304";
const PID_MAX: &str = "/proc/sys/kernel/pid_max";
/// A kernel without `CONFIG_CHECKPOINT_RESTORE` lacks this.
const LAST_PID: &str = "/proc/sys/kernel/ns_last_pid";

static UNTOUCHED: LazyLock<Mutex<Untouched>> = LazyLock::new(Mutex::default);

pub fn carry_out(
    step: Step,
    setting: &Setting,
    host: &Sender,
    questions: &Questions,
) -> io::Result<Findings> {
    let folder = &setting.folder;
    let mut findings = Findings::default();
    match step {
        Step::SetUp { script } => {
            mount::mount(setting)?;
            let _ = fs::write(PID_MAX, MOST_PIDS);
            let _ = fs::write(LAST_PID, PID_DIVIDE);
            // Many programs want to begin in an empty folder.
            let _ = fs::remove_dir(folder.join("lost+found"));
            users::give(folder, &setting.account)?;
            if let Some(script) = script {
                findings = supervise::run(shell(&script), setting)?;
            }
            let (files, untouched) = listing::list_set_up(folder, host)?;
            (findings.digest, *lock(&UNTOUCHED)) = (Some(files.send(host)), untouched);
            findings.is_disk_busy = !mount::release(folder)?;
        }
        Step::Mount => {
            mount::mount(setting)?;
            sys::sync_filesystem(&File::open(folder)?)?;
        }
        Step::Record { plan } => {
            let untouched = &mut *lock(&UNTOUCHED);
            findings = record::run(&plan, setting, untouched, host, questions)?;
            // A filesystem that met an error may have shut down.
            match listing::list_after_run(folder, untouched, host) {
                Ok(files) => findings.digest = Some(files.send(host)),
                Err(error) => findings.broken = Some(error.to_string()),
            }
        }
        Step::Unmount => findings.is_disk_busy = !mount::release(folder)?,
        Step::Keep {
            run,
            is_printed,
            bytes,
        } => visit::keep(run, is_printed, &bytes),
        Step::Visit {
            state,
            known,
            check,
        } => {
            findings = visit::visit(&state, &known, check.as_ref(), setting, host)?;
            findings.is_disk_busy = !mount::release(folder)?;
        }
        Step::CheckEmpty { state, check } => {
            mounts::mount("tmpfs", folder, "tmpfs", "")?;
            findings = visit::run_check(&check, &state, setting)?;
            findings.is_disk_busy = !mount::release(folder)?;
        }
        Step::Open { state } => {
            visit::write_promises(&state)?;
            findings = visit::open(&state, setting);
        }
        Step::Extract { state } => {
            findings = visit::open(&state, setting);
            if findings.broken.is_none() {
                mirror::Mirror::new(folder, false, host)?.send_all()?;
            }
            findings.is_disk_busy = !mount::release(folder)?;
        }
    }
    Ok(findings)
}

fn shell(script: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new("/bin/sh");
    command.arg("-c").arg(script);
    command
}
