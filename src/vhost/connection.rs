//! Reads a front end's messages until it leaves, and says why if it has to be dropped.
//!
//! The `vhost` crate calls every malformed message "invalid". To name the cause, the start of each
//! message is looked at here before the crate takes it off the socket.

use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{ioctl_fionread, retry_on_intr};
use rustix::net::{RecvFlags, recv};
use vhost::vhost_user::message::{
    FrontendReq, MAX_ATTACHED_FD_ENTRIES, MAX_MSG_SIZE, VhostUserMemory, VhostUserMemoryRegion,
};
use vhost::vhost_user::{BackendReqHandler, Error};
use zerocopy::{FromBytes, IntoBytes};

use super::memory_file::SHARE_ADVICE;
use super::messages::Handler;

const HEADER_LEN: usize = 12;
/// The low bits of a header's flags.
const VERSION_MASK: u32 = 3;
/// How many milliseconds the pieces of one message may take to arrive.
const PIECES_MILLISECONDS: usize = 1000;

/// A message's header, and the first word of its body.
#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
struct Start {
    request: u32,
    flags: u32,
    body_len: u32,
    first_word: u32,
}

/// Returns when the front end has left, or with the reason to drop it. Its workers have ended.
pub fn serve(socket: &UnixStream, handler: Handler) -> Result<(), String> {
    let copy = socket.try_clone().map_err(|error| error.to_string())?;
    let mut reader = BackendReqHandler::from_stream(copy, Arc::new(Mutex::new(handler)));
    loop {
        let start = peek(socket);
        match reader.handle_request() {
            Ok(()) => {}
            Err(Error::Disconnected | Error::SocketBroken(_)) => return Ok(()),
            Err(error) => return Err(explain(&start, error)),
        }
    }
}

/// Waits for a message, and a while for all of it: the crate reads a body in a single call.
fn peek(socket: &UnixStream) -> Start {
    let mut start = Start::default();
    for _ in 0..PIECES_MILLISECONDS {
        let _ = retry_on_intr(|| recv(socket, start.as_mut_bytes(), RecvFlags::PEEK));
        let (arrived, body_len) = (ioctl_fionread(socket).unwrap_or(0), start.body_len as usize);
        if arrived as usize >= HEADER_LEN + body_len || body_len > MAX_MSG_SIZE {
            break;
        }
        let millisecond = Timespec {
            tv_sec: 0,
            tv_nsec: 1_000_000,
        };
        let mut hang_up = [PollFd::new(socket, PollFlags::RDHUP)];
        if poll(&mut hang_up, Some(&millisecond)) == Ok(1) {
            break;
        }
    }
    // More may have arrived since the last look.
    let _ = recv(
        socket,
        start.as_mut_bytes(),
        RecvFlags::PEEK | RecvFlags::DONTWAIT,
    );
    start
}

fn explain(start: &Start, error: Error) -> String {
    if matches!(error, Error::PartialMessage) {
        return "the connection ended in the middle of a message".into();
    }
    if start.flags & VERSION_MASK != 1 {
        return "what it sent is not a message of vhost-user version 1".into();
    }
    let Ok(request) = FrontendReq::try_from(start.request) else {
        return format!("it sent a message of the unknown type {}", start.request);
    };
    let cause = match error {
        Error::ReqHandlerError(cause) => cause.to_string(),
        Error::InactiveFeature(feature) => not_negotiated(feature.iter_names()),
        Error::InactiveOperation(feature) => not_negotiated(feature.iter_names()),
        Error::InvalidMessage | Error::InvalidParam | Error::IncorrectFds => {
            malformation(start, request)
        }
        other => other.to_string(),
    };
    format!("its message {request:?} was refused: {cause}")
}

fn not_negotiated<T>(mut names: impl Iterator<Item = (&'static str, T)>) -> String {
    let name = names.next().map_or("", |(name, _)| name);
    format!("it needs the feature {name}, which was not negotiated")
}

fn malformation(start: &Start, request: FrontendReq) -> String {
    let (len, regions) = (start.body_len as usize, start.first_word as usize);
    let table_len = size_of::<VhostUserMemory>() + regions * size_of::<VhostUserMemoryRegion>();
    match request {
        FrontendReq::SET_MEM_TABLE if len >= size_of::<VhostUserMemory>() && regions == 0 => {
            format!("the memory table is empty; {SHARE_ADVICE}")
        }
        FrontendReq::SET_MEM_TABLE if regions > MAX_ATTACHED_FD_ENTRIES => format!(
            "the memory table has {regions} regions, and at most {MAX_ATTACHED_FD_ENTRIES} fit"
        ),
        FrontendReq::SET_MEM_TABLE if len != table_len => format!(
            "the memory table is {}: its size is {len} bytes, and its count of regions, {regions}, \
             calls for {table_len}",
            if len > table_len {
                "padded"
            } else {
                "cut short"
            }
        ),
        FrontendReq::SET_MEM_TABLE | FrontendReq::ADD_MEM_REG => {
            "a region is empty, wraps around, or came without its file descriptor".into()
        }
        FrontendReq::SET_VRING_ADDR if len == 40 => {
            "a part of the ring is misaligned, or a flag is unknown".into()
        }
        FrontendReq::SET_LOG_FD | FrontendReq::SET_STATUS | FrontendReq::GET_STATUS => {
            "radixblk does not support it".into()
        }
        _ => format!(
            "its size ({len} bytes), values or file descriptors do not suit a block device's \
             message of that type"
        ),
    }
}
