//! The cause of a fault, in words that hold in another run. A file of known faults has one to a line.

use std::fmt;
use std::str::FromStr;

use serde_json::Value;

/// Each `after`, `before` and `call` is a site.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Cause {
    Unsynced(MissingSync),
    /// A crash can keep a part of this call, which no sync prevents.
    Torn {
        call: String,
    },
    /// The folder is bad after this call, with nothing lost.
    Unfinished {
        after: String,
    },
    /// The model does not explain it, so it is known only by its looks.
    Other {
        looks: String,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct MissingSync {
    /// The shape of the path of the file or the folder.
    pub target: String,
    pub after: String,
    pub before: String,
    /// Where `before` overwrites the target itself, as a header does.
    pub offset: Option<u64>,
}

impl fmt::Display for Cause {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let quoted = |text: &str| Value::from(text);
        match self {
            Self::Unsynced(sync) => {
                let [target, after, before] =
                    [&sync.target, &sync.after, &sync.before].map(|text| quoted(text));
                write!(formatter, "unsynced {target} after {after} before {before}")?;
                sync.offset
                    .map_or(Ok(()), |offset| write!(formatter, " at {offset}"))
            }
            Self::Torn { call } => write!(formatter, "torn {}", quoted(call)),
            Self::Unfinished { after } => write!(formatter, "unfinished after {}", quoted(after)),
            Self::Other { looks } => write!(formatter, "other {}", quoted(looks)),
        }
    }
}

impl FromStr for Cause {
    type Err = &'static str;

    /// A `#` outside the quotes begins a comment.
    fn from_str(mut line: &str) -> Result<Self, Self::Err> {
        let (mut words, mut texts) = (Vec::new(), Vec::new());
        loop {
            let (plain, rest) = line.split_at(line.find(['"', '#']).unwrap_or(line.len()));
            words.extend(plain.split_whitespace());
            if !rest.starts_with('"') {
                break;
            }
            let mut strings = serde_json::Deserializer::from_str(rest).into_iter::<String>();
            texts.push(
                strings
                    .next()
                    .and_then(Result::ok)
                    .ok_or("a quoted text is malformed")?,
            );
            words.push("\"");
            line = &rest[strings.byte_offset()..];
        }
        let mut texts = texts.into_iter();
        let mut text = || texts.next().unwrap_or_default();
        Ok(match words[..] {
            [
                "unsynced",
                "\"",
                "after",
                "\"",
                "before",
                "\"",
                ref rest @ ..,
            ] => Self::Unsynced(MissingSync {
                target: text(),
                after: text(),
                before: text(),
                offset: match rest {
                    [] => None,
                    ["at", offset] => {
                        Some(offset.parse().map_err(|_| "expected a number after `at`")?)
                    }
                    _ => return Err("there is more than an entry on it"),
                },
            }),
            ["torn", "\""] => Self::Torn { call: text() },
            ["unfinished", "after", "\""] => Self::Unfinished { after: text() },
            ["other", "\""] => Self::Other { looks: text() },
            _ => {
                return Err(
                    "expected an entry as --accept writes it, or a comment that begins with #",
                );
            }
        })
    }
}
