//! Paths as text that is safe to print, and back. Different paths give different text.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

pub fn printable(path: &Path) -> String {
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
    text
}

pub fn path_from(mut text: &str) -> PathBuf {
    let mut bytes = Vec::new();
    while let Some((plain, escape)) = text.split_once('\\') {
        let (meant, rest) = unescape(escape).unwrap_or((vec![b'\\'], escape));
        bytes.extend(plain.bytes().chain(meant));
        text = rest;
    }
    bytes.extend(text.bytes());
    OsString::from_vec(bytes).into()
}

/// What the text after a backslash begins with, and what follows that.
fn unescape(text: &str) -> Option<(Vec<u8>, &str)> {
    let (letter, rest) = text.split_at_checked(1)?;
    let (meant, rest) = match letter {
        "t" => ('\t', rest),
        "r" => ('\r', rest),
        "n" => ('\n', rest),
        "\\" => ('\\', rest),
        "u" => {
            let (digits, rest) = rest.strip_prefix('{')?.split_once('}')?;
            (char::from_u32(u32::from_str_radix(digits, 16).ok()?)?, rest)
        }
        _ => {
            let (digits, rest) = rest.split_at_checked(2)?;
            return Some((vec![u8::from_str_radix(digits, 16).ok()?], rest));
        }
    };
    Some((meant.to_string().into_bytes(), rest))
}
