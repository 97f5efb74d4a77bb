//! The kernel as the model's judge: every folder that a real filesystem recovers to must be one
//! that the model allows. `TEST_MODEL_SEEDS=0..500` chooses other workloads than the usual ten.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::process::Command;

use crate::crash_test::judge::mounter::Mounter;
use crate::crash_test::model::{Cut, Effect, Model};
use crate::crash_test::record::Run;
use crate::crash_test::states::{Changes, Selection, Source, Task, Telling};
use crate::crash_test::trace::{Event, STORE};
use crate::crash_test::{CrashTest, StateName};
use crate::protocol::changes::{Change, Edit, NodeKind, Piece, TOP};
use crate::protocol::steps::Step;
use crate::{Filesystem, Vm};

/// The seeds whose differences docs/crash-search.md tells of.
const DOCUMENTED: [usize; 7] = [58, 76, 138, 278, 478, 492, 494];

/// The mode of each path, and the bytes of a file or the target of a link.
type Tree = BTreeMap<String, (u64, Vec<u8>)>;

fn write(bytes: &mut [u8], piece: &Piece, data: &[u8]) {
    let part = &mut bytes[piece.offset as usize..][..piece.length as usize];
    match piece.data {
        Some(start) => part.copy_from_slice(&data[start as usize..][..part.len()]),
        None => part.fill(0),
    }
}

fn first_bytes(kind: &NodeKind) -> Vec<u8> {
    match kind {
        NodeKind::Symlink { target } => target.clone().into(),
        _ => Vec::new(),
    }
}

fn tree_of(mounter: &mut Mounter<'_>, task: &Task) -> Tree {
    let sent = mounter
        .take(task, |_, state| Step::Extract { state })
        .unwrap()
        .unwrap();
    let (mut paths, mut tree) = (HashMap::from([(TOP, String::new())]), Tree::new());
    let mut file = (0, Vec::new());
    for (_, change) in &sent.changes {
        match change {
            Change::Made {
                kind, attributes, ..
            } => file = (attributes.mode, first_bytes(kind)),
            Change::Resized { size, .. } => file.1.resize(*size as usize, 0),
            Change::Written { piece, .. } => write(&mut file.1, piece, &sent.data),
            Change::Named { names } => {
                let path = format!("{}{}", paths[&names[0].folder], names[0].name);
                paths.insert(names[0].node.unwrap(), format!("{path}/"));
                tree.insert(path, file.clone());
            }
            other => panic!("{other:?}"),
        }
    }
    tree
}

/// Does in memory what a guest does with the edits of a state.
fn edited(base: &Tree, edits: Vec<Edit>, data: &[u8]) -> Tree {
    let mut names: BTreeMap<String, usize> = base.keys().cloned().zip(0..).collect();
    let mut files: Vec<_> = base.values().cloned().collect();
    let is_within = |path: &str, top: &str| path == top || path.starts_with(&format!("{top}/"));
    for edit in edits {
        match edit {
            Edit::Make { path, kind } => {
                assert_eq!(names.insert(path, files.len()), None);
                files.push((0, first_bytes(&kind)));
            }
            Edit::Move { from, to } => {
                let moved = Vec::from_iter(names.extract_if(.., |path, _| is_within(path, &from)));
                assert!(!moved.is_empty() && !names.contains_key(&to));
                names.extend(
                    moved
                        .into_iter()
                        .map(|(path, file)| (path.replacen(&from, &to, 1), file)),
                );
            }
            Edit::Link { from, to } => assert_eq!(names.insert(to, names[&from]), None),
            Edit::Remove { path: top } => names.retain(|path, _| !is_within(path, &top)),
            Edit::Fill {
                path,
                kept,
                size,
                pieces,
            } => {
                let bytes = &mut files[names[&path]].1;
                bytes.truncate(kept as usize);
                bytes.resize(size as usize, 0);
                pieces.iter().for_each(|piece| write(bytes, piece, data));
            }
            Edit::SetAttributes { path, attributes } => files[names[&path]].0 = attributes.mode,
        }
    }
    names
        .into_iter()
        .map(|(path, file)| (path, files[file].clone()))
        .collect()
}

/// `cut`, and every state that loses some of `steps` as well.
fn further_losses(model: &Model, cut: &Cut, steps: &[usize]) -> Vec<Cut> {
    let mut cuts = HashSet::from([cut.clone()]);
    for &step in steps {
        let lose = |cut: &Cut| model.losing(cut.events, cut.lost.iter().copied().chain([step]));
        cuts.extend(Vec::from_iter(cuts.iter().map(lose)));
    }
    cuts.into_iter().collect()
}

