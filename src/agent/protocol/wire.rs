//! Values as bytes, and bytes as frames.
//!
//! A frame lies between a `START` and an `END` byte, which are escaped inside it. A reader can
//! therefore join a stream anywhere, as it must when the guest is reset or moves to another QEMU.
//! The agent is built without crates, so this does the job of `serde`.

use std::ffi::OsString;
use std::io::{self, BufRead, ErrorKind};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

const START: u8 = 0xf5;
const END: u8 = 0xf6;
/// The byte after this one has `FLIP` inverted.
const ESCAPE: u8 = 0xf7;
const FLIP: u8 = 0x80;

/// A value that can cross the channel.
pub trait Wire: Sized {
    fn put(&self, out: &mut Vec<u8>);
    /// Takes a value from the front of `input`, unless that is malformed.
    fn take(input: &mut &[u8]) -> Option<Self>;
}

pub fn to_frame(message: &impl Wire) -> Vec<u8> {
    let mut plain = Vec::new();
    message.put(&mut plain);
    let mut frame = Vec::with_capacity(plain.len() + plain.len() / 32 + 2);
    frame.push(START);
    for byte in plain {
        if matches!(byte, START | END | ESCAPE) {
            frame.extend([ESCAPE, byte ^ FLIP]);
        } else {
            frame.push(byte);
        }
    }
    frame.push(END);
    frame
}

/// Reads the next whole frame, of at most `limit` bytes. Returns `None` at the end of the input.
pub fn read_frame<T: Wire>(input: &mut impl BufRead, limit: u64) -> io::Result<Option<T>> {
    let invalid = |what: &str| io::Error::new(ErrorKind::InvalidData, what);
    loop {
        let mut frame = Vec::new();
        io::Read::take(&mut *input, limit).read_until(END, &mut frame)?;
        if frame.last() != Some(&END) {
            let is_too_long = frame.len() as u64 == limit;
            return if is_too_long {
                Err(invalid("a message is too long"))
            } else {
                Ok(None)
            };
        }
        frame.pop();
        // Whatever comes before the last start is a frame that was cut short.
        let Some(start) = frame.iter().rposition(|&byte| byte == START) else {
            continue;
        };
        let plain = unescape(&frame[start + 1..]);
        let message = T::take(&mut plain.as_slice());
        return message
            .map(Some)
            .ok_or_else(|| invalid("a message is malformed"));
    }
}

fn unescape(escaped: &[u8]) -> Vec<u8> {
    let mut plain = Vec::with_capacity(escaped.len());
    let mut runs = escaped.split(|&byte| byte == ESCAPE);
    plain.extend_from_slice(runs.next().unwrap_or_default());
    for run in runs {
        if let Some((first, rest)) = run.split_first() {
            plain.push(first ^ FLIP);
            plain.extend_from_slice(rest);
        }
    }
    plain
}

impl Wire for u64 {
    fn put(&self, out: &mut Vec<u8>) {
        out.extend(self.to_le_bytes());
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        let (bytes, rest) = input.split_first_chunk()?;
        *input = rest;
        Some(Self::from_le_bytes(*bytes))
    }
}

impl Wire for bool {
    fn put(&self, out: &mut Vec<u8>) {
        u64::from(*self).put(out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        Some(u64::take(input)? != 0)
    }
}

impl Wire for i32 {
    fn put(&self, out: &mut Vec<u8>) {
        u64::from(self.cast_unsigned()).put(out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        Some(u64::take(input)? as Self)
    }
}

impl<T: Wire> Wire for Option<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.is_some().put(out);
        if let Some(value) = self {
            value.put(out);
        }
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        match bool::take(input)? {
            true => T::take(input).map(Some),
            false => Some(None),
        }
    }
}

impl<T: Wire> Wire for Box<T> {
    fn put(&self, out: &mut Vec<u8>) {
        T::put(self, out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        T::take(input).map(Self::new)
    }
}

fn put_bytes(bytes: &[u8], out: &mut Vec<u8>) {
    (bytes.len() as u64).put(out);
    out.extend_from_slice(bytes);
}

impl Wire for Vec<u8> {
    fn put(&self, out: &mut Vec<u8>) {
        put_bytes(self, out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        let length = u64::take(input)?;
        Some(input.split_off(..length as usize)?.to_vec())
    }
}

impl Wire for String {
    fn put(&self, out: &mut Vec<u8>) {
        put_bytes(self.as_bytes(), out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        Self::from_utf8(Wire::take(input)?).ok()
    }
}

impl Wire for OsString {
    fn put(&self, out: &mut Vec<u8>) {
        put_bytes(self.as_bytes(), out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        Wire::take(input).map(Self::from_vec)
    }
}

impl Wire for PathBuf {
    fn put(&self, out: &mut Vec<u8>) {
        put_bytes(self.as_os_str().as_bytes(), out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        OsString::take(input).map(Self::from)
    }
}

impl<T: Wire> Wire for Vec<T> {
    fn put(&self, out: &mut Vec<u8>) {
        (self.len() as u64).put(out);
        for item in self {
            item.put(out);
        }
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        (0..u64::take(input)?).map(|_| T::take(input)).collect()
    }
}

impl<A: Wire, B: Wire> Wire for (A, B) {
    fn put(&self, out: &mut Vec<u8>) {
        self.0.put(out);
        self.1.put(out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        Some((A::take(input)?, B::take(input)?))
    }
}

/// Defines enums that cross the channel as a variant's name followed by its fields.
macro_rules! wire_enums {
    ($($(#[$about:meta])* pub enum $name:ident {
        $($(#[$note:meta])* $variant:ident
            $({ $($(#[$detail:meta])* $field:ident: $kind:ty),* $(,)? })?,)*
    })*) => {$(
        #[derive(Clone, Debug, PartialEq)]
        $(#[$about])*
        pub enum $name {
            $($(#[$note])* $variant $({ $($(#[$detail])* $field: $kind),* })?,)*
        }

        impl Wire for $name {
            fn put(&self, out: &mut Vec<u8>) {
                match self {
                    $(Self::$variant $({ $($field),* })? => {
                        String::from(stringify!($variant)).put(out);
                        $($($field.put(out);)*)?
                    })*
                }
            }

            fn take(input: &mut &[u8]) -> Option<Self> {
                match <String as Wire>::take(input)?.as_str() {
                    $(stringify!($variant) => {
                        Some(Self::$variant $({ $($field: Wire::take(input)?),* })?)
                    })*
                    _ => None,
                }
            }
        }
    )*};
}
pub(crate) use wire_enums;

/// Defines structs that cross the channel as their fields, in order.
macro_rules! wire_structs {
    ($($(#[$about:meta])* pub struct $name:ident {
        $($(#[$note:meta])* pub $field:ident: $kind:ty,)*
    })*) => {$(
        #[derive(Clone, Debug, PartialEq)]
        $(#[$about])*
        pub struct $name {
            $($(#[$note])* pub $field: $kind,)*
        }

        impl Wire for $name {
            fn put(&self, out: &mut Vec<u8>) {
                $(self.$field.put(out);)*
            }

            fn take(input: &mut &[u8]) -> Option<Self> {
                Some(Self { $($field: Wire::take(input)?,)* })
            }
        }
    )*};
}
pub(crate) use wire_structs;
