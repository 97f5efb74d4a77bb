//! The text file that lists the faults which a project has accepted.

use std::fs;
use std::io::{ErrorKind, Write};
use std::path::Path;

use super::explain::cause::Cause;
use super::{CrashTest, FailureGroup};
use crate::error::{Context, Error, Result};
use crate::image::Destination;

const VERSION: &str = "version 1";
const PREAMBLE: &str = "\
# Faults that `radixblk crash-test --known` counts, and does not fail the test for.
# Each line is one cause. Delete it when the fault is mended, or write the file again with --accept.";
const MAX_SIZE: u64 = 16 << 20;

pub struct KnownFile<'a> {
    path: &'a Path,
    /// Each with its cause, unless it is blank, a comment or the version.
    lines: Vec<(String, Option<Cause>)>,
    line_end: &'static str,
}

impl<'a> KnownFile<'a> {
    /// The test's file, if it names one. A test that accepts may name one that is not there yet.
    pub fn open(test: &'a CrashTest) -> Result<Option<Self>> {
        let Some(path) = &test.known else {
            return Ok(None);
        };
        let refusal =
            |cause: String| Error::invalid_input(format!("--known {}: {cause}", path.display()));
        let has_folder = path
            .parent()
            .is_some_and(|folder| folder.join(".").is_dir());
        let bytes = match fs::metadata(path) {
            Ok(file) if !file.is_file() || file.len() > MAX_SIZE => {
                Err("it is no list of faults".into())
            }
            Err(error) if error.kind() == ErrorKind::NotFound => match (test.accepts, has_folder) {
                (true, true) => Ok(Vec::new()),
                (true, false) => Err("its folder does not exist".into()),
                (false, _) => Err("there is no such file; --accept writes it".into()),
            },
            _ => fs::read(path).map_err(|error| error.to_string()),
        };
        Self::parse(path, bytes.map_err(refusal)?)
            .map(Some)
            .map_err(refusal)
    }

    pub fn parse(path: &'a Path, bytes: Vec<u8>) -> Result<Self, String> {
        let text = String::from_utf8(bytes)
            .ok()
            .filter(|text| !text.contains('\0'));
        let text = text.ok_or("it is not UTF-8; save it with that encoding")?;
        let line_end = if text.contains("\r\n") { "\r\n" } else { "\n" };
        let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n");
        let mut lines = Vec::new();
        for (number, line) in (1..).zip(text.split_terminator(['\n', '\r'])) {
            let words = Vec::from_iter(
                line.split('#')
                    .next()
                    .unwrap_or_default()
                    .split_whitespace(),
            );
            let cause = match words[..] {
                [] | ["version", "1"] => None,
                ["version", other] => {
                    return Err(format!("it has version {other}, and only 1 is known"));
                }
                _ => Some(
                    line.parse()
                        .map_err(|cause| format!("line {number}: {cause}"))?,
                ),
            };
            lines.push((line.into(), cause));
        }
        Ok(Self {
            path,
            lines,
            line_end,
        })
    }

    pub fn causes(&self) -> Vec<Cause> {
        self.lines
            .iter()
            .filter_map(|(_, cause)| cause.clone())
            .collect()
    }

    /// Adds the causes of `faults` that it lacks, and drops those that are `gone`, each with the
    /// comment right above it. All else stays as its reviewers have left it.
    pub fn rewrite<'b>(
        self,
        faults: impl Iterator<Item = &'b FailureGroup>,
        gone: &[Cause],
    ) -> Result {
        let mut listed = Vec::from_iter(self.causes().iter().map(Cause::to_string));
        let mut lines = Vec::<String>::new();
        for (line, cause) in self.lines {
            if cause.is_none_or(|cause| !gone.contains(&cause)) {
                lines.push(line);
                continue;
            }
            while lines
                .pop_if(|last| last.trim_start().starts_with('#'))
                .is_some()
            {}
            lines.pop_if(|last| last.trim().is_empty());
        }
        if !lines
            .iter()
            .any(|line| line.trim_start().starts_with("version"))
        {
            lines.splice(0..0, PREAMBLE.lines().chain([VERSION]).map(String::from));
        }
        for fault in faults {
            for cause in &fault.causes {
                if !listed.contains(cause) {
                    let note = fault
                        .fix
                        .first()
                        .map_or_else(|| fault.headline(), ToString::to_string);
                    lines.extend([String::new(), format!("# {note}"), cause.clone()]);
                    listed.push(cause.clone());
                }
            }
        }
        let save = || {
            let file = Destination::create(self.path)?;
            file.file()
                .write_all((lines.join(self.line_end) + self.line_end).as_bytes())?;
            file.commit()
        };
        save().context(format_args!("cannot write {}", self.path.display()))
    }
}
