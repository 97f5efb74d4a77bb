//! Making a new file look like the one that it will replace.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::{MetadataExt, fchown};

use rustix::fs::{
    IFlags, XattrFlags, fgetxattr, flistxattr, fremovexattr, fsetxattr, ioctl_getflags,
    ioctl_setflags,
};
use rustix::io::Errno;

/// The most that Linux allows for one value, and for the list of names.
const MAX_ATTRIBUTE: usize = 64 << 10;

/// Gives `new` the owner, mode, access list, labels and flags of `old`, or fails.
pub(super) fn copy(old: &File, new: &File) -> io::Result<()> {
    let (wanted, found) = (old.metadata()?, new.metadata()?);
    if (wanted.uid(), wanted.gid()) != (found.uid(), found.gid()) {
        fchown(new, Some(wanted.uid()), Some(wanted.gid()))?;
    }
    // The folder may have given the new file an access list that the old one lacks.
    let (wanted_attributes, found_attributes) = (extended(old)?, extended(new)?);
    for name in found_attributes.keys() {
        if !wanted_attributes.contains_key(name) {
            fremovexattr(new, name.as_slice())?;
        }
    }
    for (name, value) in &wanted_attributes {
        if found_attributes.get(name) != Some(value) {
            fsetxattr(new, name.as_slice(), value, XattrFlags::empty())?;
        }
    }
    new.set_permissions(wanted.permissions())?;
    copy_flags(old, new)
}

fn extended(file: &File) -> io::Result<BTreeMap<Vec<u8>, Vec<u8>>> {
    let mut names = vec![0; MAX_ATTRIBUTE];
    let len = match flistxattr(file, &mut names[..]) {
        Err(Errno::OPNOTSUPP) => 0,
        result => result?,
    };
    let mut attributes = BTreeMap::new();
    let mut value = vec![0; MAX_ATTRIBUTE];
    for name in names[..len].split(|&byte| byte == 0) {
        if !name.is_empty() {
            let len = fgetxattr(file, name, &mut value[..])?;
            attributes.insert(name.to_vec(), value[..len].to_vec());
        }
    }
    Ok(attributes)
}

/// Those of `chattr`. Images on btrfs are often marked to be written in place.
fn copy_flags(old: &File, new: &File) -> io::Result<()> {
    let chosen =
        IFlags::NOCOW | IFlags::COMPRESSED | IFlags::NODUMP | IFlags::NOATIME | IFlags::SYNC;
    if let (Ok(wanted), Ok(found)) = (ioctl_getflags(old), ioctl_getflags(new))
        && wanted & chosen != found & chosen
    {
        ioctl_setflags(new, found.difference(chosen) | (wanted & chosen))?;
    }
    Ok(())
}