/// The names are tried in every way, and then each file by itself, since no file needs another.
fn allows(run: &Run, events: usize, base: &Tree, found: &Tree) -> bool {
    let (model, data) = (run.modelled(), run.data().unwrap());
    let mut steps = BTreeMap::<Option<u64>, Vec<usize>>::new();
    for step in model.pending(&model.durability, events) {
        let node = Some(model.steps[step].node)
            .filter(|_| !matches!(model.steps[step].effect, Effect::Names));
        steps.entry(node).or_default().push(step);
    }
    let tree = |cut: &Cut| edited(base, model.edits(cut), &data);
    let likeness = |cut: &Cut| {
        tree(cut)
            .iter()
            .filter(|(path, file)| found[*path] == **file)
            .count()
    };
    let names = steps.remove(&None).unwrap_or_default();
    let mut named = further_losses(model, &Cut::with_nothing_lost(events), &names).into_iter();
    named.any(|mut cut| {
        if !tree(&cut).keys().eq(found.keys()) {
            return false;
        }
        for steps in steps.values() {
            cut = further_losses(model, &cut, steps)
                .into_iter()
                .max_by_key(likeness)
                .unwrap();
        }
        tree(&cut) == *found
    })
}

/// The model's cut at which `done` events of a real run have ended, and the next may be under way.
fn cut_after(model: &Run, done: usize) -> usize {
    let is_store = |event: &Event| event.call().is_some_and(|call| call.name == STORE);
    let mut ends = (1..)
        .zip(&model.facts.events)
        .filter(|(_, event)| !is_store(event));
    ends.nth(done).map_or(model.whole_cut(), |(cut, _)| cut)
}

fn describe(tree: &Tree) -> String {
    let file = |(path, (mode, bytes)): (&String, &(u64, Vec<u8>))| {
        let runs = bytes.chunk_by(|a, b| a == b).map(|run| {
            format!(
                "{}{}",
                run[0].escape_ascii(),
                format_args!("*{}", run.len())
            )
        });
        format!("    {path} {mode:o} {}\n", Vec::from_iter(runs).join(" "))
    };
    tree.iter().map(file).collect()
}

/// Returns how many folders it has compared, and the first that the model does not allow.
fn compare(test: &CrashTest) -> (usize, Option<String>) {
    let recording = test.record().unwrap();
    let (runs, selection) = (
        &recording.runs,
        Selection {
            sector_size: Some(4096),
            ..Selection::default()
        },
    );
    let model = runs
        .iter()
        .find(|run| run.model.is_some())
        .expect("there is a model");
    let real = |run| Changes::new(Run::log(run), run.start, &selection);
    let changes = Vec::from_iter(
        runs.iter()
            .map(|run| run.model.is_none().then(|| real(run))),
    );
    let (mut telling, mut mounter) = (
        Telling::new(test, &recording, &changes),
        Mounter::new(test, &recording).unwrap(),
    );
    let base = tree_of(
        &mut mounter,
        &Task {
            run: 0,
            state: crate::writelog::State::at(runs[0].start),
        },
    );
    let mut seen = HashSet::new();
    while let Some(task) = telling.next() {
        let (run, found) = (&runs[task.run], tree_of(&mut mounter, &task));
        telling.learn(&task, Some(crate::crash_test::states::hash(&found)));
        let done = run.events_before(task.state.cut);
        if seen.insert((done, found.clone()))
            && !allows(model, cut_after(model, done), &base, &found)
        {
            let calls =
                Vec::from_iter(run.facts.events.iter().take(done + 1).map(Event::to_string));
            let (name, timing) = (StateName::of(run, &task.state), &run.facts.timing);
            return (
                seen.len(),
                Some(format!(
                    "{name} ({timing}) after {calls:#?}\n{}",
                    describe(&found)
                )),
            );
        }
    }
    (seen.len(), None)
}

#[test]
fn every_folder_that_a_filesystem_recovers_to_is_one_that_the_model_allows() {
    use Filesystem::{Btrfs, Ext4, Tinyfs, Xfs};
    let folder = tempfile::tempdir_in(env!("CARGO_MANIFEST_DIR").to_owned() + "/target").unwrap();
    let program = folder.path().join("fsrandom").display().to_string();
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/guest/tools/fsrandom.c");
    assert!(
        Command::new("cc")
            .args(["-w", "-o", &program, source])
            .status()
            .unwrap()
            .success()
    );
    let seeds = std::env::var("TEST_MODEL_SEEDS").unwrap_or("0..10".into());
    let [first, end] = <[&str; 2]>::from(seeds.split_once("..").unwrap())
        .map(|text| text.parse::<usize>().unwrap());
    let differs = |&seed: &usize| {
        let filesystem = [Ext4, Xfs, Btrfs, Tinyfs][seed % 4];
        let test = CrashTest::new()
            .vm(Vm::builder().filesystem(filesystem))
            .check("true");
        let test =
            test.setup(format!("'{program}' setup"))
                .workload([&program, &seed.to_string(), "7"]);
        let (folders, difference) = compare(&test);
        println!(
            "seed {seed} on {filesystem}: {folders} folders {}",
            difference.as_deref().unwrap_or("")
        );
        assert!(folders > 1 || difference.is_some());
        difference.is_some()
    };
    let every_other = |first: usize| Vec::from_iter((first..end).step_by(2).filter(differs));
    let differences = std::thread::scope(|scope| {
        let others = scope.spawn(|| every_other(first + 1));
        [every_other(first), others.join().unwrap()].concat()
    });
    let is_new = |seed: &&usize| !DOCUMENTED.contains(seed);
    assert_eq!(Vec::from_iter(differences.iter().filter(is_new)), [&0; 0]);
}
