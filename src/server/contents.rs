//! Gives a server's first disk its memory and its data: blank, from an image, or from a state file.
//!
//! Whatever can be refused is checked before a file is changed. No thread is started.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use super::Config;
use crate::crash;
use crate::disk::{Disk, Opened, Pool, PoolOptions};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::image::{Image, digest_of};
use crate::util::format_size;

/// Opens the memory, and fills it from the image unless a state file already has the data.
pub fn open(config: &Config) -> Result<(Opened, Arc<Disk>)> {
    let image = match &config.image {
        Some(path) => Some(Image::open(path, config.image_options)?),
        None => None,
    };
    let size = disk_size(config, image.as_ref().map(Image::size))?;
    refuse_shared_files(config)?;
    let opened = Pool::open(&PoolOptions {
        size,
        max_memory: config.max_memory,
        prealloc: config.prealloc,
        state: config.state.clone(),
        ..PoolOptions::default()
    })?;
    let disk = opened.pool.main_disk(config.disk.clone());
    if opened.fresh {
        if let Some(image) = image {
            load(config, image, &disk)?;
        }
        opened.pool.mark_ready();
    } else {
        tracing::info!("resuming with the data in the --state file");
    }
    if let Some(path) = &config.record {
        let contents = digest_of(&disk.view(None)?)?;
        crash::record_from(&disk, path, contents)
            .context(format_args!("--record {}", path.display()))?;
    }
    Ok((opened, disk))
}

fn load(config: &Config, image: Image, disk: &Disk) -> Result {
    let size = image.size();
    let report = |done| {
        if let Some(progress) = &config.load_progress {
            progress(done, size);
        }
    };
    image.load(|offset, data| {
        report(offset);
        disk.write_at(offset, data).context("--image")
    })?;
    report(size);
    Ok(())
}

fn disk_size(config: &Config, image_size: Option<u64>) -> Result<u64> {
    let block = u64::from(config.disk.block_size);
    match (config.size, image_size) {
        (None, None) => Err(Error::invalid_input(
            "the disk needs a size: give --size, as in --size 1G, or an --image",
        )),
        (None, Some(0)) => Err(Error::new(
            ErrorKind::Image,
            "the --image is empty: give a --size",
        )),
        (None, Some(image)) => Ok(image.next_multiple_of(block)),
        (Some(size), _) if !size.is_multiple_of(block) => Err(Error::invalid_input(format!(
            "--size {size} is not a whole number of {block}-byte blocks; {} is",
            (size - size % block).max(block)
        ))),
        (Some(size), Some(image)) if size < image => {
            let message = format!(
                "--size {} is smaller than the image, which has {} ({image} bytes); \
                 raise it or leave it out",
                format_size(size),
                format_size(image)
            );
            Err(Error::new(ErrorKind::Image, message))
        }
        (Some(size), _) => Ok(size),
    }
}

/// A slip of the shell's history must not overwrite the image with a log or a state.
fn refuse_shared_files(config: &Config) -> Result {
    let identity = |path: &Path| fs::metadata(path).map(|file| (file.dev(), file.ino())).ok();
    let is_same =
        |a: &Path, b: &Path| a == b || identity(a).is_some_and(|a| identity(b) == Some(a));
    let image = ("--image", &config.image);
    let state = ("--state", &config.state);
    let record = ("--record", &config.record);
    for pair in [(image, state), (image, record), (state, record)] {
        if let ((first, Some(a)), (second, Some(b))) = pair
            && is_same(a, b)
        {
            let message = format!("{first} and {second} name the same file; each needs its own");
            return Err(Error::invalid_input(message));
        }
    }
    Ok(())
}
