//! How often a table's keys repeat.

use super::tables::Tables;
use crate::pg::planner::{UserFunctions, sandbox};
use crate::pg::relation::Attno;
use crate::read::{Columns, Epoch, Lag, Live};
use crate::shared;
use livesample_core::distinct::Profile;
use livesample_core::packed::FIRST;
use livesample_core::tuning::planner::MIN_FREQUENT_HITS;
use livesample_core::tuning::staleness::STEADY_PERIOD;
use std::hash::{Hash, Hasher};
use std::rc::Rc;

impl Tables {
    /// The rows that the most frequent value of these columns together has, or 0 if none stands out in the sample.
    ///
    /// The share is kept in shared memory under the sample's [epoch](Live::hash_epoch), so that a short statement in a new
    /// connection need not load the sample.
    pub fn max_frequency(&self, live: &Live, columns: &[Attno]) -> Option<f64> {
        let mut hasher = shared::get().hasher();
        columns.hash(&mut hasher);
        live.hash_epoch(Epoch::Steady(STEADY_PERIOD), &mut hasher);
        let key = hasher.finish();
        let frequencies = shared::get().frequencies;
        let share = frequencies.get(key).or_else(|| {
            let sample = self.sample_for_keys(live)?;
            let hits = key_profile(&sample, columns).most_frequent;
            let share = if hits < MIN_FREQUENT_HITS { 0.0 } else { hits as f32 / sample.sampled as f32 };
            if !sample.is_growing() {
                frequencies.set(key, share);
            }
            Some(share)
        })?;
        Some(f64::from(share) * live.rows as f64)
    }

    pub fn sample_for_keys(&self, live: &Live) -> Option<Rc<Columns>> {
        sandbox::run(UserFunctions::Refused, || self.sample(&live.permit.open()?, live, Lag::Allowed)).ok()?
    }
}

/// How often the keys without a NULL repeat. A column that is not in the sample is left out.
pub fn key_profile(sample: &Columns, columns: &[Attno]) -> Profile {
    let hashes = sample.parts.iter().flat_map(|part| {
        let columns: Vec<_> = columns.iter().filter_map(|&column| part.column(column)).collect();
        part.live.iter().filter_map(move |row| {
            let mut hasher = rustc_hash::FxHasher::default();
            for column in &columns {
                column.value(Some(column.codes[row]).filter(|&code| code >= FIRST)?).hash(&mut hasher);
            }
            Some(hasher.finish())
        })
    });
    Profile::of_hashes(hashes)
}
