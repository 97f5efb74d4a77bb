//! A guest that stays up, and the steps of a test as calls to the tool in `src/agent/crash`.

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::Duration;

use serde::Deserialize;

use super::call::Call;
use super::schedule::Schedule;
use super::tree::Tree;
use super::{CrashTest, host_paths};
use crate::error::{Error, ErrorKind, Result};
use crate::{Command, Disk, Root, Vm};

const TOOL: &str = "/run/radixblk/bin/radixblk-crash";
/// How much of the end of a command's output is kept.
const OUTPUT_TAIL: usize = 4096;
/// The time for a step that runs no command of the user's.
const OWN_TIMEOUT: Duration = Duration::from_secs(120);

pub(super) struct Guest<'a> {
    pub vm: Vm,
    test: &'a CrashTest,
}

/// What the tool said, as far as it came.
#[derive(Default)]
pub(super) struct Answer {
    pub calls: Vec<Call>,
    pub tree: Option<Tree>,
    /// The digest of the tree, also if that was known already and so not sent.
    pub digest: Option<u64>,
    /// The status of the user's command, as a shell gives it.
    pub status: Option<i32>,
    /// Why the filesystem could not be mounted or read.
    pub broken: Option<String>,
    /// The set-up or the check was killed for taking too long, and has no status.
    pub is_late: bool,
    /// The tool itself was killed for that.
    pub timed_out: bool,
    /// The end of what the user's command printed.
    pub output: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Line {
    Call(Call),
    Tree(Tree),
    Known(u64),
    Status(i32),
    TooSlow(bool),
    Broken { cause: String },
}

/// What a check is told of a state.
pub(super) struct ShownState<'a> {
    pub name: String,
    pub marks: Vec<&'a str>,
    /// The digests of the trees that need no check.
    pub known: Vec<u64>,
}

impl<'a> Guest<'a> {
    pub fn boot(test: &'a CrashTest, disk: &Disk) -> Result<Self> {
        let vm = test.vm.clone().disk(disk).mount(false).boot()?;
        Ok(Self { vm, test })
    }

    pub fn set_up(&mut self) -> Result<Answer> {
        let step = self.step("set-up").args(self.script(&self.test.setup));
        self.ask_with_script(step)
    }

    /// Why this kernel cannot hold back the workload's writes, if it cannot.
    pub fn why_no_slow_disk(&mut self) -> Result<Option<String>> {
        let output = self.vm.execute(&self.step("try-slow-disk"))?;
        let cause = "the guest's kernel needs CONFIG_BLK_DEV_THROTTLING and CONFIG_MEMCG";
        Ok((!output.success()).then(|| format!("{cause} ({})", tail(output.stderr.trim_ascii()))))
    }

    pub fn mount_for_workload(&mut self) -> Result {
        self.ask_patiently(self.step("mount"))
    }

    /// Leaves the filesystem mounted.
    pub fn record(&mut self, schedule: &Schedule, timeout: Duration) -> Result<Answer> {
        let ending = match schedule {
            Schedule::Failing { .. } => "cut",
            _ => "settle",
        };
        let step = self.step("record").arg(schedule.words()).arg(ending);
        let workload = host_paths::in_command(&self.test.workload, &|words| self.vm.resolve(words));
        self.ask(step.args(workload), timeout)
    }

    /// Mounts the state and lists it. A tree that is not known is checked, if there is a check.
    pub fn visit(&mut self, shown: &ShownState<'_>) -> Result<Answer> {
        let check = self.script(&self.test.check);
        self.ask_with_script(self.step_in("visit", shown).args(check))
    }

    pub fn list(&mut self, shown: &ShownState<'_>) -> Result<Answer> {
        self.ask(self.step_in("visit", shown), OWN_TIMEOUT)
    }

    pub fn check_empty_folder(&mut self, shown: &ShownState<'_>) -> Result<Answer> {
        let check = self.script(&self.test.check);
        self.ask_with_script(self.step_in("check-empty", shown).args(check))
    }

    pub fn open(&mut self, shown: &ShownState<'_>) -> Result {
        self.ask_patiently(self.step_in("open", shown))
    }

    fn script(&self, script: &Option<String>) -> Option<String> {
        let resolve = |words: &[_]| self.vm.resolve(words);
        Some(host_paths::in_script(script.as_ref()?, &resolve))
    }

