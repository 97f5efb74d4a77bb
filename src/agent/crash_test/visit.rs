//! Mounts a crash state, and runs the check on it.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs;
use std::io;
use std::path::Path;
use std::process::Command;
use std::sync::Mutex;

use super::service::{self, Ending};
use super::{PID_DIVIDE, PID_MAX, edit, listing, mount, supervise};
use crate::command::lock;
use crate::port::Sender;
use crate::protocol::steps::{Check, Findings, Setting, StateFacts};
use crate::protocol::{MARKS_FILE, OUTPUT_FILE};
use crate::users;

/// The check's `$TMPDIR`.
const SCRATCH: &str = "/run/radixblk/check/tmp";

/// What each run wrote and printed. The host sends that once, and the states refer to it.
static KEPT: Mutex<BTreeMap<(u64, bool), Vec<u8>>> = Mutex::new(BTreeMap::new());

pub fn keep(run: u64, is_printed: bool, bytes: &[u8]) {
    let mut kept = lock(&KEPT);
    kept.entry((run, is_printed)).or_default().extend(bytes);
}

/// The findings say whether that failed.
pub fn open(state: &StateFacts, setting: &Setting) -> Findings {
    let mut findings = Findings::default();
    if let Err(error) = mount::mount(setting) {
        findings.broken = Some(error.to_string());
        return findings;
    }
    let mut kept = lock(&KEPT);
    let data = kept.entry((state.run, false)).or_default();
    let built = edit::apply(&setting.folder, &state.edits, data);
    findings.unmodelled = built.err().map(|error| error.to_string());
    findings
}

/// Unless the digest of the files is `known`, this runs the check, or sends them if there is none.
pub fn visit(
    state: &StateFacts,
    known: &[u64],
    check: Option<&Check>,
    setting: &Setting,
    host: &Sender,
) -> io::Result<Findings> {
    let mut findings = open(state, setting);
    if findings.broken.is_some() || findings.unmodelled.is_some() {
        return Ok(findings);
    }
    match listing::list_state(&setting.folder, &state.untouched, host) {
        Err(error) => findings.broken = Some(error.to_string()),
        Ok(files) => {
            match check {
                _ if known.contains(&files.digest) => {}
                Some(check) => findings = run_check(check, state, setting)?,
                None => drop(files.send(host)),
            }
            findings.digest = Some(files.digest);
        }
    }
    Ok(findings)
}

pub fn run_check(check: &Check, state: &StateFacts, setting: &Setting) -> io::Result<Findings> {
    write_promises(state)?;
    users::give(Path::new(SCRATCH), &setting.account)?;
    let _ = fs::write(PID_MAX, PID_DIVIDE);
    let client = ["/bin/sh", "-c", &check.script].map(OsString::from);
    let words = service::with_server(&check.service, Ending::Abrupt, &client)?;
    let mut command = Command::new(&words[0]);
    command.args(&words[1..]);
    command.env("RADIXBLK_STATE", &state.name);
    command.env("RADIXBLK_MARKS", MARKS_FILE);
    command.env("RADIXBLK_OUTPUT", OUTPUT_FILE);
    command.env("TMPDIR", SCRATCH);
    let mut findings = supervise::run(command, setting)?;
    if check.service.is_some() {
        service::blame_server(&mut findings)?;
    }
    Ok(findings)
}

/// Writes the marks and the output, in a folder that is otherwise as empty as `$TMPDIR` within it.
pub fn write_promises(state: &StateFacts) -> io::Result<()> {
    let _ = fs::remove_dir_all(Path::new(MARKS_FILE).with_file_name(""));
    fs::create_dir_all(SCRATCH)?;
    let lines = state.marks.iter().flat_map(|mark| [mark, "\n"]);
    fs::write(MARKS_FILE, lines.collect::<String>())?;
    let mut kept = lock(&KEPT);
    let printed = kept.entry((state.run, true)).or_default();
    let part = printed.get(..state.printed as usize);
    fs::write(OUTPUT_FILE, part.ok_or(io::ErrorKind::UnexpectedEof)?)
}
