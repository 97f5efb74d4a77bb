//! Logs, states and their contents, against a model that replays each state from the start.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::Cursor;
use std::path::Path;

use rand_core::{RngCore, SeedableRng};
use rand_pcg::Pcg64;

use super::scratch::Scratch;
use super::window::below;
use super::*;
use crate::disk::Recorder;

const DISK: usize = 32 * 512;

/// The bytes of a log with an entry for each word: `w3+2` writes two sectors at sector 3, `u` is
/// the same with FUA, `d` a discard, `F` a flush, and any other word a mark.
fn record(script: &str) -> Vec<u8> {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut writer = LogWriter::create(file.path(), DISK as u64, true).unwrap();
    for (entry, word) in script.split_whitespace().enumerate() {
        let result = match word[1..].split_once('+') {
            None if word == "F" => writer.flush(),
            None => writer.mark(word),
            Some((start, len)) => {
                let [start, len] = [start, len].map(|n| n.parse::<u64>().unwrap() * 512);
                let data: Vec<u8> = (0..len)
                    .map(|at| entry as u8 + 1 + (at / 512) as u8)
                    .collect();
                match &word[..1] {
                    "d" => writer.discard(start, len),
                    kind => writer.write(start, &data, kind == "u"),
                }
            }
        };
        result.unwrap();
    }
    fs::read(file.path()).unwrap()
}

fn read(bytes: &[u8]) -> Result<Log, LogError> {
    Log::read(Cursor::new(bytes))
}

fn planned(script: &str, selection: &Selection) -> Vec<String> {
    let states = plan(&read(&record(script)).unwrap(), selection).unwrap();
    let mut states: Vec<_> = states.iter().map(State::to_string).collect();
    states.sort();
    states
}

fn random_script(random: &mut Pcg64) -> String {
    let word = |_| {
        let kind = ["w", "w", "w", "w", "w", "d", "u", "F", "m"][below(random, 9)];
        match kind {
            "F" | "m" => format!("{kind} "),
            _ => format!("{kind}{}+{} ", below(random, 24), 1 + below(random, 8)),
        }
    };
    "w0+2 ".to_owned() + &(0..40).map(word).collect::<String>()
}

fn with_states(states: usize) -> Selection {
    Selection {
        states: Some(states),
        ..Selection::default()
    }
}

#[test]
fn the_stored_sample_is_still_written_and_read() {
    let sample = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/crash/sample-v1.log");
    let bytes = fs::read(sample).unwrap();
    assert!(bytes == record("w3+2 F synced d4+1 u0+1"));
    let log = read(&bytes).unwrap();
    let changes = log
        .changes(0..5)
        .map(|(n, c)| (n, c.range.clone(), c.data_offset, c.fua));
    let expected = [
        (0, 1536..2560, Some(1024), false),
        (3, 2048..2560, None, false),
        (4, 0..512, Some(4096), true),
    ];
    assert_eq!(changes.collect::<Vec<_>>(), expected);
    assert!(log.entries[1].flush);
    assert_eq!((log.marks[0].entry, &*log.marks[0].text), (2, "synced"));
    assert_eq!(log.disk_size, Some(DISK as u64));
}

#[test]
fn a_half_written_last_entry_is_ignored() {
    let (before, after) = (record("w0+1 F"), record("w0+1 F w1+4"));
    let killed = [&before, &after[before.len()..before.len() + 700]].concat();
    assert_eq!(read(&killed).unwrap(), read(&before).unwrap());
}

#[test]
fn damage_is_named() {
    let whole = record("w3+2 m");
    let patched = |offset: usize, value: u64| {
        let mut bytes = whole.clone();
        bytes[offset..offset + 8].copy_from_slice(&value.to_le_bytes());
        bytes
    };
    for (bytes, words) in [
        (Vec::new(), "not a write log"),
        (patched(0, 1), "not a write log"),
        (patched(8, 2), "version 2"),
        (patched(16, u64::MAX), "is missing"),
        (patched(24, 0), "sector size"),
        (patched(512, u64::MAX), "past the end"),
        (patched(520, 1 << 55), "past the end"),
        (patched(520, 30), "past the end"),
        (patched(520, 20), "lacks its data"),
        (patched(520, 0), "is blank"),
        (patched(528, 1 << 9), "unknown flags"),
        (patched(2048 + 24, 481), "does not fit"),
    ] {
        let error = read(&bytes).unwrap_err().to_string();
        assert!(error.contains(words), "{error} lacks {words}");
    }
}

#[test]
fn recording_spares_other_files_and_live_logs() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let create = || LogWriter::create(file.path(), 512, true);
    let mut live = create().unwrap();
    assert!(
        create()
            .err()
            .unwrap()
            .to_string()
            .contains("another process")
    );
    assert!(live.mark("two\nlines").is_err() && live.mark(&"x".repeat(480)).is_err());
    live.mark(&"x".repeat(479)).unwrap();

    let other = tempfile::NamedTempFile::new().unwrap();
    fs::write(&other, "precious").unwrap();
    assert!(LogWriter::create(other.path(), 512, true).is_err());
    assert_eq!(fs::read(&other).unwrap(), b"precious");
}

