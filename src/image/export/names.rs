//! What the name of a destination means: its format, and the file that it leads to.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use rustix::fs::{PROC_SUPER_MAGIC, statfs};

use crate::image::{Format, chain, probe};

/// Linux's own limit.
const MAX_LINKS: usize = 40;

/// The format for a destination if the user states none. An image is never turned into another
/// format unasked.
pub fn choose_format(path: &Path) -> io::Result<Format> {
    let suffix = path.extension().unwrap_or_default();
    if suffix.eq_ignore_ascii_case("qcow2") {
        return Ok(Format::Qcow2);
    }
    match present_format(path) {
        None => Ok(Format::Raw),
        Some(format) => Err(io::Error::other(format!(
            "it is a {format} image, and would become a raw one; \
             give --format raw or --format qcow2 to replace it"
        ))),
    }
}

fn present_format(path: &Path) -> Option<&'static str> {
    if matches!(follow_links(path), Ok(Target::StandardOutput)) {
        return None;
    }
    let kind = fs::metadata(path).ok()?.file_type();
    if !kind.is_file() && !kind.is_block_device() {
        return None;
    }
    let mut head = Vec::new();
    File::open(path)
        .ok()?
        .take(512)
        .read_to_end(&mut head)
        .ok()?;
    probe::image_format_name(&head)
}

/// The name by which an overlay at `destination` finds the file at `backing`.
///
/// A relative name in an overlay starts from the overlay's folder. So a file in or below that
/// folder keeps a relative name if it was given one, and the two can be moved together.
pub fn backing_name(backing: &Path, destination: &Path) -> io::Result<PathBuf> {
    let real_folder = |path: &Path| fs::canonicalize(folder(&std::path::absolute(path)?));
    let absolute = real_folder(backing)?.join(backing.file_name().unwrap_or_default());
    // An overlay that goes through a link, a pipe or a device will be opened from elsewhere.
    let stays = match fs::symlink_metadata(destination) {
        Ok(old) => old.is_file(),
        Err(_) => destination != Path::new("-"),
    };
    if backing.is_relative()
        && stays
        && let Ok(folder) = real_folder(destination)
        && let Ok(name) = absolute.strip_prefix(folder)
    {
        return Ok(match chain::has_protocol(name) {
            true => Path::new(".").join(name),
            false => name.to_owned(),
        });
    }
    Ok(absolute)
}

pub(super) enum Target {
    StandardOutput,
    /// A descriptor's link under /proc. Its holder expects the bytes in that very file.
    Descriptor,
    /// An absolute path that is no symbolic link, and need not exist.
    Path(PathBuf),
}

pub(super) fn follow_links(path: &Path) -> io::Result<Target> {
    if path == Path::new("-") {
        return Ok(Target::StandardOutput);
    }
    let mut path = std::path::absolute(path)?;
    for _ in 0..MAX_LINKS {
        let Ok(next) = fs::read_link(&path) else {
            return Ok(Target::Path(path));
        };
        if statfs(folder(&path))?.f_type == PROC_SUPER_MAGIC {
            let is_own = fs::canonicalize(folder(&path))? == fs::canonicalize("/proc/self/fd")?;
            return Ok(match is_own && path.ends_with("1") {
                true => Target::StandardOutput,
                false => Target::Descriptor,
            });
        }
        path = folder(&path).join(next);
    }
    Err(rustix::io::Errno::LOOP.into())
}

pub(super) fn folder(absolute_path: &Path) -> &Path {
    absolute_path.parent().unwrap_or(absolute_path)
}
