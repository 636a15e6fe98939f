//! One SELECT's sampled tables, and the order in which their estimates reach the planner.
//!
//! No hook comes between the planner's sizing of its tables and its making of their paths. So when the first table has its
//! paths, all are sized again, and that one's paths are made anew.

use super::evidence::{Declined, Evidence, NOT_ALLOWED, NOT_SAMPLED, OUT_OF_BUDGET};
use super::scan::Scan;
use super::session::Budget;
use super::subject::Subject;
use super::{groups, joins, statistics};
use crate::pg::planner::{IndexCosting, Rel, Root, Seeded};
use crate::pg::{Oid, snapshot, transaction};
use crate::read::Live;
use rustc_hash::FxHashMap;
use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;

/// No index is passed over for so few rows.
const FEW_ROWS: f64 = 8.0;

/// A sampled table or partition.
pub struct Leaf {
    /// The relation's, which can be read even after the planner has freed that.
    number: u32,
    pub rel: Rel,
    pub table: Oid,
    pub live: Live,
    lookup: OnceCell<Option<Lookup>>,
    scan: OnceCell<Result<Rc<Scan>, Declined>>,
}

/// A way of reading a table that the sample has nothing to add to.
#[derive(Clone, Copy, PartialEq)]
pub enum Lookup {
    Unique,
    /// As long as the server expects few rows, and so takes the index.
    WriteByKey,
}

impl Leaf {
    pub fn lookup(&self, root: Root) -> Option<Lookup> {
        *self.lookup.get_or_init(|| match () {
            () if self.rel.is_unique_lookup() => Some(Lookup::Unique),
            () => root.only_writes_by_key(self.rel).then_some(Lookup::WriteByKey),
        })
    }
}

pub struct Level {
    pub root: Root,
    pub budget: Rc<Budget>,
    /// In the order of their numbers.
    leaves: RefCell<Vec<Rc<Leaf>>>,
    sized: Cell<bool>,
    /// What has been put in the filters' caches, until all tables have their paths.
    seeded: Cell<Seeded>,
    subjects: RefCell<FxHashMap<u32, Result<Rc<Subject>, Declined>>>,
    pub joins: joins::Joins,
    pub groups: groups::Groups,
    pub statistics: statistics::Served,
    /// By the numbers of the relations, if anyone wants to know.
    evidence: Option<RefCell<FxHashMap<Vec<u32>, Evidence>>>,
}

impl Level {
    pub fn new(root: Root, budget: Rc<Budget>, explained: bool) -> Level {
        Level {
            root,
            budget,
            leaves: RefCell::default(),
            sized: false.into(),
            seeded: Cell::default(),
            subjects: RefCell::default(),
            joins: Default::default(),
            groups: Default::default(),
            statistics: Default::default(),
            evidence: explained.then(RefCell::default),
        }
    }

    pub fn add_table(&self, rel: Rel, table: Oid, live: Live) {
        let mut leaves = self.leaves.borrow_mut();
        let number = rel.number();
        let leaf = Rc::new(Leaf { number, rel, table, live, lookup: OnceCell::new(), scan: OnceCell::new() });
        match leaves.binary_search_by_key(&number, |leaf| leaf.number) {
            Ok(at) => leaves[at] = leaf,
            Err(at) => leaves.insert(at, leaf),
        }
    }

    /// From 16 on, the planner frees a table that it finds no need to join.
    fn is_planned(&self, leaf: &Leaf) -> bool {
        self.root.rel(leaf.number) == Some(leaf.rel)
    }

    pub fn leaf(&self, rel: Rel) -> Option<Rc<Leaf>> {
        let leaves = self.leaves.borrow();
        leaves.binary_search_by_key(&rel.number(), |leaf| leaf.number).ok().map(|at| leaves[at].clone())
    }

    pub fn leaf_of_table(&self, table: Oid) -> Option<Rc<Leaf>> {
        self.leaves.borrow().iter().find(|leaf| leaf.table == table && self.is_planned(leaf)).cloned()
    }

