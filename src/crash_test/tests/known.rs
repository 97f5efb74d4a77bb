//! The file of known faults, and the texts that it is made of.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use proptest::prelude::*;

use crate::crash_test::explain::cause::{Cause, MissingSync};
use crate::crash_test::known::KnownFile;
use crate::protocol::printable::{path_from, printable};
use crate::protocol::shapes::Shapes;

const SAMPLE: &str = include_str!("../../../tests/samples/known-v1.txt");

fn causes(bytes: impl Into<Vec<u8>>) -> Result<Vec<Cause>, String> {
    KnownFile::parse(Path::new(""), bytes.into()).map(|file| file.causes())
}

#[test]
fn a_file_of_version_1_is_read_however_an_editor_has_saved_it() {
    let expected = causes(SAMPLE).unwrap();
    let entries = SAMPLE
        .lines()
        .filter(|line| !line.starts_with('#') && line.contains('"'));
    assert_eq!(
        Vec::from_iter(expected.iter().map(Cause::to_string)),
        Vec::from_iter(entries)
    );
    assert_eq!(expected.len(), 5);
    for variant in [
        format!("\u{feff}{}", SAMPLE.replace('\n', "\r\n")),
        SAMPLE.replace('\n', "\r"),
        SAMPLE.replace('\n', " \t\n  "),
        SAMPLE.replace('\n', " # \"why\" it stays\n"),
        SAMPLE.replace("version 1", "").trim_end().into(),
        SAMPLE.replace("\" before \"", "\"\u{a0}before\t\""),
    ] {
        assert_eq!(causes(variant).as_ref(), Ok(&expected));
    }
}

#[test]
fn a_file_that_is_no_such_list_is_refused_with_the_place() {
    let utf16 = Vec::from_iter(SAMPLE.encode_utf16().flat_map(u16::to_le_bytes));
    for (bytes, expected) in [
        (utf16, "not UTF-8"),
        (SAMPLE.replace("version 1", "version 2").into(), "version 2"),
        ("\n<<<<<<< HEAD\n".into(), "line 2"),
        ("torn “write log”".into(), "line 1"),
        ("torn \"a\" torn \"b\"".into(), "line 1"),
        ("torn \"write log".into(), "malformed"),
    ] {
        assert!(causes(bytes).unwrap_err().contains(expected), "{expected}");
    }
}

#[test]
fn a_shape_keeps_only_the_words_that_last() {
    let shapes = Shapes {
        lasting: ["db", "log", "seg#", "tmp"].map(String::from).into(),
    };
    for (text, expected) in [
        ("db/seg0012.log", "db/seg#.log"),
        ("db/000007.log", "db/*.log"),
        ("tmp/sedXyZ_b", "tmp/*"),
        ("db/3f/9a01c", "db/*/*"),
        (".", "."),
    ] {
        assert_eq!(shapes.of_text(text), expected);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn any_text_in_an_entry_stays_text([target, after, before] in ["[\"#\\\\\n\r a\u{feff}é]{0,6}"; 3], offset: Option<u64>) {
        let cause = Cause::Unsynced(MissingSync { target, after, before, offset });
        prop_assert_eq!(causes(cause.to_string()), Ok(vec![cause]));
    }

    #[test]
    fn a_printable_path_can_be_read_back(bytes in proptest::collection::vec(prop_oneof![any::<u8>(), Just(b'\\'), Just(b'x'), Just(0xc2)], 0..12)) {
        let path = Path::new(OsStr::from_bytes(&bytes));
        prop_assert_eq!(path_from(&printable(path)).into_os_string(), path.as_os_str());
    }
}
