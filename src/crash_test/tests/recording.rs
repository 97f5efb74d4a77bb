//! The file that holds a test's runs.

use super::{open, sample};
use crate::crash_test::record::Run;
use crate::crash_test::trace::Timing;
use crate::crash_test::{Event, Recording};
use crate::writelog::State;

#[test]
fn a_recording_of_version_1_opens_whole_and_a_part_of_it_can_be_saved() {
    let whole = open(&sample(1)).unwrap();
    assert_eq!((whole.filesystem(), whole.runs.len()), (Some("ext4"), 5));
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("part.log");
    whole.save_runs(&path, |number| number == 4).unwrap();
    let part = Recording::open(&path).unwrap();
    let [first, slow] = &part.runs[..] else {
        panic!("{part:?}");
    };
    assert_eq!(
        (first.facts.is_tested, &slow.facts.timing),
        (false, &Timing::SlowDisk)
    );
    let events: Vec<String> = slow.facts.events.iter().map(Event::to_string).collect();
    assert_eq!(
        events.join("; "),
        "create new; write new, 4 bytes at 0; rename new to file; mark \"saved\"; exit 0"
    );

    std::fs::write(&path, "precious notes").unwrap();
    assert!(whole.save(&path).is_err());
    assert_eq!(std::fs::read(&path).unwrap(), b"precious notes");
}

#[test]
fn a_recording_with_a_damaged_index_is_refused() {
    let sample = sample(1);
    let refusal = |bytes: &[u8]| open(bytes).unwrap_err().to_string();
    assert!(refusal(&sample[512..]).contains("do not fill the file"));
    assert!(refusal(&sample[sample.len() - 100..]).contains("larger than the file"));
    let mut newer = sample.clone();
    let key = sample
        .windows(11)
        .rposition(|text| text == b"\"version\":1");
    newer[key.unwrap() + 10] = b'2';
    assert!(refusal(&newer).contains("version 2"));
    newer[key.unwrap() + 10] = b'4';
    assert!(refusal(&newer).contains("it has version 4"));
}

/// The first MiB of the disk, where the filesystem begins, at the start and at the end of a run.
fn ends_of(run: &Run) -> [Vec<u8>; 2] {
    [run.start, run.log().entries.len()].map(|cut| {
        let (mut view, mut bytes) = (run.replay.view(), vec![0; 1 << 20]);
        view.move_to(&State::at(cut));
        view.read_at(0, &mut bytes).unwrap();
        bytes
    })
}

#[test]
fn each_version_is_the_same_after_it_is_saved_again() {
    for version in [1, 2] {
        let (old, file) = (
            open(&sample(version)).unwrap(),
            tempfile::NamedTempFile::new().unwrap(),
        );
        old.save(&file).unwrap();
        let new = Recording::open(&file).unwrap();
        assert_eq!((new.runs.len(), &new.origin.hash), (5, &old.origin.hash));
        for (old, new) in old.runs.iter().zip(&new.runs) {
            assert_eq!(
                (old.facts.events.len(), &old.facts.events),
                (5, &new.facts.events)
            );
            assert!(ends_of(old) == ends_of(new));
            assert_eq!(ends_of(new)[0][1024 + 0x38..][..2], [0x53, 0xef]);
        }
    }
}

#[test]
fn a_recording_that_is_cut_anywhere_or_has_grown_is_refused() {
    for version in [1, 2] {
        let bytes = sample(version);
        let runs = open(&bytes).unwrap().runs;
        let between_runs = runs.iter().map(|run| run.part().end as usize);
        let near_the_end = bytes.len() - 30..bytes.len();
        let anywhere = (0..bytes.len()).step_by(bytes.len() / 50);
        for len in between_runs
            .chain(near_the_end)
            .chain(anywhere)
            .chain([3, 600])
        {
            let error = open(&bytes[..len]).unwrap_err().to_string();
            assert!(
                error.contains("cut short"),
                "version {version}, {len} bytes: {error}"
            );
        }
        assert!(open(&[&bytes[..], b"\n"].concat()).is_err());
    }
}

#[test]
fn a_recording_with_any_byte_changed_is_refused() {
    let bytes = sample(2);
    let in_the_index = (bytes.len() - 3000..bytes.len()).step_by(61);
    for at in (0..bytes.len())
        .step_by(bytes.len() / 50)
        .chain(in_the_index)
    {
        let mut changed = bytes.clone();
        changed[at] ^= 1;
        assert!(open(&changed).is_err(), "byte {at}");
    }
}
