//! How many rows of a join one row of its driving table can stand for. A sample is likely to miss the one that stands for most.

use crate::pg::planner::statistics::Analyzed;
use crate::pg::relation::Attno;
use crate::pg::{Relation, entry};
use livesample_core::tuning::estimate::{MAX_SHARED_VALUES, MIN_HEAVY_KEY_SHARE};

/// The best first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum FanOut {
    /// Every other table is reached by a unique key.
    One,
    /// Some other is not, but it is smaller and no key is known to have much of it.
    Even,
    HeavyKey,
    /// Some other is larger.
    Unbounded,
}

/// One use of a table in the join.
pub struct Joined {
    /// `None` if it cannot be sampled.
    pub root: Option<Relation>,
    /// Those that hold its rows here.
    pub members: Vec<Relation>,
    pub pages: u64,
}

/// A column of the table at this position.
pub type Column = (usize, Attno);

/// Follows the equalities from the driver to all other tables, by a unique key wherever there is one.
pub fn of(driver: usize, tables: &[&Joined], equalities: &[[Column; 2]]) -> FanOut {
    let mut is_reached: Vec<bool> = (0..tables.len()).map(|at| at == driver).collect();
    let mut worst = FanOut::One;
    loop {
        entry::check_for_interrupts();
        let steps = (0..tables.len()).filter(|&at| !is_reached[at]).map(|at| {
            let both_ways = equalities.iter().flat_map(|&[left, right]| [[left, right], [right, left]]);
            let on: Vec<[Column; 2]> = both_ways.filter(|[from, to]| is_reached[from.0] && to.0 == at).collect();
            (!tables[at].has_unique_key(&on), on.is_empty(), at, on)
        });
        let Some((fans_out, _, at, on)) = steps.min() else { return worst };
        if fans_out {
            let is_heavy = !on.is_empty()
                && on.iter().all(|[_, to]| tables[at].has_heavy_value(to.1))
                && on.iter().any(|[from, _]| !tables[from.0].has_few_values(from.1));
            let among_smaller = if is_heavy { FanOut::HeavyKey } else { FanOut::Even };
            worst = worst.max(if tables[at].pages > tables[driver].pages { FanOut::Unbounded } else { among_smaller });
        }
        is_reached[at] = true;
    }
}

impl Joined {
    fn has_unique_key(&self, on: &[[Column; 2]]) -> bool {
        let mut keys = self.root.iter().filter(|_| !on.is_empty()).flat_map(Relation::index_keys);
        keys.any(|key| {
            key.is_unique && key.is_usable && key.columns.iter().all(|&it| on.iter().any(|[_, to]| to.1 == it))
        })
    }

    /// The members' statistics of a column, as autovacuum gives a parent none.
    fn statistics(&self, column: Attno) -> impl Iterator<Item = (&Relation, Analyzed)> {
        self.members.iter().filter_map(move |member| {
            let own = *member.columns_of(self.root.as_ref()?).get(usize::try_from(column - 1).ok()?)?;
            Some((member, Analyzed::of(member.oid(), own, false)?))
        })
    }

    /// Less than a page of rows is no more than the pages of any table differ by.
    fn has_heavy_value(&self, column: Attno) -> bool {
        let pages = |(member, analyzed): (&Relation, Analyzed)| f64::from(member.blocks()) * analyzed.top_frequency();
        self.statistics(column).map(pages).sum::<f64>() >= (MIN_HEAVY_KEY_SHARE * self.pages as f64).max(1.0)
    }

    /// Whether so many of its rows share each value that a sample meets them all.
    fn has_few_values(&self, column: Attno) -> bool {
        let values: Vec<f64> = self.statistics(column).map(|(_, analyzed)| analyzed.distinct()).collect();
        !values.is_empty() && values.iter().all(|values| (1.0..=MAX_SHARED_VALUES).contains(values))
    }
}
