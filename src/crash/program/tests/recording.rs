//! The file that holds a test's runs.

use crate::crash::program::call::Event;
use crate::crash::program::plan::Timeline;
use crate::crash::program::recording::Recording;
use crate::crash::program::schedule::Schedule;

fn sample_of_version_1() -> Vec<u8> {
    let packed = include_bytes!("../../../../tests/samples/runs-v1.log.gz");
    let mut bytes = Vec::new();
    std::io::copy(&mut flate2::read::GzDecoder::new(&packed[..]), &mut bytes).unwrap();
    bytes
}

fn open(bytes: &[u8]) -> crate::Result<Recording> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    Recording::open(&file)
}

#[test]
fn a_recording_of_version_1_opens_whole_and_a_part_of_it_can_be_saved() {
    let whole = open(&sample_of_version_1()).unwrap();
    assert_eq!(
        (whole.filesystem(), whole.index.runs.len()),
        (Some("ext4"), 5)
    );
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("part.log");
    whole.save_runs(&path, |number| number == 4).unwrap();
    let part = Recording::open(&path).unwrap();
    let [first, slow] = &part.index.runs[..] else {
        panic!("{part:?}");
    };
    assert_eq!(
        (first.is_tested, &slow.schedule),
        (false, &Schedule::SlowDisk)
    );
    let timeline = Timeline::new(slow, part.replay(slow).unwrap().log(), None).unwrap();
    let events: Vec<String> = timeline.events.iter().map(Event::to_string).collect();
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
    let sample = sample_of_version_1();
    let refusal = |bytes: &[u8]| open(bytes).unwrap_err().to_string();
    assert!(refusal(&sample[512..]).contains("do not fill the file"));
    assert!(refusal(&sample[sample.len() - 100..]).contains("larger than the file"));
    let mut newer = sample.clone();
    let key = sample
        .windows(11)
        .rposition(|text| text == b"\"version\":1");
    newer[key.unwrap() + 10] = b'2';
    assert!(refusal(&newer).contains("version 2"));
}
