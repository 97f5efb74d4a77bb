//! Writes the files that `--report` names.

use std::io::Write;
use std::path::PathBuf;

use serde_json::{Value, json};

use crate::cli::note;
use crate::crash_test::Report;
use crate::error::Context;
use crate::image::Destination;
use crate::{Error, Result};

#[derive(Clone)]
pub struct ReportFile {
    path: PathBuf,
    format: Format,
}

#[derive(Clone, Copy)]
enum Format {
    Html,
    Junit,
    Json,
}

impl ReportFile {
    pub fn parse(path: PathBuf) -> Result<Self, &'static str> {
        let ending = path.extension().unwrap_or_default().to_ascii_lowercase();
        let format = match ending.to_str() {
            Some("html" | "htm") => Format::Html,
            Some("xml") => Format::Junit,
            Some("json") => Format::Json,
            _ => return Err("expected a name that ends in .html, .xml or .json"),
        };
        Ok(Self { path, format })
    }

    fn flaw(&self) -> Option<&'static str> {
        match self.path.with_file_name(".").is_dir() {
            true => self.path.is_dir().then_some("it is a folder"),
            false => Some("its folder does not exist"),
        }
    }

    fn write(&self, outcome: Result<&Report, &str>) -> Result {
        let text = match (self.format, outcome) {
            (Format::Html, Ok(report)) => report.to_html(),
            (Format::Html, Err(error)) => Report::html_of_error(error),
            (Format::Junit, Ok(report)) => report.to_junit(),
            (Format::Junit, Err(error)) => Report::junit_of_error(error),
            (Format::Json, Ok(report)) => format!("{}\n", json!(report)),
            (Format::Json, Err(error)) => format!("{}\n", json_of_error(error)),
        };
        let save = || {
            let file = Destination::create(&self.path)?;
            file.file().write_all(text.as_bytes())?;
            file.commit()
        };
        save().context(format_args!("cannot write {}", self.path.display()))
    }
}

/// Refuses a file that has no place. It also replaces the reports of an earlier test, which would
/// otherwise stand if this one were killed.
pub fn prepare(files: &[ReportFile]) -> Result {
    for file in files {
        if let Some(flaw) = file.flaw() {
            let path = file.path.display();
            return Err(Error::invalid_input(format!("--report {path}: {flaw}")));
        }
        if file.path.is_file() {
            // A failure shows again when the real report is written.
            let _ = file.write(Err("the test is still running, or was killed"));
        }
    }
    Ok(())
}

/// Returns whether all of them were written.
pub fn write(files: &[ReportFile], report: &Report) -> bool {
    let errors = files.iter().filter_map(|file| file.write(Ok(report)).err());
    errors.map(note).count() == 0
}

/// Says in each file that there is no verdict.
pub fn write_error(files: &[ReportFile], error: &Error) {
    for file in files.iter().filter(|file| file.flaw().is_none()) {
        file.write(Err(&error.to_string())).unwrap_or_else(note);
    }
}

pub fn json_of_error(error: &str) -> Value {
    json!({ "passed": false, "complete": false, "error": error })
}
