//! Letting go of a look-up by a key that repeats, such as a foreign key.
//!
//! PostgreSQL expects the average for a value that is not in the MCV list. Where that is a few rows and the sample shows no such
//! value to have far more, no other plan can be better. That verdict is kept in shared memory for the role that has got it.

use super::estimate::Tables;
use crate::maintain;
use crate::pg::planner::{Planned, RepeatingKey};
use crate::pg::{Value, acl};
use crate::read::{self, Epoch, Live};
use crate::shared::{self, Handle};
use livesample_core::distinct::Profile;
use livesample_core::packed::FIRST;
use livesample_core::tuning::planner::{
    DESCENT, INDEXED_ROW, MIN_DOUBT, MIN_FREQUENT_HITS, MIN_KEY_VALUES, NOTICEABLE, TOLERANCE,
};
use livesample_core::tuning::staleness::ROUTINE_PERIOD;
use std::hash::{Hash, Hasher};

/// False too if there is no verdict yet. Otherwise the caller is to have the plan rest on the sample.
#[inline]
pub fn is_known_ordinary(key: &RepeatingKey) -> bool {
    let Some((name, handle)) = name(key) else { return false };
    let is_ordinary = shared::get().frequencies.get(name).is_some_and(|most| is_short(key, most));
    if is_ordinary {
        maintain::note_plan(&handle);
    }
    is_ordinary
}

/// Reads the sample if there is no verdict yet, and if the role may.
pub fn is_ordinary(key: &RepeatingKey, planned: &Planned, tables: &Tables) -> bool {
    let verdict = || {
        let root = planned.top()?.0;
        let live = tables.live(root, root.rels().find(|&rel| root.table(rel) == Some(key.table))?)?;
        let (name, verdicts) = (name(key)?.0, shared::get().frequencies);
        verdicts.get(name).or_else(|| most_rows(key, &live, tables).inspect(|&most| verdicts.set(name, most)))
    };
    verdict().is_some_and(|most| is_short(key, most))
}

fn name(key: &RepeatingKey) -> Option<(u64, Handle)> {
    let mut hasher = shared::get().hasher();
    (acl::user(), key.column, key.values.fingerprint).hash(&mut hasher);
    let handle = read::hash_epoch_of(key.table, Epoch::Steady(ROUTINE_PERIOD), &mut hasher)?;
    Some((hasher.finish(), handle))
}

/// The rows that a value outside the MCV list may have, or infinitely many unless all such values are ordinary.
fn most_rows(key: &RepeatingKey, live: &Live, tables: &Tables) -> Option<f32> {
    let rows = live.rows as f64;
    if key.values.unlisted(rows) < MIN_KEY_VALUES.max(rows * INDEXED_ROW / MIN_DOUBT) {
        return Some(f32::INFINITY);
    }
    let sample = tables.sample_for_keys(live).filter(|sample| !sample.is_growing())?;
    let mut unlisted = Vec::new();
    for part in &sample.parts {
        let Some(column) = part.column(key.column) else { return Some(f32::INFINITY) };
        let codes = part.live.iter().map(|row| column.codes[row]).filter(|&code| code >= FIRST);
        let fingerprints = codes.map(|code| Value::of_code(column, code).fingerprint());
        unlisted.extend(fingerprints.filter(|&value| !key.values.lists(value)));
    }
    let [hits, by_chance] = [Profile::of_hashes(unlisted).most_frequent, MIN_FREQUENT_HITS].map(|hits| hits as f64);
    let most = hits.max(by_chance) * rows / sample.sampled.max(1) as f64;
    Some(if hits > TOLERANCE * by_chance { f32::INFINITY } else { most as f32 })
}

fn is_short(key: &RepeatingKey, most: f32) -> bool {
    most.is_finite() && f64::from(most) * DESCENT * key.joins as f64 <= NOTICEABLE
}
