//! The rules of the model, and the search for a cause, on runs that are written by hand.

use std::collections::HashMap;

use proptest::prelude::*;

use crate::crash_test::explain::diagnose::{Diagnosis, diagnose};
use crate::crash_test::model::{Cut, Model};
use crate::crash_test::states::states_at;
use crate::protocol::changes::{Attributes, Change, Edit, Naming, NodeKind, PAGE, Piece, TOP};

/// Reads events such as `create a; write a 0 2; rename a d/b; sync d; mark`. Offsets and lengths
/// count pages. The folder `d` and the file `old`, of two pages, are there before.
fn model(script: &str) -> Model {
    let found = |name: &str, node, size| Change::Found {
        folder: TOP,
        name: name.into(),
        node,
        is_folder: size == 0,
        size,
    };
    let mut changes = vec![(0, found("d", 1, 0)), (0, found("old", 2, 2 * PAGE))];
    let mut nodes = HashMap::from([(".", TOP), ("d", 1), ("old", 2)]);
    let name = |path: &str, node| Naming {
        folder: u64::from(path.starts_with("d/")),
        name: path.trim_start_matches("d/").into(),
        node,
    };
    for (event, words) in script.split(';').enumerate() {
        let words = Vec::from_iter(words.split_whitespace());
        let bytes = |index: usize| (words[index].parse::<f64>().unwrap() * PAGE as f64) as u64;
        let node = words
            .get(1)
            .and_then(|path| nodes.get(path).copied())
            .unwrap_or(100 + event as u64);
        let change = match words[0] {
            "create" => {
                let attributes = Attributes {
                    mode: 0,
                    user: 0,
                    group: 0,
                    extended: Vec::new(),
                };
                let (node, kind) = (100 + event as u64, NodeKind::File);
                changes.push((
                    event,
                    Change::Made {
                        node,
                        kind,
                        attributes,
                    },
                ));
                nodes.insert(words[1], node);
                Change::Named {
                    names: vec![name(words[1], Some(node))],
                }
            }
            "rename" => {
                nodes.insert(words[2], node);
                Change::Named {
                    names: vec![name(words[2], Some(node)), name(words[1], None)],
                }
            }
            "unlink" => Change::Named {
                names: vec![name(words[1], None)],
            },
            "write" => Change::Written {
                node,
                piece: Piece {
                    offset: bytes(2),
                    length: bytes(3),
                    data: Some(event as u64),
                },
            },
            "truncate" => Change::Resized {
                node,
                size: bytes(2),
            },
            "sync" => Change::Synced {
                node,
                range: (words.len() > 2).then(|| (bytes(2), bytes(2) + bytes(3))),
            },
            _ => continue,
        };
        changes.push((event, change));
    }
    Model::new(&changes, script.split(';').count(), 1 << 30).unwrap()
}

/// The events of which a crash at the end may lose something.
fn unsynced(script: &str) -> Vec<usize> {
    let model = model(script);
    let pending = model.pending(&model.durability, model.events());
    let mut events = Vec::from_iter(pending.into_iter().map(|step| model.steps[step].event));
    events.dedup();
    events
}

#[test]
fn a_sync_covers_what_posix_says_and_no_more() {
    for (script, expected) in [
        ("create a; write a 0 1; sync a; mark", &[0][..]),
        ("create a; write a 0 1; sync .; mark", &[1]),
        ("create d/a; sync .; mark", &[0]),
        ("write old 0 1; sync old", &[0]),
        ("write old 0 1; write old 1 1; sync old 1 1; mark", &[0]),
        ("write old 2 1; write old 3 1; sync old 2 1; mark", &[1]),
        ("truncate old 0; sync .; mark", &[0]),
        ("create a; rename a d/a; sync .; mark", &[1]),
        ("create a; rename a d/a; sync d; mark", &[]),
        ("rename old d/a; create old; sync .; mark", &[]),
    ] {
        assert_eq!(unsynced(script), expected, "{script}");
    }
}

#[test]
fn changes_to_one_name_or_page_keep_their_order_and_others_do_not() {
    let lost_with_the_first = |script: &str| {
        let model = model(script);
        model
            .state_of(&model.losing(model.events(), [0]))
            .to_string()
    };
    assert_eq!(
        lost_with_the_first("create a; rename a b; unlink b; create c"),
        "4,0,1,2"
    );
    assert_eq!(
        lost_with_the_first("write old 0 1; write old 0 2"),
        "2,0,1:1-2"
    );
    assert_eq!(
        lost_with_the_first("truncate old 1; write old 0 2"),
        "2,0,1:0-1"
    );
}

