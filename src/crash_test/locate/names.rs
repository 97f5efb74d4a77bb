//! Turns the names in a binary into text, and a frame into words.

use std::fmt::{self, Write};
use std::path::Path;

use cpp_demangle::{DemangleOptions, Symbol};

use super::Frame;

/// A longer name is cut off.
const MOST_BYTES: usize = 1024;

/// Refuses more text when it is full, since a short mangled name can stand for a vast one.
#[derive(Default)]
struct Bounded(String);

impl Write for Bounded {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let fits = text.floor_char_boundary(MOST_BYTES - self.0.len());
        self.0.push_str(&text[..fits]);
        (fits == text.len()).then_some(()).ok_or(fmt::Error)
    }
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(&bytes[..bytes.len().min(MOST_BYTES)]).into_owned()
}

/// The name of a function, without a Rust function's hash or a C++ function's signature.
pub fn demangle(symbol: &[u8]) -> String {
    let symbol = &symbol[..symbol.len().min(16 * MOST_BYTES)];
    let mut name = Bounded::default();
    if let Ok(rust) = rustc_demangle::try_demangle(&String::from_utf8_lossy(symbol)) {
        let _ = write!(name, "{rust:#}");
    } else if symbol.starts_with(b"_Z")
        && let Ok(cpp) = Symbol::new(symbol)
    {
        let options = DemangleOptions::new().no_params().no_return_type();
        let _ = cpp.structured_demangle(&mut name, &options);
    }
    match name.0.is_empty() {
        true => text(symbol),
        false => name.0,
    }
}

impl Frame {
    /// A frame of which only the place in its binary is known.
    pub(super) fn at(binary: &Path, offset: u64) -> Self {
        Self {
            binary: text(binary.as_os_str().as_encoded_bytes()),
            offset,
            ..Self::default()
        }
    }
}

impl fmt::Display for Frame {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let binary = self.binary.rsplit('/').next().unwrap_or_default();
        let words = match (&self.function, self.file.as_ref().zip(self.line)) {
            (Some(function), Some((file, line))) => format!("{function} at {file}:{line}"),
            (Some(function), None) => format!("{function} in {binary}"),
            (None, Some((file, line))) => format!("{file}:{line}"),
            (None, None) => format!("{binary}+{:#x}", self.offset),
        };
        words
            .chars()
            .try_for_each(|character| match character.is_control() {
                true => write!(formatter, "{}", character.escape_default()),
                false => formatter.write_char(character),
            })
    }
}
