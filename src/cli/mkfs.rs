//! `mkfs.tinyfs`: its arguments, its one question and its words.

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, value_parser};
use uuid::Uuid;

use super::units::parse_size;
use crate::tinyfs::format::{MAX_INODES, MAX_JOURNAL_BLOCKS, MIN_JOURNAL_BLOCKS};
use crate::tinyfs::mkfs::{Options, Plan};
use crate::tinyfs::{Error, Result};

/// Make a tinyfs filesystem
///
/// If DEVICE is not blank and both input and output are a terminal, it asks first. Otherwise it
/// overwrites whatever DEVICE holds, unless that is mounted.
#[derive(Parser)]
#[command(name = "mkfs.tinyfs", bin_name = "mkfs.tinyfs", version)]
pub struct Arguments {
    /// The filesystem's name, up to 64 bytes
    #[arg(short = 'L', long, value_parser = parse_label)]
    label: Option<[u8; 64]>,

    /// The filesystem's UUID [default: random]
    #[arg(short = 'U', long)]
    uuid: Option<Uuid>,

    /// Fill the filesystem with a copy of this folder
    #[arg(short, long, value_name = "DIR")]
    directory: Option<PathBuf>,

    /// How many files it can hold [default: one for each 8 KiB]
    #[arg(short = 'N', long, value_name = "COUNT")]
    #[arg(value_parser = value_parser!(u32).range(1..=i64::from(MAX_INODES)))]
    inodes: Option<u32>,

    /// The journal's size in 4 KiB blocks, 64 to 32768 [default: 1/64 of SIZE, at most 16384]
    #[arg(short = 'J', long, value_name = "BLOCKS")]
    #[arg(value_parser = value_parser!(u32)
        .range(i64::from(MIN_JOURNAL_BLOCKS)..=i64::from(MAX_JOURNAL_BLOCKS)))]
    journal_blocks: Option<u32>,

    /// Overwrite DEVICE without asking
    #[arg(short = 'F', long, visible_short_alias = 'f')]
    force: bool,

    /// Print only warnings and errors
    #[arg(short, long)]
    quiet: bool,

    /// A block device or an image file
    device: PathBuf,

    /// The filesystem's size, such as 64M. An image file is made or grown to hold it [default: all
    /// of DEVICE]
    #[arg(value_parser = parse_size_with_unit)]
    size: Option<u64>,
}

fn parse_label(text: &str) -> std::result::Result<[u8; 64], String> {
    let mut label = [0; 64];
    label
        .get_mut(..text.len())
        .ok_or_else(|| format!("it has {} bytes, and the limit is 64", text.len()))?
        .copy_from_slice(text.as_bytes());
    Ok(label)
}

fn parse_size_with_unit(text: &str) -> std::result::Result<u64, String> {
    let size = parse_size(text)?;
    let text = text.trim();
    if text.ends_with(|last: char| last.is_ascii_digit()) || text.starts_with("0x") {
        return Err(format!(
            "other mkfs programs read a bare number as blocks or KiB; give a unit, as in {size}B"
        ));
    }
    Ok(size)
}

/// Runs `mkfs.tinyfs` with the process's arguments.
pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
    match arguments.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("mkfs.tinyfs: {}: {error}", arguments.device.display());
            ExitCode::FAILURE
        }
    }
}

impl Arguments {
    fn run(&self) -> Result<()> {
        let options = Options {
            size: self.size,
            label: self.label,
            uuid: self.uuid,
            directory: self.directory.clone(),
            inodes: self.inodes,
            journal_blocks: self.journal_blocks,
        };
        let warn = |warning| eprintln!("mkfs.tinyfs: {warning}");
        let plan = Plan::new(&self.device, &options, &warn)?;
        let has_terminal = io::stdin().is_terminal() && io::stdout().is_terminal();
        if has_terminal
            && !self.force
            && let Some(contents) = plan.old_contents()?
            && !self.may_overwrite(contents)?
        {
            return Err(Error::Declined);
        }
        let superblock = plan.write()?;
        if !self.quiet {
            // The filesystem is made, whether or not anyone still reads the output.
            drop(writeln!(
                io::stdout(),
                "{}: tinyfs with {} blocks, {} inodes and a journal of {} blocks, UUID {}",
                self.device.display(),
                superblock.block_count,
                superblock.inode_count,
                superblock.journal_blocks,
                Uuid::from_bytes(superblock.uuid),
            ));
        }
        Ok(())
    }

    fn may_overwrite(&self, contents: &str) -> io::Result<bool> {
        let (mut output, device) = (io::stdout(), self.device.display());
        write!(output, "{device} holds {contents}. Overwrite it? [y/N] ")?;
        output.flush()?;
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        Ok(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"))
    }
}
