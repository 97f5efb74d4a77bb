//! The parts that need no guest. The files in guest/tests/crash test the whole.

mod advice;
mod default_check;
mod hash;
mod host_paths;
mod kernel;
mod known;
mod locate;
mod logs;
mod model;
mod recording;
mod search;
mod timings;
mod untouched;

use super::Recording;
use super::trace::{Call, CallKind, Entry, Event, Listing};

/// Each file is a name, an inode and its contents, in which a dot stands for a page of zeros, and
/// a `0` at the end for one zero.
fn tree(files: &[(&str, u64, &str)]) -> Listing {
    let entry = |&(path, inode, contents): &(&str, u64, &str)| Entry {
        path: path.into(),
        inode,
        size: contents.len() as u64,
        zeros: contents.matches('.').count() as u64,
        zeros_at_end: Some((contents.len() - contents.trim_end_matches('0').len()) as u64),
        contents: crc32c::crc32c(contents.as_bytes()).into(),
        ..Entry::default()
    };
    let entries = files.iter().map(|file| (file.0.into(), entry(file)));
    Listing {
        digest: 0,
        entries: entries.collect(),
    }
}

/// Reads steps such as `create a 1; write a 1; rename a 1 b; mark saved`. The number is the inode.
fn events(script: &str) -> Vec<Event> {
    let event = |step: &str| {
        let words: Vec<&str> = step.split_whitespace().collect();
        let (name, operation) = match words[0] {
            "mark" => return Event::Mark(words[1].into()),
            "create" => ("open", CallKind::Create),
            "empty" => ("open", CallKind::Truncate),
            "write" | "append" | "overwrite" => ("write", CallKind::Write),
            "fsync" | "failed-fsync" => ("fsync", CallKind::Sync),
            "rename" => ("rename", CallKind::Rename),
            "link" => ("link", CallKind::Link),
            "unlink" => ("unlink", CallKind::Remove),
            other => panic!("{other}"),
        };
        let inode = words[2].parse().unwrap();
        Event::Call(Call {
            name: name.into(),
            operation,
            path: words[1].into(),
            to: words.get(3).map(|&to| to.into()),
            bytes: if operation == CallKind::Write { 3 } else { 0 },
            offset: if words[0] == "append" { 3 } else { 0 },
            overwrites: words[0] == "overwrite",
            error: if words[0] == "failed-fsync" { 5 } else { 0 },
            inode,
            file: inode,
            ..Call::default()
        })
    };
    script.split(';').map(event).collect()
}

fn calls(script: &str) -> Vec<Call> {
    events(script)
        .iter()
        .filter_map(Event::call)
        .cloned()
        .collect()
}

/// A recording of a save with no fsync, as the version of the format wrote it.
fn sample(version: u32) -> Vec<u8> {
    let path = format!(
        "{}/tests/samples/runs-v{version}.log.gz",
        env!("CARGO_MANIFEST_DIR")
    );
    let (packed, mut bytes) = (std::fs::File::open(path).unwrap(), Vec::new());
    std::io::copy(&mut flate2::read::GzDecoder::new(packed), &mut bytes).unwrap();
    bytes
}

fn open(bytes: &[u8]) -> crate::Result<Recording> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    Recording::open(&file)
}
