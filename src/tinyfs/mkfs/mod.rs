//! `mkfs.tinyfs`: chooses the sizes and writes a new filesystem.
//!
//! It assumes nothing about what the device holds. The old superblock goes first and the new one
//! comes last, so a run that is cut short leaves no filesystem rather than half of one.

mod populate;

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, value_parser};
use uuid::Uuid;
use zerocopy::FromZeros;

use super::device::{Blocks, Changes, Device};
use super::error::{Error, Result};
use super::format::{
    BLOCK_SIZE, MAX_BLOCKS, MAX_INODES, MAX_JOURNAL_BLOCKS, MIN_JOURNAL_BLOCKS, ROOT_INODE,
    Superblock, VERSION,
};
use super::model::{File, Filesystem};

/// The superblock, the journal's first block, and the places up to 64 KiB where other
/// filesystems keep the signatures that `mount` and `blkid` would go on finding.
const WIPED_BLOCKS: u64 = 17;
const BLOCKS_PER_INODE: u64 = 2;
const BLOCKS_PER_JOURNAL_BLOCK: u64 = 64;
const LARGEST_DEFAULT_JOURNAL: u64 = 16_384;

/// Make a tinyfs filesystem
///
/// Whatever DEVICE holds is overwritten without a question, unless it is mounted.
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

    /// The journal's size in 4 KiB blocks, 64 to 32768 [default: 1/64 of DEVICE, at most 16384]
    #[arg(short = 'J', long, value_name = "BLOCKS")]
    #[arg(value_parser = value_parser!(u32)
        .range(i64::from(MIN_JOURNAL_BLOCKS)..=i64::from(MAX_JOURNAL_BLOCKS)))]
    journal_blocks: Option<u32>,

    /// Print only warnings and errors
    #[arg(short, long)]
    quiet: bool,

    /// A block device, or an image file that already has its size
    device: PathBuf,
}

fn parse_label(text: &str) -> std::result::Result<[u8; 64], String> {
    let mut label = [0; 64];
    label
        .get_mut(..text.len())
        .ok_or_else(|| format!("it has {} bytes, and the limit is 64", text.len()))?
        .copy_from_slice(text.as_bytes());
    Ok(label)
}

/// Runs `mkfs.tinyfs` with the process's arguments.
pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let device = arguments.device.display();
    match make(&arguments) {
        Ok(_) if arguments.quiet => {}
        // The filesystem is made, whether or not anyone still reads the output.
        Ok(superblock) => drop(writeln!(
            io::stdout(),
            "{device}: tinyfs with {} blocks, {} inodes and a journal of {} blocks, UUID {}",
            superblock.block_count,
            superblock.inode_count,
            superblock.journal_blocks,
            Uuid::from_bytes(superblock.uuid),
        )),
        Err(error) => {
            eprintln!("mkfs.tinyfs: {device}: {error}");
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}

fn make(arguments: &Arguments) -> Result<Superblock> {
    let device = Device::open(&arguments.device, true)?;
    let mut filesystem = Filesystem {
        superblock: plan(arguments, device.size())?,
        files: BTreeMap::from([(ROOT_INODE, File::directory(0o755))]),
    };
    // All that can be refused is refused before the first write.
    let copies = match &arguments.directory {
        Some(folder) => populate::survey(folder, &arguments.device, &mut filesystem)?,
        None => Vec::new(),
    };
    let mut changes = Changes::default();
    filesystem.store(&mut changes)?;

    device.write(0, &vec![0; (WIPED_BLOCKS * BLOCK_SIZE) as usize])?;
    device.flush()?;
    for (path, number) in copies {
        populate::copy_data(&path, &filesystem.files[&number], &device)
            .map_err(|error| error.at(&path))?;
    }
    device.commit(&changes)?;
    Ok(filesystem.superblock)
}

fn plan(arguments: &Arguments, device_size: u64) -> Result<Superblock> {
    let has = (device_size / BLOCK_SIZE).min(MAX_BLOCKS);
    let mut superblock = superblock_for(arguments, has);
    // The tables grow with the device, so finding the size to ask for takes a few rounds.
    while superblock.block_count < superblock.least_block_count() {
        superblock = superblock_for(arguments, superblock.least_block_count());
    }
    if superblock.block_count > has {
        return Err(Error::TooSmall {
            has: device_size,
            needs: superblock.block_count.get() * BLOCK_SIZE,
        });
    }
    Ok(superblock)
}

fn superblock_for(arguments: &Arguments, blocks: u64) -> Superblock {
    let inodes = (blocks / BLOCKS_PER_INODE).clamp(1, MAX_INODES.into());
    let journal = blocks / BLOCKS_PER_JOURNAL_BLOCK;
    let journal = journal.clamp(MIN_JOURNAL_BLOCKS.into(), LARGEST_DEFAULT_JOURNAL);
    // Records of an earlier filesystem must not pass for ours, even if the UUID is the same.
    let (random, more_random) = Uuid::new_v4().as_u64_pair();
    Superblock {
        version: VERSION.into(),
        block_count: blocks.into(),
        inode_count: arguments.inodes.unwrap_or(inodes as u32).into(),
        journal_blocks: arguments.journal_blocks.unwrap_or(journal as u32).into(),
        journal_sequence: (random ^ more_random).into(),
        uuid: arguments.uuid.unwrap_or_else(Uuid::new_v4).into_bytes(),
        label: arguments.label.unwrap_or([0; 64]),
        ..Superblock::new_zeroed()
    }
}
