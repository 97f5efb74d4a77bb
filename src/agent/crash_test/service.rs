//! Runs a command as the client of a server: starts the server, waits until it is ready, runs the
//! client, and stops the server.
//!
//! A process of its own does that, so that all of it is traced and timed like any other command.

use std::ffi::OsString;
use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitCode, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::shell;
use super::supervise::Tail;
use super::tracer::explain_failed_start;
use crate::command::shell_status;
use crate::protocol::steps::{Findings, ServerTrouble, Service};
use crate::protocol::trace::END_MARK;
use crate::sys;

/// The link to the agent under which it is [`serve`].
const SERVING: &str = "/run/radixblk/bin/radixblk-serving";
/// What the server has printed, and what the last try of `ready` has.
const SERVER_LOG: &str = "/run/radixblk/server-log";
const READY_LOG: &str = "/run/radixblk/ready-log";
/// Holds `starting`, `serving`, `stopping`, or the status with which the server ended too soon.
const STAGE: &str = "/run/radixblk/server-stage";
const SIGTERM: i32 = 15;

/// What becomes of the server when its client has succeeded.
#[derive(Clone, Copy)]
pub enum Ending {
    /// It is left to be killed.
    Abrupt,
    Orderly,
    /// The mark `end` is made first, since the client has promised all by then.
    MarkedAndOrderly,
}

/// The words that run `client`, with the server if there is one.
pub fn with_server(
    service: &Option<Service>,
    ending: Ending,
    client: &[OsString],
) -> io::Result<Vec<OsString>> {
    let Some(Service { command, ready }) = service else {
        return Ok(client.to_vec());
    };
    for path in [SERVER_LOG, READY_LOG, STAGE] {
        File::create(path)?.set_permissions(Permissions::from_mode(0o666))?;
    }
    let words = [SERVING, command, ready, &(ending as u8).to_string()].map(OsString::from);
    Ok([&words, client].concat())
}

/// Adds what went wrong with the server, if anything did. Its output then replaces the client's.
pub fn blame_server(findings: &mut Findings) -> io::Result<()> {
    let (stage, mut output) = (fs::read_to_string(STAGE)?, Tail::default());
    output.add(&fs::read(SERVER_LOG)?);
    findings.server = Some(match (stage.as_str(), stage.parse()) {
        (_, Ok(status)) => ServerTrouble::Ended { status },
        ("serving", _) => return Ok(()),
        ("stopping", _) if findings.status.is_some() => return Ok(()),
        ("stopping", _) => ServerTrouble::NeverStopped,
        _ => {
            output.add(&fs::read(READY_LOG)?);
            ServerTrouble::NeverReady
        }
    });
    findings.output = output.text();
    Ok(())
}

/// The process in the middle. Its status is the client's.
pub fn serve(arguments: &[OsString]) -> io::Result<ExitCode> {
    let [server, ready, ending, program, arguments @ ..] = arguments else {
        return Err(io::ErrorKind::InvalidInput.into());
    };
    let is_ending = |wanted: Ending| *ending == *(wanted as u8).to_string();
    fs::write(STAGE, "starting")?;
    let mut server = logged(server, SERVER_LOG)?.process_group(0).spawn()?;
    let mut began = Instant::now();
    while !logged(ready, READY_LOG)?.status()?.success() {
        if has_died(&mut server, true)? {
            return Ok(ExitCode::FAILURE);
        }
        // The tries leave most of the time to the server.
        sleep((2 * began.elapsed()).clamp(Duration::from_millis(20), Duration::from_secs(1)));
        began = Instant::now();
    }
    if has_died(&mut server, true)? {
        return Ok(ExitCode::FAILURE);
    }
    fs::write(STAGE, "serving")?;
    let status = match Command::new(program).args(arguments).status() {
        Ok(status) => shell_status(status),
        Err(error) => explain_failed_start(program, arguments, &error),
    };
    if status != 0 {
        // A client notices that its server is going before the server's parent can.
        sleep(Duration::from_millis(50));
    }
    if has_died(&mut server, false)? {
        return Ok(ExitCode::FAILURE);
    } else if status != 0 || is_ending(Ending::Abrupt) {
        return Ok(status.into());
    } else if is_ending(Ending::MarkedAndOrderly) {
        Command::new(SERVING).arg0("mark").arg(END_MARK).status()?;
    }
    fs::write(STAGE, "stopping")?;
    sys::adopt_orphans()?;
    sys::signal_group(server.id(), SIGTERM);
    // The shell that started the server may end before it.
    sys::wait_for_group(server.id());
    Ok(ExitCode::SUCCESS)
}

fn logged(script: &OsString, log: &str) -> io::Result<Command> {
    File::create(log)?;
    let log = File::options().append(true).open(log)?;
    let mut command = shell(script);
    command
        .stdin(Stdio::null())
        .stdout(log.try_clone()?)
        .stderr(log);
    Ok(command)
}

/// Once it is ready, a server may end with status 0, since its client may have asked for that.
fn has_died(server: &mut Child, is_starting: bool) -> io::Result<bool> {
    let status = server.try_wait()?.map(shell_status);
    match status.filter(|&status| is_starting || status != 0) {
        Some(status) => fs::write(STAGE, status.to_string()).map(|()| true),
        None => Ok(false),
    }
}
