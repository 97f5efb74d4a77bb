//! The `blkio` crate as a front end that somebody else wrote.

use std::mem::MaybeUninit;

use blkio::{Blkio, Blkioq, ReqFlags};

use crate::support::*;
use crate::{SIZE, small_server};

const LEN: usize = 65536;
const NO_FLAGS: ReqFlags = ReqFlags::empty();

/// Waits for the one request on `queue`, and returns 0 or the negated errno.
fn result(queue: &mut Blkioq) -> i32 {
    let (mut completion, mut timeout) = ([MaybeUninit::uninit()], PATIENCE);
    assert_eq!(
        queue
            .do_io(&mut completion, 1, Some(&mut timeout), None)
            .unwrap(),
        1
    );
    // SAFETY: `do_io` said that it filled in one completion.
    unsafe { completion[0].assume_init_ref().ret }
}

#[test]
fn blkio_and_our_own_driver_see_the_same_disk() {
    let server = small_server(&[]);
    let mut expected = pattern(1, LEN);
    server.connect().write(0, &expected).unwrap();

    let mut blkio = Blkio::new("virtio-blk-vhost-user").unwrap();
    blkio
        .set_str("path", server.socket().to_str().unwrap())
        .unwrap();
    blkio.connect().unwrap();
    assert_eq!(blkio.get_u64("capacity").unwrap(), SIZE);
    blkio.set_i32("num-queues", 2).unwrap();
    let Ok([mut first, mut second]) = <[Blkioq; 2]>::try_from(blkio.start().unwrap().queues) else {
        panic!("blkio did not start two queues");
    };
    let region = blkio.alloc_mem_region(LEN).unwrap();
    blkio.map_mem_region(&region).unwrap();
    let buffer = region.addr as *mut u8;

    first.read(0, buffer, LEN, 0, NO_FLAGS);
    assert_eq!(result(&mut first), 0);
    // SAFETY: the region is `LEN` bytes long, and no request is in flight.
    assert_same(
        unsafe { std::slice::from_raw_parts(buffer, LEN) },
        &expected,
    );
    second.write(MIB, buffer, LEN, 0, NO_FLAGS);
    assert_eq!(result(&mut second), 0);
    first.discard(MIB, PAGE, 0, NO_FLAGS);
    assert_eq!(result(&mut first), 0);
    second.write_zeroes(MIB + 2 * PAGE, SECTOR, 0, NO_FLAGS);
    assert_eq!(result(&mut second), 0);
    first.flush(0, NO_FLAGS);
    assert_eq!(result(&mut first), 0);
    second.read(SIZE - SECTOR, buffer, LEN, 0, NO_FLAGS);
    assert_eq!(result(&mut second), -libc::EIO);
    drop((first, second, blkio));

    expected[..4096].fill(0);
    expected[8192..8704].fill(0);
    assert_same(&server.connect().read(MIB, LEN).unwrap(), &expected);
}