#[test]
fn few_writes_give_every_subset_once() {
    let all = Selection::default();
    assert_eq!(
        planned("w0+1 w1+1 F w2+1", &all),
        ["0", "1", "2,0", "3", "4"]
    );
    assert_eq!(planned("w0+1 m F", &all), ["0", "2,0", "3"]);
    assert_eq!(planned("w0+1 u1+1 m", &all), ["0", "1", "3", "3,0"]);
    let torn = ["0", "1,0:0-512", "1,0:512-1024", "2"];
    assert_eq!(planned("u0+2 m", &with_states(99)), torn);
    assert_eq!(planned(&"w0+1 ".repeat(6), &all).len(), 64);
}

#[test]
fn options_narrow_or_widen_the_choice() {
    let mut selection = with_states(99);
    selection.sector_size = Some(1024);
    assert_eq!(planned("w0+2 F w2+2", &selection), ["0", "2", "3"]);
    selection.ignore_flushes = true;
    assert!(planned("w0+2 F w2+2", &selection).contains(&"3,0".to_owned()));
    selection.after = Some("go".to_owned());
    assert_eq!(planned("w0+2 go w2+2", &selection), ["2", "3"]);
}

#[test]
fn shards_share_out_exactly_the_states_asked_for() {
    let script = random_script(&mut Pcg64::seed_from_u64(0));
    let whole = planned(&script, &with_states(500));
    assert_eq!(whole.iter().collect::<HashSet<_>>().len(), 500);
    let mut shares = Vec::new();
    for shard in ["1/3", "2/3", "3/3"] {
        let mut selection = with_states(500);
        selection.shard = shard.parse().ok();
        shares.extend(planned(&script, &selection));
    }
    shares.sort();
    assert_eq!(shares, whole);
    let mut reseeded = with_states(500);
    reseeded.seed = 1;
    assert_ne!(planned(&script, &reseeded), whole);
}

#[test]
fn no_state_loses_what_was_made_durable() {
    let mut random = Pcg64::seed_from_u64(1);
    for _ in 0..30 {
        let log = read(&record(&random_script(&mut random))).unwrap();
        for state in plan(&log, &with_states(300)).unwrap() {
            assert!(state.fits(&log) && state.to_string().parse() == Ok(state.clone()));
            for loss in &state.losses {
                let later = &log.entries[loss.entry + 1..state.cut];
                assert!(later.iter().all(|entry| !entry.flush), "{state}");
                assert!(later.is_empty() || !log.change(loss.entry).unwrap().fua);
            }
        }
    }
}

fn model(log: &Log, bytes: &[u8], state: &State) -> Vec<u8> {
    let mut disk = vec![0; DISK];
    for (entry, change) in log.changes(0..state.cut) {
        let kept = state
            .loss_of(entry)
            .map_or(0..change.len(), |loss| loss.kept.clone());
        let target = &mut disk[change.range.start as usize..][kept.start as usize..kept.end as _];
        match change.data_offset {
            Some(at) => {
                target.copy_from_slice(&bytes[(at + kept.start) as _..(at + kept.end) as _])
            }
            None => target.fill(0),
        }
    }
    disk
}

#[test]
fn the_image_matches_the_model_in_any_order_and_after_scribbling() {
    use std::io::Write;
    use std::os::unix::fs::FileExt;

    let mut random = Pcg64::seed_from_u64(2);
    for round in 0..10 {
        let bytes = record(&random_script(&mut random));
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(&bytes).unwrap();
        let replay = Replay::new(read(&bytes).unwrap(), file, None, None).unwrap();
        let mut selection = with_states(150);
        selection.ignore_flushes = round % 2 == 0;
        let mut states = plan(replay.log(), &selection).unwrap();
        states.sort_by_cached_key(|_| random.next_u32());
        let mut scratch = Scratch::new(&replay).unwrap();
        for state in &states {
            scratch.show(state, "").unwrap();
            let image = fs::read(scratch.image_path()).unwrap();
            assert!(image == model(replay.log(), &bytes, state), "{state}");
            if below(&mut random, 4) == 0 {
                let image = File::options().write(true).open(scratch.image_path());
                let offset = below(&mut random, DISK - 3) as u64;
                image.unwrap().write_all_at(b"bad", offset).unwrap();
            }
            assert!(scratch.clean_up().unwrap());
        }
    }
}

#[test]
fn shrinking_finds_the_losses_that_matter() {
    let log = read(&record(&"w0+1 ".repeat(101))).unwrap();
    let shrunk = |losses: usize, fails: &dyn Fn(&State) -> bool| {
        let mut best = State::new(&log, 101, (0..losses).map(state::Loss::whole).collect());
        let mut checks = 0;
        let result = shrink::shrink(&log, best.clone(), |state| {
            checks += 1;
            Ok::<_, ()>(fails(state).then(|| best = state.clone()).is_some())
        });
        assert!(result.is_ok() && checks < 50);
        best.to_string()
    };
    let both = |state: &State| state.loss_of(17).and(state.loss_of(80)).is_some();
    assert_eq!(shrunk(100, &both), "101,17,80");
    assert_eq!(shrunk(100, &|_| true), "101");
    let masked = |state: &State| state.loss_of(0).is_some() && state.losses.len() % 2 == 1;
    assert_eq!(shrunk(3, &masked), "101,0");
}
