//! The file that keeps a recording. docs/crash-model.md has its format.
//!
//! Any reader of write logs sees it as the first run's log. So a file that has lost its end would
//! pass for a plain log of the run that is least likely to fail, and has to be told from one.

use std::fs::{File, Permissions};
use std::io::{self, Read, Write};
use std::ops::Range;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::recording::{Origin, Recording};
use super::run::{RunFacts, START_MARK};
use crate::crash_test::trace::Timing;
use crate::error::{Context, Error, Result};
use crate::vm::CALL_MARK;
use crate::writelog::{self, Log, LogError, Replay};

const MAGIC: &[u8; 16] = b"radixblk runs\n\0\0";
const VERSION: u32 = 3;
const TRAILER_SIZE: u64 = 8 + MAGIC.len() as u64;

#[derive(Serialize, Deserialize)]
struct Index {
    version: u32,
    #[serde(flatten)]
    origin: Origin,
    runs: Vec<RunFacts>,
}

impl Recording {
    /// Opens a file that [`Recording::save`] wrote, or a write log that began on a blank disk.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        match Self::open_saved(path.as_ref())? {
            Some(recording) => Ok(recording),
            None => Self::of_plain_log(Replay::open(path.as_ref(), None, None)?),
        }
    }

    /// `None` if the file is no recording, nor what is left of one.
    pub(crate) fn open_saved(path: &Path) -> Result<Option<Self>> {
        let recording = File::open(path).map_err(LogError::from).and_then(read);
        let path = path.into();
        Ok(recording.map_err(|source| writelog::Error::Log { path, source })?)
    }

    /// Writes it to one file. That replaces an older log, but no other file.
    pub fn save(&self, path: impl AsRef<Path>) -> Result {
        self.save_runs(path.as_ref(), |_| true)
    }

    /// Saves only the runs whose numbers are wanted. The first run is always there.
    pub(crate) fn save_runs(&self, path: &Path, is_wanted: impl Fn(usize) -> bool) -> Result {
        let save = || {
            Self::check_destination(path)?;
            let mut builder = tempfile::Builder::new();
            builder.permissions(Permissions::from_mode(0o666));
            let mut file = builder.tempfile_in(folder_of(path))?;
            self.write(file.as_file_mut(), is_wanted)?;
            file.as_file().sync_all()?;
            file.persist(path).map_err(|error| error.error)?;
            Ok::<_, Error>(())
        };
        save().context(format_args!("cannot save {}", path.display()))
    }

    /// Refuses a path at which something other than a log would be replaced.
    pub(crate) fn check_destination(path: &Path) -> Result {
        if !folder_of(path).is_dir() {
            return Err(Error::invalid_input("its folder does not exist"));
        }
        match path.metadata() {
            Ok(file) if !file.is_file() || !begins_like_a_log(&File::open(path)?)? => {
                Err(Error::invalid_input("it exists, and is not a write log"))
            }
            _ => Ok(()),
        }
    }

    fn write(&self, file: &mut File, is_wanted: impl Fn(usize) -> bool) -> io::Result<()> {
        let (mut runs, mut checksum) = (Vec::new(), 0);
        for run in &self.runs {
            let mut facts = run.facts.clone();
            facts.is_tested &= is_wanted(facts.number);
            if runs.is_empty() || is_wanted(facts.number) {
                for_each_chunk(run.replay.file(), run.part(), |chunk| {
                    checksum = crc32c::crc32c_append(checksum, chunk);
                    file.write_all(chunk)
                })?;
                runs.push(facts);
            }
        }
        if self.runs[0].facts.timing == Timing::AsLogged {
            return Ok(());
        }
        let json = serde_json::to_vec(&Index {
            version: VERSION,
            origin: self.origin.clone(),
            runs,
        })?;
        let checksum = crc32c::crc32c_append(checksum, &json).to_le_bytes();
        let json_size = (json.len() as u64).to_le_bytes();
        file.write_all(&[&checksum[..], &json, &json_size, MAGIC].concat())
    }
}

