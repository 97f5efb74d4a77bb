//! What the tools tell the host: one JSON object to a line of standard output.

use std::fmt::{Display, Write as _};
use std::io::{self, Write as _};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

#[derive(Default)]
pub struct Object(String);

impl Object {
    /// Adds a number, a boolean, or JSON that is already written.
    pub fn value(mut self, key: &str, value: impl Display) -> Self {
        let comma = if self.0.is_empty() { "" } else { "," };
        let _ = write!(self.0, "{comma}\"{key}\":{value}");
        self
    }

    pub fn text(self, key: &str, text: &str) -> Self {
        let mut quoted = String::from('"');
        for character in text.chars() {
            match character {
                '"' | '\\' | ..' ' => quoted += &format!("\\u{:04x}", character as u32),
                _ => quoted.push(character),
            }
        }
        self.value(key, quoted + "\"")
    }

    /// Adds a path as text that is safe to print. Different paths give different text.
    pub fn path(self, key: &str, path: &Path) -> Self {
        let mut text = String::new();
        for chunk in path.as_os_str().as_bytes().utf8_chunks() {
            for character in chunk.valid().chars() {
                if character == '\\' || character.is_control() {
                    text.extend(character.escape_default());
                } else {
                    text.push(character);
                }
            }
            text += &chunk.invalid().escape_ascii().to_string();
        }
        self.text(key, &text)
    }

    pub fn finish(self) -> String {
        format!("{{{}}}", self.0)
    }
}

/// Prints `{"KIND":VALUE}`.
pub fn tell(kind: &str, value: impl Display) -> io::Result<()> {
    writeln!(io::stdout(), "{{\"{kind}\":{value}}}")
}
