//! Finds out why a state of the model fails, by checking other states near it.
//!
//! First the losses are put back that make no difference. Then the cut moves back to the first
//! event with which the rest is a fault. That event relies on what was lost, so a sync between the
//! two rules the fault out.

use std::collections::BTreeSet;

use crate::crash_test::model::{Cut, Model};
use crate::error::Result;

pub enum Diagnosis {
    /// The last event before the cut relies on this step.
    Unsynced { step: usize },
    /// The last event before the cut is kept in part.
    Torn,
    /// Nothing is lost.
    Unfinished,
}

/// Returns the cause of a failing state, with the simplest state that fails by it. No cut comes
/// before `first`.
pub fn diagnose(
    model: &Model,
    (cut, first): (&Cut, usize),
    fails: &mut impl FnMut(&Cut) -> Result<bool>,
) -> Result<(Diagnosis, Cut)> {
    let mut cut = shrink(model, cut.clone(), fails)?;
    let with_losses_at = |events: usize, cut: &Cut| model.losing(events, cut.lost.iter().copied());
    while let Some(&step) = cut.lost.first() {
        let own = model.steps[step].event + 1;
        let earliest = own.max(first);
        let events = match fails(&with_losses_at(earliest, &cut))? {
            true => earliest,
            false => first_failing(earliest, cut.events, |at| fails(&with_losses_at(at, &cut)))?,
        };
        let simpler = shrink(model, with_losses_at(events, &cut), fails)?;
        if simpler != cut {
            cut = simpler;
        } else if events > own {
            return Ok((Diagnosis::Unsynced { step }, cut));
        } else if own > first && fails(&Cut::with_nothing_lost(own - 1))? {
            cut = Cut::with_nothing_lost(own - 1);
        } else {
            return Ok((Diagnosis::Torn, cut));
        }
    }
    let events = first_failing(first, cut.events, |at| fails(&Cut::with_nothing_lost(at)))?;
    Ok((Diagnosis::Unfinished, Cut::with_nothing_lost(events)))
}

/// Puts back the losses of as many events as can be, the earliest first.
fn shrink(
    model: &Model,
    mut cut: Cut,
    fails: &mut impl FnMut(&Cut) -> Result<bool>,
) -> Result<Cut> {
    let event_of = |step: usize| model.steps[step].event;
    let events = Vec::from_iter(BTreeSet::from_iter(
        cut.lost.iter().map(|&step| event_of(step)),
    ));
    let mut groups = vec![&events[..]];
    while let Some(group) = groups.pop() {
        let mended = model.keeping(&cut, |step| group.binary_search(&event_of(step)).is_ok());
        if mended == cut || fails(&mended)? {
            cut = mended;
        } else if group.len() > 1 {
            let (earlier, later) = group.split_at(group.len() / 2);
            groups.extend([later, earlier]);
        }
    }
    Ok(cut)
}

/// A cut up to `failing` that fails while the one before it passes, or is `passing`. It is looked
/// for in steps that double, since it is seldom far.
fn first_failing(
    mut passing: usize,
    mut failing: usize,
    mut fails: impl FnMut(usize) -> Result<bool>,
) -> Result<usize> {
    let mut stride = 1;
    while passing + 1 < failing {
        let next = failing
            .saturating_sub(stride)
            .max(passing.midpoint(failing));
        match fails(next)? {
            true => (failing, stride) = (next, 2 * stride),
            false => passing = next,
        }
    }
    Ok(failing)
}