    pub fn has_table(&self, table: Oid) -> bool {
        self.leaf_of_table(table).is_some()
    }

    pub fn explain(&self, numbers: impl FnOnce() -> Vec<u32>, evidence: impl FnOnce() -> Evidence) {
        if let Some(known) = &self.evidence {
            known.borrow_mut().insert(numbers(), evidence());
        }
    }

    pub fn evidence(&self, numbers: &[u32]) -> Option<Evidence> {
        self.evidence.as_ref()?.borrow().get(numbers).cloned()
    }

    /// Runs what may raise an error on a sampled row that the query itself would never have looked at.
    pub fn attempt<R>(&self, body: impl FnOnce() -> R) -> Result<R, Declined> {
        if !transaction::may_attempt() {
            return Err("it is planned inside a parallel query".into());
        }
        let attempt = || transaction::attempt(|| Ok(body()));
        // The message could quote a value that an ordinary view hides.
        self.root
            .in_lasting_memory(|| snapshot::with_active(attempt))
            .map_err(|_| "a clause raised an error on a sampled row".into())
    }

    /// The table's filter, evaluated on its sample.
    pub fn scan(&self, leaf: &Leaf) -> Result<Rc<Scan>, Declined> {
        let evaluate = || match () {
            () if self.root.table(leaf.rel).is_none() => Err("it uses TABLESAMPLE".into()),
            () if self.root.is_behind_barrier() => Err(NOT_ALLOWED.into()),
            () if !self.budget.take_sample() => Err(OUT_OF_BUDGET.into()),
            () => Scan::new(self, leaf).map(Rc::new),
        };
        leaf.scan.get_or_init(evaluate).clone()
    }

    /// A FROM item as its sampled tables.
    pub fn subject(&self, rel: Rel) -> Result<Rc<Subject>, Declined> {
        let known = self.subjects.borrow().get(&rel.number()).cloned();
        known.unwrap_or_else(|| {
            let subject = Subject::new(self, rel).map(Rc::new);
            self.subjects.borrow_mut().insert(rel.number(), subject.clone());
            subject
        })
    }

    /// The sampled tables that hold a relation's rows, unless some that do are not sampled.
    pub fn leaves_of(&self, rel: Rel) -> Result<Vec<Rc<Leaf>>, Declined> {
        let root = self.root;
        let is_below = |member: &Rel| {
            std::iter::successors(Some(*member), |&member| root.parent(member)).any(|above| above == rel)
        };
        let leaves: Option<Vec<_>> = match root.table(rel) {
            None => None,
            Some(_) if !root.has_members(rel) => self.leaf(rel).map(|leaf| vec![leaf]),
            Some(_) => root
                .rels()
                .filter(|member| !root.has_members(*member) && !member.is_empty())
                .filter(is_below)
                .map(|member| self.leaf(member))
                .collect(),
        };
        leaves.filter(|leaves| !leaves.is_empty()).ok_or(NOT_SAMPLED.into())
    }

    pub fn scan_paths_made(&self, rel: Rel) {
        if !self.sized.replace(true) {
            self.size_tables(rel);
        }
        if self.root.wants_first_rows()
            && let Some(Ok(scan)) = self.leaf(rel).and_then(|leaf| leaf.scan.get().cloned())
        {
            super::first_row::delay_scans(self, &scan);
        }
        if rel.is_base() && self.root.rels().rev().find(|rel| rel.is_base()) == Some(rel) {
            // Joins on foreign keys divide by single clauses' selectivities.
            self.seeded.take().restore();
        }
    }

