//! `fsck.tinyfs`: its arguments, its words and its exit status.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use uuid::Uuid;

use crate::tinyfs::fsck::{Findings, examine, extract};
use crate::tinyfs::{Device, Result};

/// The exit statuses of fsck(8), which add up.
mod status {
    pub const CLEAN: u8 = 0;
    pub const MENDED: u8 = 1;
    pub const DAMAGED: u8 = 4;
    pub const FAILED: u8 = 8;
    pub const USAGE: u8 = 16;
}

/// Check and repair a tinyfs filesystem
///
/// Without -y nothing is written to DEVICE, and the journal is replayed only in memory.
///
/// The exit status is 0 if the filesystem is clean, 1 if damage was mended, 4 if damage remains,
/// 8 if the check or the extraction failed, and 16 for wrong usage.
#[derive(Parser)]
#[command(name = "fsck.tinyfs", bin_name = "fsck.tinyfs", version)]
pub struct Arguments {
    /// Only check, which is the default
    #[arg(short = 'n', long, conflicts_with = "repair")]
    no_repair: bool,

    /// Replay the journal onto DEVICE and mend all damage
    #[arg(short = 'y', long)]
    repair: bool,

    /// Copy the files into DIR, which must be new or empty
    #[arg(long, value_name = "DIR")]
    extract: Option<PathBuf>,

    /// Ignored; fsck(8) passes these at boot. Every check is a full one
    #[arg(short = 'f', visible_short_aliases = ['a', 'p'], action = clap::ArgAction::Count)]
    _at_boot: u8,

    /// A block device or an image file
    device: PathBuf,
}

/// Runs `fsck.tinyfs` with the process's arguments.
pub fn main() -> ExitCode {
    let status = match Arguments::try_parse() {
        Ok(arguments) => arguments.run().unwrap_or_else(|error| {
            let verb = if arguments.repair { "mend" } else { "check" };
            let device = arguments.device.display();
            eprintln!("fsck.tinyfs: cannot {verb} {device}: {error}");
            status::FAILED
        }),
        Err(help) if !help.use_stderr() => help.exit(),
        Err(error) => {
            drop(error.print());
            status::USAGE
        }
    };
    ExitCode::from(status)
}

impl Arguments {
    fn run(&self) -> Result<u8> {
        let device = Device::open(&self.device, self.repair)?;
        let mut findings = examine(&device)?;
        self.describe(&findings);
        let mut status = status::CLEAN;
        if let Some(folder) = &self.extract {
            let warn = |warning| eprintln!("fsck.tinyfs: {warning}");
            for error in extract(&findings.filesystem, &device, folder, &warn) {
                eprintln!("fsck.tinyfs: cannot extract {error}");
                status = status::FAILED;
            }
        }
        Ok(status | self.conclude(&mut findings, &device)?)
    }

    fn describe(&self, findings: &Findings) {
        let superblock = &findings.filesystem.superblock;
        let label = superblock.label.split(|&byte| byte == 0).next();
        let label = String::from_utf8_lossy(label.unwrap_or_default());
        let uuid = Uuid::from_bytes(superblock.uuid);
        self.say(format_args!("label {label:?}, UUID {uuid}"));
        if findings.replayed > 0 {
            self.say(format_args!("journal records: {}", findings.replayed));
        }
        for line in findings.problems.lines() {
            self.say(line);
        }
    }

    fn conclude(&self, findings: &mut Findings, device: &Device) -> Result<u8> {
        let count = findings.problems.count();
        let problems = format!("{count} problem{}", if count == 1 { "" } else { "s" });
        if count > 0 && !self.repair {
            self.say(format_args!("{problems}; -y mends what it can"));
            return Ok(status::DAMAGED);
        }
        if self.repair && (count > 0 || findings.replayed > 0) {
            if let Err(error) = findings.mend(device) {
                self.say(format_args!("cannot mend it, so left it alone: {error}"));
                let failure = if count > 0 {
                    status::DAMAGED
                } else {
                    status::FAILED
                };
                return Ok(failure);
            }
            device.commit(&findings.changes)?;
        }
        if count > 0 {
            self.say(format_args!("{problems} mended"));
            return Ok(status::MENDED);
        }
        let superblock = &findings.filesystem.superblock;
        self.say(format_args!(
            "clean; inodes in use: {}, free: {}; free blocks: {}",
            findings.filesystem.files.len(),
            superblock.free_inodes,
            superblock.free_blocks,
        ));
        Ok(status::CLEAN)
    }

    /// A reader that has gone away must not stop a repair, so errors are dropped.
    fn say(&self, line: impl Display) {
        drop(writeln!(io::stdout(), "{}: {line}", self.device.display()));
    }
}
