//! Random entries from the range that some clauses select in the GiST indexes of a table's members.

use crate::pg::expr::Expr;
use crate::pg::index::gist::{Link, Search};
use crate::pg::{Snapshot, entry};
use crate::walk::{Member, Row};
use livesample_core::descent::{Descent, Leaf};
use livesample_core::tuning::sampling::{COUNTING_DESCENTS, OPENING_PROBES};
use livesample_core::{Random, Tid};
use rand::Rng;
use std::rc::Rc;

/// The entries are for the rows that the running statement sees, and for others. Each row must still meet the clauses.
pub struct Spatial {
    members: Vec<(Rc<Member>, Descent<Search>)>,
}

impl Spatial {
    /// `None` unless each member that has a page also has such an index. The clauses are on that table alone.
    pub fn open(members: &[Rc<Member>], clauses: &[Expr], rng: &mut Random) -> Option<Spatial> {
        let filled = members.iter().filter(|member| member.table().has_block(0));
        let opened = filled.map(|member| Some((member.clone(), narrowest(member, clauses, rng)?)));
        let mut spatial = Spatial { members: opened.collect::<Option<_>>()? };
        for _ in 0..OPENING_PROBES {
            if let Some((member, _)) = spatial.choose_member(rng) {
                spatial.members[member].1.probe(rng);
            }
        }
        Some(spatial)
    }

    /// Far more than the entries, if those are spread thinly over many leaves.
    pub fn places(&self) -> u64 {
        self.members.iter().map(|(_, descent)| descent.places()).sum()
    }

    /// An estimate of the entries.
    pub fn count(&mut self, rng: &mut Random) -> f64 {
        count(|| self.leaf(rng).1)
    }

    /// Any entry with equal odds, and the position of its member. `None` if there is none.
    pub fn draw(&mut self, rng: &mut Random) -> Option<(usize, Tid)> {
        loop {
            // Descents through nodes that are remembered read no page.
            entry::check_for_interrupts();
            let (member, _) = self.choose_member(rng)?;
            if let Some(tid) = self.members[member].1.probe(rng) {
                return Some((member, tid));
            }
        }
    }

    /// With the position of its member.
    pub fn leaf(&mut self, rng: &mut Random) -> (usize, Leaf) {
        let Some((member, odds)) = self.choose_member(rng) else { return (0, Leaf::default()) };
        let leaf = self.members[member].1.leaf(rng);
        (member, Leaf { weight: leaf.weight / odds, ..leaf })
    }

    pub fn fetch(&self, member: usize, tid: Tid, snapshot: &Snapshot) -> Option<Row> {
        self.members[member].0.fetch_indexed(tid, snapshot)
    }

    /// In proportion to its places. With the odds that it had.
    fn choose_member(&self, rng: &mut Random) -> Option<(usize, f64)> {
        let total = self.places();
        let place = rng.random_range(0..total.max(1));
        let mut passed = 0;
        let (member, own) =
            self.members.iter().map(|(_, descent)| descent.places()).enumerate().find(|&(_, own)| {
                passed += own;
                place < passed
            })?;
        Some((member, own as f64 / total as f64))
    }
}

fn count(mut leaf: impl FnMut() -> Leaf) -> f64 {
    let estimates = (0..COUNTING_DESCENTS).map(|_| leaf()).map(|leaf| leaf.weight * leaf.tids.len() as f64);
    estimates.sum::<f64>() / COUNTING_DESCENTS as f64
}

/// Of the member's indexes that the clauses narrow down, the one that seems to have the fewest entries for them.
fn narrowest(member: &Member, clauses: &[Expr], rng: &mut Random) -> Option<Descent<Search>> {
    let searches = Search::all(member.table(), || clauses.iter().map(|&clause| member.localize(clause)).collect());
    let mut descents: Vec<_> = searches.into_iter().filter_map(|search| Descent::new(search, Link::ROOT)).collect();
    if descents.len() < 2 {
        return descents.pop();
    }
    let counted = descents.into_iter().map(|mut descent| (count(|| descent.leaf(rng)), descent));
    counted.min_by(|left, right| left.0.total_cmp(&right.0)).map(|(_, descent)| descent)
}
