//! Which files a guest need not read in each state.

use proptest::prelude::*;

use crate::crash_test::trace::{Entry, Listing};

fn is_within(path: &str, top: &str) -> bool {
    path == top || path.starts_with(&format!("{top}/"))
}

/// Names such as `a.` and `a0` sort just before and just after what is in `a`.
fn listings() -> impl Strategy<Value = Listing> {
    let path = "(a|a\\.|a0|b)(/(a|a\\.|b)){0,2}";
    prop::collection::vec((path, prop::bool::weighted(0.8)), 0..12).prop_map(|paths| {
        let entries = paths.iter().flat_map(|(path, is_untouched)| {
            let ends = path.match_indices('/').map(|(end, _)| (end, true));
            ends.chain([(path.len(), *is_untouched)])
                .map(|(end, is_untouched)| Entry {
                    path: path[..end].into(),
                    is_untouched,
                    ..Entry::default()
                })
        });
        Listing::new(0, entries.collect())
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn the_untouched_trees_hold_just_that_with_nothing_touched_in_it_and_each_once(
        listing in listings(),
    ) {
        let tops = listing.untouched();
        let mut found = Vec::from_iter(tops.iter().flat_map(|top| listing.tree(top)).map(|one| &one.path));
        found.sort();
        let all = || listing.entries.values();
        let is_whole = |top: &&String| all().all(|one| one.is_untouched || !is_within(&one.path, top));
        prop_assert_eq!(found, Vec::from_iter(listing.entries.keys().filter(is_whole)));
    }
}