    fn size_tables(&self, with_paths: Rel) {
        let mut families: Vec<(Rel, Vec<Rc<Leaf>>)> = Vec::new();
        let leaves = self.leaves.borrow().clone();
        for leaf in leaves.into_iter().filter(|leaf| self.is_planned(leaf)) {
            let lookup = leaf.lookup(self.root);
            if lookup == Some(Lookup::Unique) {
                self.explain(|| vec![leaf.number], || Evidence::stock("a unique index allows one row at most"));
            } else if lookup == Some(Lookup::WriteByKey) && leaf.rel.rows() <= FEW_ROWS {
                self.explain(|| vec![leaf.number], || Evidence::stock("a write by key has only one index to take"));
            } else if self.root.hides_rows(leaf.rel) {
                self.explain(|| vec![leaf.number], || Evidence::stock(NOT_ALLOWED));
            } else if leaf.rel.filter().next().is_none() {
                self.explain(
                    || vec![leaf.number],
                    || Evidence { source: "sample: the live row count".into(), counts: None },
                );
            } else if !leaf.rel.is_empty() {
                let top = std::iter::successors(Some(leaf.rel), |&rel| {
                    self.root.parent(rel).filter(|&parent| self.root.table(parent).is_some())
                });
                let top = top.last().unwrap_or(leaf.rel);
                match families.iter_mut().find(|(known, _)| *known == top) {
                    Some((_, members)) => members.push(leaf),
                    None => families.push((top, vec![leaf])),
                }
            }
        }
        if families.is_empty() {
            return;
        }
        let mut seeded = Seeded::default();
        let resized: Vec<Rel> =
            families.iter().flat_map(|(_, members)| self.size_family(members, &mut seeded)).collect();
        self.seeded.set(seeded);
        resized.iter().filter(|rel| rel.is_foreign()).for_each(|rel| rel.size_foreign_again(self.root));
        self.sum_members();
        if resized.contains(&with_paths) {
            with_paths.make_scan_paths_again(self.root);
        }
    }

    /// Of many partitions only some are evaluated, and the others get the selectivity that those have together.
    fn size_family(&self, members: &[Rc<Leaf>], seeded: &mut Seeded) -> Vec<Rel> {
        let (mut resized, mut passing, mut tuples) = (Vec::new(), 0.0, 0.0);
        let examined = super::subject::spread(members);
        for (at, leaf) in examined.iter().enumerate() {
            match self.scan(leaf).and_then(|scan| scan.apply(self, seeded)) {
                Ok(()) => resized.push(leaf.rel),
                Err(reason) => self.explain(|| vec![leaf.number], || Evidence::stock(reason)),
            }
            // A range of the partition key cuts only the first and the last.
            if resized.last() == Some(&leaf.rel) && at > 0 && at + 1 < examined.len() {
                (passing, tuples) = (passing + leaf.rel.rows(), tuples + leaf.rel.tuples());
            }
        }
        for leaf in members.iter().filter(|leaf| tuples > 0.0 && !examined.iter().any(|other| Rc::ptr_eq(other, leaf)))
        {
            leaf.rel.set_rows(leaf.rel.tuples() * passing / tuples);
            seeded.seed(self.root, &leaf.rel.filter().collect::<Vec<_>>(), passing / tuples);
            self.explain(
                || vec![leaf.number],
                || Evidence { source: "sample of other partitions".into(), counts: None },
            );
            resized.push(leaf.rel);
        }
        resized
    }

    fn sum_members(&self) {
        let mut sums: FxHashMap<u32, f64> = FxHashMap::default();
        for rel in self.root.rels().rev().filter(|rel| !rel.is_empty()) {
            if let Some(&rows) = sums.get(&rel.number()) {
                rel.set_rows_of_members(rows);
            }
            if let Some(parent) = self.root.parent(rel) {
                *sums.entry(parent.number()).or_default() += rel.rows();
            }
        }
    }

    pub fn seed_index_clauses(&self, path: &IndexCosting) -> Seeded {
        let mut seeded = Seeded::default();
        if let Some(Ok(scan)) = self.leaf(path.rel()).and_then(|leaf| leaf.scan.get().cloned()) {
            scan.seed_index_clauses(self, path, &mut seeded);
        }
        seeded
    }
}
