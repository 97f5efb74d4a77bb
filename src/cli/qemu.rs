//! The QEMU options that attach a disk, as text that a shell reads back unchanged.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::control::socket::is_plain;

/// One line of options. It is bytes because a path need not be UTF-8.
///
/// `num_queues` is for a disk that offers fewer queues than QEMU may ask for by itself.
pub fn options(socket: &Path, num_queues: Option<u16>) -> Vec<u8> {
    let mut chardev = b"socket,id=radixblk,path=".to_vec();
    for &byte in socket.as_os_str().as_bytes() {
        chardev.push(byte);
        // QEMU reads two commas as one that does not end the value.
        chardev.extend((byte == b',').then_some(byte));
    }
    let queues = num_queues.map_or(String::new(), |count| format!(",num-queues={count}"));
    [
        b"-m 1G -object memory-backend-memfd,id=mem,size=1G,share=on -machine memory-backend=mem",
        b" -chardev ".as_slice(),
        &shell_word(&chardev),
        b" -device vhost-user-blk-pci,chardev=radixblk",
        queues.as_bytes(),
        b"\n",
    ]
    .concat()
}

/// Plain options stay bare, so that `qemu $(cat options)` works too. The `shlex` crate would quote
/// them for their commas and equals signs.
fn shell_word(word: &[u8]) -> Vec<u8> {
    if word.iter().all(|b| is_plain(*b) || b",=".contains(b)) {
        return word.to_vec();
    }
    let quoted = shlex::bytes::try_quote(word);
    quoted.expect("a path has no NUL").into_owned()
}
