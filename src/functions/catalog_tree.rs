//! For functions that list a database's tables, and lock none to do so.

use crate::pg::relation::Kind;
use crate::pg::{Oid, catalog};
use rustc_hash::{FxHashMap, FxHashSet};

/// The children of each parent.
pub struct Tree(FxHashMap<Oid, Vec<Oid>>);

impl Tree {
    pub fn read() -> Tree {
        let mut children: FxHashMap<Oid, Vec<Oid>> = FxHashMap::default();
        for (child, parent) in catalog::inheritance(None) {
            children.entry(parent).or_default().push(child);
        }
        Tree(children)
    }

    /// Those of a table and its descendants that hold rows.
    pub fn members(&self, root: Oid) -> Vec<Oid> {
        let mut family = vec![root];
        let mut seen = FxHashSet::default();
        let mut next = 0;
        while let Some(parent) = family.get(next) {
            family.extend(self.0.get(parent).into_iter().flatten().filter(|&&child| seen.insert(child)));
            next += 1;
        }
        family.retain(|&member| {
            !matches!(catalog::kind(member), Kind::Partitioned | Kind::Other) && !catalog::is_others_temporary(member)
        });
        family
    }
}
