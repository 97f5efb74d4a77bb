//! The files that a guest has from the start.
//!
//! | path | holds |
//! |---|---|
//! | `/run/radixblk` | the agent, and in `bin` a link for each of its tools |
//! | `/lib/modules` | the modules that are loaded at boot |
//! | `/host/NAME` | the user's copies |
//! | `/bin`, `/host/bin`, `/lib` | for a busybox root: busybox, the user's programs, their libraries |

mod archive;
mod busybox;

use std::path::{self, Path, PathBuf};

pub use archive::Archive;
pub use busybox::add_busybox_root;

use super::kernel::Module;
use super::{Error, Result};
use crate::error::Context;
use crate::protocol::{AGENT_PATH, BOOT_MODULES};

const AGENT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/agent"));

/// The agent's tools. Each is a link in `/run/radixblk/bin`.
const TOOLS: [&str; 3] = ["mark", "modprobe", "radixblk-serving"];

/// QEMU puts the archive below the 2 GiB line.
const MAX_SIZE: u64 = 1800 << 20;

pub fn with_agent() -> Result<Archive> {
    if AGENT.is_empty() {
        let message = "this radixblk cannot run guests: it must be built for x86-64, with the \
                       static C library installed (libc6-dev on Debian, glibc-static on Fedora)";
        return Err(Error::setup(message));
    }
    let mut archive = Archive::default();
    for folder in ["/dev", "/host/bin", "/mnt", "/proc", "/sys"] {
        archive.add_folder(folder, 0o755);
    }
    archive.add_file(AGENT_PATH, 0o755, AGENT);
    for tool in TOOLS {
        archive.add_link(format!("/run/radixblk/bin/{tool}"), AGENT_PATH);
    }
    archive.add_link("/sbin/modprobe", AGENT_PATH);
    Ok(archive)
}

/// Adds the modules. Process 1 loads the first `early` of them, and the names of the others are
/// returned.
pub fn add_modules(archive: &mut Archive, modules: Vec<Module>, early: usize) -> Vec<String> {
    let mut names = Vec::new();
    for (name, contents) in modules {
        archive.add_file(format!("/lib/modules/{name}.ko"), 0o644, contents);
        names.push(name);
    }
    let later = names.split_off(early);
    archive.add_file(BOOT_MODULES, 0o644, names.join("\n").into_bytes());
    later
}

pub fn add_copies(archive: &mut Archive, copies: &[PathBuf]) -> Result {
    let mut places: Vec<(PathBuf, PathBuf)> = Vec::new();
    for source in copies {
        let whole = absolute(source)?;
        let place = Path::new("/host").join(whole.file_name().unwrap_or_default());
        if let Some((_, other)) = places
            .iter()
            .find(|(taken, other)| *taken == place && *other != whole)
        {
            let (first, second) = (other.display(), source.display());
            let message = format!(
                "--copy {first} and {second} would both be {}",
                place.display()
            );
            return Err(Error::invalid_input(message));
        }
        archive.add_tree(&place, source)?;
        places.push((place, whole));
    }
    Ok(())
}

/// Makes a path absolute and free of `..`. Of its symbolic links, only those that a `..` follows
/// are resolved, since that leads to the parent of their target.
pub fn absolute(path: &Path) -> Result<PathBuf> {
    let mut plain = PathBuf::new();
    for part in path::absolute(path).context(path.display())?.components() {
        match part {
            path::Component::ParentDir => {
                if plain.is_symlink() {
                    plain = plain.canonicalize().context(path.display())?;
                }
                plain.pop();
            }
            other => plain.push(other),
        }
    }
    Ok(plain)
}

/// The most that a guest with this memory can unpack. The kernel gives the files half of what is
/// free while it holds the archive, which is as large as they are.
fn room_in(memory: u64) -> u64 {
    // Its code, a record of each page, and bounce buffers once some memory lies above 4 GiB.
    let bounce_buffers = if memory > 2 << 30 { 64 << 20 } else { 0 };
    let kernels_own = (64 << 20) + memory / 50 + bounce_buffers;
    (memory.saturating_sub(kernels_own) / 3).min(MAX_SIZE)
}

pub fn check_size(archive: &Archive, memory: u64) -> Result {
    let (size, room) = (archive.unpacked_size(), room_in(memory));
    if size <= room {
        return Ok(());
    }
    let remedy = if size <= MAX_SIZE {
        let mut enough = memory;
        while room_in(enough) < size {
            enough += 1 << 20;
        }
        format!("give it --memory {}M, or use --share", enough >> 20)
    } else {
        format!(
            "no guest takes more than {} MiB, so use --share",
            MAX_SIZE >> 20
        )
    };
    Err(Error::setup(format!(
        "what --copy and --with bring takes {} MiB with the guest's own files, and its memory has \
         room for {} MiB: {remedy}",
        size.div_ceil(1 << 20),
        room >> 20
    )))
}
