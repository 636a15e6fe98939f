//! Plans that are not worth checking again and again, as no estimate would change them or they are short at worst.
//!
//! Both rules are for a statement's outermost level, whose cardinality serves nothing above it. EXPLAIN still gets its estimate.

use super::memo::{Constants, PlanKey};
use super::stakes::Stakes;
use super::tables::Tables;
use crate::pg::planner::Node;
use livesample_core::tuning::planner::{MAX_ROUTINE_ROWS, ROUTINE_CHECKS};

/// Whether it only returns the rows that an index has for some keys. However many those are, no other way is much better.
pub fn is_plain_lookup(stakes: &Stakes) -> bool {
    let root = stakes.root;
    let scan = match stakes.path.node() {
        Node::IndexScan(scan) => scan,
        Node::BitmapScan(scans) if scans.len() == 1 => scans[0],
        _ => return false,
    };
    let is_plain = root.parent().is_none() && !root.has_join() && !root.aggregates() && !root.is_grouped();
    is_plain
        && root.first_rows(1.0).is_none()
        && scan.clauses().next().is_some()
        && scan.clauses().all(|clause| clause.equal_values().is_some())
        && scan.residual().next().is_none()
}

/// A plan that is short even at worst, whatever its constants.
pub struct Routine {
    key: PlanKey,
    /// How often in a row it has been checked and kept, by any of the role's connections.
    kept: f64,
}

impl Routine {
    pub fn of<'p>(tables: &Tables, stakes: &Stakes<'_, 'p>) -> Option<Routine> {
        if stakes.root.parent().is_some() || stakes.at_worst().visited > MAX_ROUTINE_ROWS {
            return None;
        }
        let key = PlanKey::of(tables, stakes.root, stakes.path, stakes.first_rows, Constants::Ignored)?;
        Some(Routine { kept: key.recall().unwrap_or(0.0), key })
    }

    pub fn is_proven(&self) -> bool {
        self.kept >= ROUTINE_CHECKS
    }

    pub fn note(&self, is_kept: bool) {
        self.key.remember(if is_kept { self.kept + 1.0 } else { 0.0 });
    }
}
