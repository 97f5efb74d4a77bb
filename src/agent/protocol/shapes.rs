//! How a place in a workload is known again in another run, whose temporary names differ.
//!
//! The *shape* of a path or a mark is its text with `*` for each word that varies, and `#` for the
//! digits within any other word.

use super::trace::Call;
use super::wire::{Wire, wire_structs};

/// The shape of anything that the workload prints.
pub const OUTPUT_SHAPE: &str = "output";

wire_structs! {
    #[derive(Default)]
    pub struct Shapes {
        /// The words that do not vary, in order, as [`plain_word`] gives them.
        pub lasting: Vec<String>,
    }

    /// An fsync that is made on the workload's behalf, of what it has changed and not synced.
    pub struct AddedSync {
        /// The shape of the path of the files, or of the folders.
        pub target: String,
        pub is_folder: bool,
        /// The shape of the call, the mark or the output that must wait for it.
        pub before: String,
        /// Only a write that begins here waits.
        pub offset: Option<u64>,
        /// Which of those with that shape wait, in order and counted from 0. `None` means all.
        pub turns: Option<Vec<u64>>,
    }
}

pub fn is_in_word(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

/// `None` for a number, also a hexadecimal one.
pub fn plain_word(word: &str) -> Option<String> {
    if word.bytes().all(|byte| byte.is_ascii_hexdigit())
        && word.bytes().any(|byte| byte.is_ascii_digit())
    {
        return None;
    }
    let mut plain = String::new();
    for character in word.chars() {
        match character {
            '0'..='9' if plain.ends_with('#') => {}
            '0'..='9' => plain.push('#'),
            other => plain.push(other),
        }
    }
    Some(plain)
}

impl Shapes {
    pub fn of_text(&self, text: &str) -> String {
        let mut shape = String::new();
        for part in text.split_inclusive(|character| !is_in_word(character)) {
            let word = part.trim_end_matches(|character| !is_in_word(character));
            match plain_word(word) {
                Some(plain) if word.is_empty() || self.lasting.binary_search(&plain).is_ok() => {
                    shape += &plain;
                }
                _ => shape.push('*'),
            }
            shape += &part[word.len()..];
        }
        shape
    }

    pub fn of_call(&self, call: &Call) -> String {
        let shape = format!("{} {}", call.name, self.of_text(&call.path));
        match &call.to {
            Some(to) => format!("{shape} to {}", self.of_text(to)),
            None => shape,
        }
    }

    pub fn of_mark(&self, text: &str) -> String {
        format!("mark {}", self.of_text(text).escape_debug())
    }
}