    fn step(&self, name: &str) -> Command {
        let (filesystem, options) = (self.test.filesystem_name(), &self.test.vm.mount_options);
        Command::from_words([TOOL, name, filesystem, options])
            .env("RADIXBLK_FOLDER", self.vm.mount_point())
            .current_dir("/")
    }

    fn step_in(&self, name: &str, shown: &ShownState<'_>) -> Command {
        let known: Vec<String> = shown.known.iter().map(u64::to_string).collect();
        let mut input = known.join(" ") + "\n";
        for mark in &shown.marks {
            input += mark;
            input.push('\n');
        }
        self.step(name)
            .env("RADIXBLK_STATE", &shown.name)
            .stdin(input)
    }

    fn kernel_fault(&mut self) -> String {
        match self.vm.check_kernel() {
            Err(fault) => fault.to_string(),
            Ok(()) => "the test's own tool was killed in the guest; is --memory too small?".into(),
        }
    }

    /// The tool times the user's script, so that a slow mount is not counted against it.
    fn ask_with_script(&mut self, step: Command) -> Result<Answer> {
        let limit = self.test.timeout;
        let step = step.env("RADIXBLK_TIMEOUT_MS", limit.as_millis().to_string());
        self.ask(step, limit.saturating_add(OWN_TIMEOUT))
    }

    fn ask_patiently(&mut self, step: Command) -> Result {
        if self.ask(step, OWN_TIMEOUT)?.timed_out {
            return Err(Error::new(
                ErrorKind::VmFailed,
                "the guest hangs while it mounts the disk",
            ));
        }
        Ok(())
    }

    fn ask(&mut self, step: Command, timeout: Duration) -> Result<Answer> {
        let output = self.vm.execute(&step.timeout(timeout))?;
        let mut answer = Answer {
            timed_out: output.timed_out,
            output: tail(&output.stderr),
            ..Answer::default()
        };
        if !answer.timed_out && !output.success() {
            // An oops kills the process that it happens in.
            let (kind, message) = match output.status {
                128.. => (ErrorKind::VmFailed, self.kernel_fault()),
                _ => (ErrorKind::Refused, answer.output.trim_end().to_owned()),
            };
            return Err(Error::new(kind, message));
        }
        for line in serde_json::Deserializer::from_slice(&output.stdout).into_iter() {
            match line {
                Ok(line) => answer.take(line),
                Err(_) if answer.timed_out => break,
                Err(error) => {
                    let message = format!("the guest's answer makes no sense: {error}");
                    return Err(Error::new(ErrorKind::VmFailed, message));
                }
            }
        }
        Ok(answer)
    }
}

impl Answer {
    fn take(&mut self, line: Line) {
        match line {
            Line::Call(call) => self.calls.push(call),
            Line::Tree(tree) => (self.digest, self.tree) = (Some(tree.digest), Some(tree)),
            Line::Known(digest) => self.digest = Some(digest),
            Line::Status(raw) => {
                let status = ExitStatus::from_raw(raw);
                self.status = status.code().or(status.signal().map(|signal| 128 + signal));
            }
            Line::TooSlow(is_late) => self.is_late = is_late,
            Line::Broken { cause } => self.broken = Some(cause),
        }
    }

    /// A sentence about the end of the user's command, followed by its output.
    pub fn describe_end(&self, subject: &str, test: &CrashTest) -> String {
        let timeout = test.timeout;
        let sentence = match self.status {
            Some(status) if !self.timed_out => format!("{subject} ended with status {status}"),
            _ => format!("{subject} did not end within {timeout:?} (see --timeout)"),
        };
        sentence + &quote_output(&self.output, test)
    }
}

/// The output of a command that failed with no crash, as further lines of an error message.
pub(super) fn quote_output(output: &str, test: &CrashTest) -> String {
    let mut text = String::new();
    for line in output.lines() {
        text += &format!("\n  | {line}");
    }
    if test.vm.root == Root::Host
        && let Ok(folder) = std::env::current_dir()
        && let Some(hint) = host_paths::hint(output, &folder)
    {
        text += &format!("\n{hint}");
    }
    text
}

fn tail(output: &[u8]) -> String {
    let skipped = output.len().saturating_sub(OUTPUT_TAIL);
    let ellipsis = if skipped > 0 { "..." } else { "" };
    format!("{ellipsis}{}", String::from_utf8_lossy(&output[skipped..]))
}
