//! The guests of a test, and words for how their steps ended.

use super::trace::Listing;
use super::{CrashTest, host_paths};
use crate::client::Server;
use crate::error::Result;
use crate::protocol::steps::{Check, Findings, ServerTrouble, Service};
use crate::vm::{Filesystem, Root, StepReport, Vm};

pub fn boot(test: &CrashTest, server: &Server) -> Result<Vm> {
    let builder = test.vm.clone().disk(&server.disk()).mount(false);
    match test.vm.filesystem {
        // One without a journal needs it after each crash.
        Some(Filesystem::Ext4) => builder.with_program("e2fsck").boot(),
        _ => builder.boot(),
    }
}

/// A script of the user's, as the guest has to run it.
pub fn script(vm: &Vm, script: &Option<String>) -> Option<String> {
    let resolve = |words: &[_]| vm.resolve(words);
    Some(host_paths::in_script(script.as_ref()?, &resolve))
}

pub fn service(vm: &Vm, test: &CrashTest) -> Option<Service> {
    let (command, ready) = script(vm, &test.service).zip(script(vm, &test.ready))?;
    Some(Service { command, ready })
}

pub fn check(vm: &Vm, test: &CrashTest) -> Option<Check> {
    let (script, service) = (script(vm, &test.check)?, service(vm, test));
    Some(Check { script, service })
}

/// The files that a step has listed.
pub fn listing_in(report: &mut StepReport) -> Option<Listing> {
    let entries = std::mem::take(&mut report.entries);
    Some(Listing::new(report.findings.digest?, entries))
}

/// A sentence about the end of the user's command, followed by its output.
pub fn describe_end(subject: &str, findings: &Findings, test: &CrashTest) -> String {
    let timeout = test.timeout;
    let sentence = match (findings.server, findings.status) {
        (Some(ServerTrouble::Ended { status: 0 }), _) => {
            "the server ended with status 0 as it started; it has to stay in the foreground".into()
        }
        (Some(ServerTrouble::Ended { status }), _) => {
            format!("the server ended with status {status}")
        }
        (Some(ServerTrouble::NeverReady), _) => {
            format!("the server was not ready within {timeout:?} (see --ready and --timeout)")
        }
        (Some(ServerTrouble::NeverStopped), _) => {
            format!(
                "the server had not ended on SIGTERM when {timeout:?} were over (see --timeout)"
            )
        }
        (None, Some(status)) => format!("{subject} ended with status {status}"),
        (None, None) => format!("{subject} did not end within {timeout:?} (see --timeout)"),
    };
    sentence + &quote_output(&findings.output, test)
}

/// The output of a command that failed with no crash, as further lines of an error message.
pub fn quote_output(output: &str, test: &CrashTest) -> String {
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
