//! Writes the story in Chrome's trace format, which Perfetto opens.
//!
//! Each layer is a track, each step a slice, and an arrow leads to each step
//! from the latest step above it. Slices on one track must not overlap, so a
//! layer with several requests in flight gets several tracks.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::io::{self, Write};

use serde_json::{Value, json};

use super::scene::{Layer, Scene, Step};

const GUEST: u32 = 1;
const BACK_END: u32 = 2;
/// Track numbers are `layer * TRACKS_PER_LAYER + lane`, which also sorts them.
const TRACKS_PER_LAYER: usize = 100_000;

pub fn write(scenes: &[Scene], mut out: impl Write) -> io::Result<()> {
    let (steps, arrows) = flatten(scenes);
    let lanes = assign_lanes(&steps);
    let place = |at: usize, event: Value| on_track(steps[at].layer, lanes[at], event);
    let origin = steps.iter().map(|step| step.start_ns).min().unwrap_or(0);
    let start = |at: usize| microseconds(steps[at].start_ns - origin);

    write!(out, r#"{{"displayTimeUnit":"ns","traceEvents":["#)?;
    let mut separator = "";
    let mut emit =
        |event: Value| write!(out, "{}\n{event}", std::mem::replace(&mut separator, ","));
    for (pid, name) in [(GUEST, "guest"), (BACK_END, "radixblk")] {
        emit(json!({"ph": "M", "name": "process_name", "pid": pid, "args": {"name": name}}))?;
    }
    let mut tracks: Vec<_> = steps
        .iter()
        .map(|step| step.layer)
        .zip(lanes.clone())
        .collect();
    tracks.sort();
    tracks.dedup();
    for (layer, lane) in tracks {
        let name = json!({"ph": "M", "name": "thread_name", "args": {"name": layer.name()}});
        emit(on_track(layer, lane, name))?;
    }
    for (at, step) in steps.iter().enumerate() {
        let (name, category) = (&step.text, step.layer.name());
        let duration = microseconds(step.duration_ns);
        emit(place(
            at,
            json!({"ph": "X", "name": name, "cat": category, "ts": start(at), "dur": duration}),
        ))?;
    }
    for (id, (from, to)) in arrows.into_iter().enumerate() {
        for (phase, at) in [("s", from), ("f", to)] {
            let end = json!({"ph": phase, "bp": "e", "name": "leads to", "cat": "story", "id": id, "ts": start(at)});
            emit(place(at, end))?;
        }
    }
    writeln!(out, "\n]}}")?;
    out.flush()
}

/// All steps in one list, and the arrows as pairs of positions in it.
fn flatten(scenes: &[Scene]) -> (Vec<&Step>, Vec<(usize, usize)>) {
    let mut steps: Vec<&Step> = Vec::new();
    let mut arrows = Vec::new();
    for scene in scenes {
        let mut above: Vec<usize> = Vec::new();
        for step in [&scene.heading].into_iter().chain(&scene.steps) {
            above.retain(|&at| steps[at].layer.depth() < step.layer.depth());
            if let Some(&parent) = above.last() {
                arrows.push((parent, steps.len()));
            }
            above.push(steps.len());
            steps.push(step);
        }
    }
    (steps, arrows)
}

/// For each step, the lowest lane of its layer that is free when it starts.
fn assign_lanes(steps: &[&Step]) -> Vec<usize> {
    #[derive(Default)]
    struct Lanes {
        busy_until: BinaryHeap<Reverse<(u64, usize)>>,
        free: BinaryHeap<Reverse<usize>>,
    }

    let mut by_time: Vec<usize> = (0..steps.len()).collect();
    by_time.sort_by_key(|&at| steps[at].start_ns);
    let mut layers: BTreeMap<Layer, Lanes> = BTreeMap::new();
    let mut assigned = vec![0; steps.len()];
    for at in by_time {
        let step = steps[at];
        let lanes = layers.entry(step.layer).or_default();
        while let Some(&Reverse((end, lane))) = lanes.busy_until.peek()
            && end <= step.start_ns
        {
            lanes.busy_until.pop();
            lanes.free.push(Reverse(lane));
        }
        assigned[at] = lanes
            .free
            .pop()
            .map_or(lanes.busy_until.len(), |Reverse(lane)| lane);
        let end = step.start_ns.saturating_add(step.duration_ns);
        lanes.busy_until.push(Reverse((end, assigned[at])));
    }
    assigned
}

fn on_track(layer: Layer, lane: usize, mut event: Value) -> Value {
    event["pid"] = json!(if layer < Layer::Virtqueue {
        GUEST
    } else {
        BACK_END
    });
    event["tid"] = json!((layer as usize + 1) * TRACKS_PER_LAYER + lane);
    event
}

fn microseconds(nanoseconds: u64) -> f64 {
    nanoseconds as f64 / 1_000.0
}