fn folder_of(path: &Path) -> &Path {
    let folder = path.parent().filter(|parent| *parent != Path::new(""));
    folder.unwrap_or(Path::new("."))
}

/// An empty file does.
fn begins_like_a_log(file: &File) -> io::Result<bool> {
    let mut start = Vec::new();
    file.take(8).read_to_end(&mut start)?;
    Ok(writelog::MAGIC.to_le_bytes().starts_with(&start))
}

fn for_each_chunk(
    file: &File,
    part: Range<u64>,
    mut visit: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let mut buffer = vec![0; 256 << 10];
    for offset in part.clone().step_by(buffer.len()) {
        buffer.truncate((part.end - offset) as usize);
        file.read_exact_at(&mut buffer, offset)?;
        visit(&buffer)?;
    }
    Ok(())
}

fn refusal(message: impl Into<String>) -> LogError {
    io::Error::other(message.into()).into()
}

fn read(file: File) -> Result<Option<Recording>, LogError> {
    let Some(index) = read_index(&file)? else {
        return refuse_stump(&file).map(|()| None);
    };
    let (file, mut recording) = (Arc::new(file), Recording::new(index.origin));
    for run in index.runs {
        recording.load(run, &file)?;
    }
    Ok(Some(recording))
}

/// Fails if a file that has no index is a damaged log, or the beginning of a recording.
fn refuse_stump(file: &File) -> Result<(), LogError> {
    if !begins_like_a_log(file)? {
        return Ok(());
    }
    let is_ours = |text: &str| text == START_MARK || text == CALL_MARK;
    match Log::read(file) {
        Err(LogError::NotALog) => Err(refusal("it is cut short")),
        Ok(log) if log.marks.iter().any(|mark| is_ours(&mark.text)) => Err(refusal(
            "it is a recording that is cut short: the index at its end is missing or damaged",
        )),
        other => other.map(drop),
    }
}

fn read_index(file: &File) -> Result<Option<Index>, LogError> {
    let Some(json_end) = file.metadata()?.len().checked_sub(TRAILER_SIZE) else {
        return Ok(None);
    };
    let mut trailer = [0; TRAILER_SIZE as usize];
    file.read_exact_at(&mut trailer, json_end)?;
    let Some((json_size, _)) = trailer.split_first_chunk().filter(|(_, end)| end == MAGIC) else {
        return Ok(None);
    };
    let json_start = json_end.checked_sub(u64::from_le_bytes(*json_size));
    let json_start = json_start.ok_or_else(|| refusal("its index is larger than the file"))?;
    let mut json = vec![0; (json_end - json_start) as usize];
    file.read_exact_at(&mut json, json_start)?;

    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }
    let malformed = |error| refusal(format!("its index is damaged: {error}"));
    let Versioned { version } = serde_json::from_slice(&json).map_err(malformed)?;
    let damaged = |cause| refusal(format!("a damaged recording, version {version}: {cause}"));
    if !(1..=VERSION).contains(&version) {
        let message = format!("it has version {version}, and only 1 to {VERSION} are known");
        return Err(refusal(message));
    }
    let mut index: Index = serde_json::from_slice(&json).map_err(malformed)?;
    if version < 3 {
        index.origin.no_model =
            Some("this recording is older than the model; record the workload again".into());
    }
    let logs_size = json_start.saturating_sub(if version == 1 { 0 } else { 4 });
    let mut sizes = index
        .runs
        .iter()
        .flat_map(|run| [run.log_size, run.data_size]);
    if index.runs.is_empty() || sizes.try_fold(0, u64::checked_add) != Some(logs_size) {
        return Err(damaged("its runs do not fill the file"));
    }
    if version > 1 {
        let (mut stored, mut checksum) = ([0; 4], 0);
        file.read_exact_at(&mut stored, logs_size)?;
        for_each_chunk(file, 0..logs_size, |chunk| {
            checksum = crc32c::crc32c_append(checksum, chunk);
            Ok(())
        })?;
        if crc32c::crc32c_append(checksum, &json).to_le_bytes() != stored {
            return Err(damaged("its checksum is wrong"));
        }
    }
    Ok(Some(index))
}