#[test]
fn a_size_can_run_ahead_of_its_data() {
    let model = model("write old 2 1");
    let (kept, size) = (2 * PAGE, 3 * PAGE);
    let zeros = vec![Edit::Fill {
        path: "old".into(),
        kept,
        size,
        pieces: Vec::new(),
    }];
    assert!(
        states_at(&model, &model.durability, 1)
            .iter()
            .any(|cut| model.edits(cut) == zeros)
    );
}

#[test]
fn a_size_can_stop_within_a_hole() {
    let model = model("write old 4 1");
    let size = |step| match model.edits(&model.losing(1, [step]))[..] {
        [Edit::Fill { size, .. }] => size / PAGE,
        _ => 2,
    };
    assert_eq!(Vec::from_iter(model.steps_of(0).map(size)), [5, 2, 3, 4]);
}

#[test]
fn what_a_truncation_cut_off_its_last_page_can_come_back() {
    let model = model("truncate old 0.5; truncate old 2");
    let fill = |pieces| {
        let (path, kept, size) = ("old".into(), PAGE, 2 * PAGE);
        [Edit::Fill {
            path,
            kept,
            size,
            pieces,
        }]
    };
    let (offset, length, data) = (PAGE / 2, PAGE / 2, None);
    assert_eq!(
        model.edits(&Cut::with_nothing_lost(2)),
        fill(vec![Piece {
            offset,
            length,
            data
        }])
    );
    assert_eq!(model.edits(&model.losing(2, [0])), fill(Vec::new()));
}

#[test]
fn changes_that_contradict_each_other_make_no_model() {
    let piece = |offset, length, data| Piece {
        offset,
        length,
        data,
    };
    let file = Change::Found {
        folder: TOP,
        name: "f".into(),
        node: 1,
        is_folder: false,
        size: 0,
    };
    for change in [
        Change::Resized { node: 9, size: 1 },
        Change::Resized { node: TOP, size: 1 },
        Change::Named { names: Vec::new() },
        Change::Named {
            names: vec![Naming {
                folder: 1,
                name: "a".into(),
                node: None,
            }],
        },
        Change::Written {
            node: 1,
            piece: piece(0, 11, Some(0)),
        },
        Change::Written {
            node: 1,
            piece: piece(u64::MAX, 1, None),
        },
        Change::Written {
            node: 1,
            piece: piece(0, 1 << 40, None),
        },
    ] {
        assert!(
            Model::new(&[(0, file.clone()), (0, change.clone())], 1, 10).is_none(),
            "{change:?}"
        );
    }
    assert!(Model::new(&[(0, file.clone())], 1, 10).is_some());
    assert!(Model::new(&[(1, file)], 1, 10).is_none());
}

/// Events on files of their own, none of which needs another.
fn independent(count: usize) -> Model {
    model(&Vec::from_iter((0..count).map(|number| format!("create f{number}"))).join(";"))
}

#[test]
fn the_states_grow_no_faster_than_the_calls_though_nothing_is_synced() {
    let states = |calls: usize| {
        let model = independent(calls);
        (0..=calls)
            .map(|cut| states_at(&model, &model.durability, cut).len())
            .sum::<usize>()
    };
    assert!(states(300) <= 11 * states(30));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn a_planted_dependency_is_found_among_other_losses(
        (relied_on, distance, tail) in (0..20_usize, 1..20_usize, 0..20_usize),
        others in proptest::collection::vec(0..60_usize, 0..20),
    ) {
        let (relying, model) = (relied_on + distance, independent(60));
        let fails = |cut: &Cut| cut.events > relying && cut.lost.contains(&relied_on) && !cut.lost.contains(&relying);
        let lost = others.into_iter().filter(|&other| other != relying).chain([relied_on]);
        let cut = model.losing(relying + 1 + tail, lost);
        let (diagnosis, simplest) = diagnose(&model, (&cut, 0), &mut |cut| Ok(fails(cut))).unwrap();
        let is_right = matches!(diagnosis, Diagnosis::Unsynced { step } if step == relied_on);
        prop_assert!(is_right);
        prop_assert_eq!(simplest, model.losing(relying + 1, [relied_on]));
        prop_assert!(states_at(&model, &model.durability, relying + 1).iter().any(fails));
        prop_assert_eq!(model.cut_of(&model.state_of(&cut)), Some(cut));
    }
}
