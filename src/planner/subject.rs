//! A FROM item as the sampled tables that hold its rows, for joins and groups.

use super::evidence::{Declined, NOT_SAMPLED};
use super::level::{Leaf, Level};
use super::scan::{Estimate, Scan, Selection, count, rank, split_filter};
use crate::pg::expr::Expr;
use crate::pg::planner::Rel;
use crate::pg::program::Program;
use crate::pg::relation::Attno;
use crate::pg::value::{Image, Type};
use crate::pg::{Lock, Relation, Snapshot, Value};
use crate::read::filter::Table;
use crate::read::{Part, family};
use crate::walk::{Access, Member};
use livesample_core::Tid;
use livesample_core::distinct::Profile;
use livesample_core::sketch::Sketch;
use std::hash::{Hash, Hasher};
use std::rc::Rc;

/// Of a table with more partitions, this many stand for all.
const MOST_MEMBERS: usize = 32;

/// The members to examine: all, or the first, the last, and others at even steps through the rows between.
pub fn spread(members: &[Rc<Leaf>]) -> Vec<Rc<Leaf>> {
    if members.len() <= MOST_MEMBERS {
        return members.to_vec();
    }
    let step = members.iter().map(|leaf| leaf.live.rows + 1).sum::<u64>().div_ceil(MOST_MEMBERS as u64 - 2);
    let mut rows = step / 2;
    let mut is_chosen = |at: usize| {
        let before = rows / step;
        rows += members[at].live.rows + 1;
        rows / step > before || at == 0 || at + 1 == members.len()
    };
    (0..members.len()).filter(|&at| is_chosen(at)).map(|at| members[at].clone()).collect()
}

/// One of a subject's tables.
struct Share {
    scan: Rc<Scan>,
    estimate: Rc<Estimate>,
    /// The table as a member of the FROM item, whose columns may be numbered otherwise.
    member: Rc<Member>,
}

pub struct Subject {
    pub rel: Rel,
    shares: Vec<Share>,
    /// The item's rows over those of the tables examined.
    pub scale: f64,
    /// Its filter as far as that can be evaluated, and the server's estimate for the rest if there is one.
    pub filter: Vec<Expr>,
    pub rest: Option<f64>,
}

/// A uniform sample of the rows that pass a filter, in random order.
pub struct Starts {
    pub rows: Vec<(Rc<Member>, Tid)>,
    /// Whether there are no others.
    pub complete: bool,
}

impl Subject {
    pub fn new(level: &Level, rel: Rel) -> Result<Subject, Declined> {
        if rel.is_lateral() {
            return Err("it depends on a LATERAL item".into());
        }
        let leaves = level.leaves_of(rel)?;
        let share = |leaf: &Rc<Leaf>| -> Result<Share, Declined> {
            let scan = level.scan(leaf)?;
            let member = if leaf.rel == rel {
                scan.member.clone()
            } else {
                let relation = Relation::open(leaf.table, Lock::Held).ok_or(NOT_SAMPLED)?;
                let member = Member::new(relation, rel.number(), level.root.columns_of(leaf.rel, rel));
                Rc::new(member.with_fetched(scan.member.fetched.clone()))
            };
            Ok(Share { estimate: scan.estimate(level)?, scan, member })
        };
        let shares: Vec<Share> = spread(&leaves).iter().map(share).collect::<Result<_, _>>()?;
        let rows = |leaves: &mut dyn Iterator<Item = f64>| leaves.sum::<f64>().max(1.0);
        let scale = rows(&mut leaves.iter().map(|leaf| leaf.live.rows as f64))
            / rows(&mut shares.iter().map(|share| share.scan.rows));
        let first = &shares[0];
        let (filter, rest) = if first.scan.rel == rel {
            (first.scan.clauses.iter().map(|(_, expr)| *expr).collect(), first.scan.has_rest.then_some(first.scan.rest))
        } else {
            let is_sampled = |column| {
                first.member.relation.attribute(first.member.column(column)).is_some_and(|column| column.analyzed)
            };
            let (filter, rest) = level.attempt(|| split_filter(level, rel, is_sampled))?;
            (filter.into_iter().map(|(_, expr)| expr).collect(), (!rest.is_empty()).then_some(first.scan.rest))
        };
        Ok(Subject { rel, shares, scale, filter, rest })
    }

    /// The rows that pass its filter. Unlike the planner's figure this may be below 1.
    pub fn rows(&self) -> f64 {
        let passing = |share: &Share| share.scan.rows * share.estimate.selectivity * share.scan.rest;
        self.shares.iter().map(passing).sum::<f64>() * self.scale
    }

    pub fn starts(&self) -> Starts {
        let (mut rows, mut complete) = (Vec::new(), self.scale == 1.0);
        for Share { scan, estimate, member } in &self.shares {
            let mut tids: Vec<Tid> = match &estimate.probe {
                Some(probe) if probe.complete || probe.tids.len() > count(&estimate.passing) => probe.tids.clone(),
                _ => rows_of(scan, &estimate.passing).filter_map(|(part, row)| part.tids[row]).collect(),
            };
            complete &= estimate.probe.as_ref().map_or(scan.is_whole(), |probe| probe.complete);
            let weight = (scan.rows * estimate.selectivity / tids.len() as f64).max(1.0);
            rows.extend(tids.drain(..).map(|tid| (rank(tid) / weight, weight, member, tid)));
        }
        // Each table's rows are thinned to the rate of the one that is sampled most sparsely.
        let heaviest = rows.iter().map(|row| row.1).fold(1.0, f64::max);
        rows.retain(|row| row.0 * heaviest < 1.0);
        if rows.len() > Self::MOST_STARTS {
            rows.select_nth_unstable_by(Self::MOST_STARTS, |left, right| left.0.total_cmp(&right.0));
            rows.truncate(Self::MOST_STARTS);
            complete = false;
        }
        rows.sort_unstable_by(|left, right| left.0.total_cmp(&right.0));
        Starts { rows: rows.into_iter().map(|(.., member, tid)| (member.clone(), tid)).collect(), complete }
    }

    /// No join's budget has room for more walks.
    const MOST_STARTS: usize = 1024;

    /// The sketch of a column if each of its tables has one, with the column's type and the tables' rows.
    pub fn sketch(&self, column: Attno) -> Option<(Sketch, Type, f64)> {
        let columns = || self.shares.iter().map(|share| (&share.member.relation, share.member.column(column)));
        let sketch = family::sketch(columns()).filter(|_| self.scale == 1.0)?;
        let attribute = columns().find_map(|(relation, column)| relation.attribute(column))?;
        Some((sketch, attribute.kind, self.shares.iter().map(|share| share.scan.rows).sum()))
    }

    /// Opens the indexes, which must be done outside the subtransaction that uses them.
    pub fn open_indexes(&self) {
        self.shares.iter().for_each(|share| _ = share.member.indexes());
    }

    /// For each table, the way to its rows that meet these clauses: an index on the join's key, or else its sample.
    pub fn accesses(&self, clauses: &[Expr]) -> Vec<Access> {
        let access = |Share { scan, estimate, member }: &Share| {
            Access::by_index(member, clauses).into_iter().find(Access::is_keyed).unwrap_or_else(|| {
                let weight = if scan.is_whole() { 1.0 } else { scan.rows / count(&scan.examined).max(1) as f64 };
                Access::by_hash(
                    member,
                    clauses,
                    scan.columns.parts.iter().zip(&estimate.passing),
                    weight,
                    &Snapshot::newest(),
                )
            })
        };
        self.shares.iter().map(access).collect()
    }

    /// How often the values of some expressions repeat among the rows that pass the filter, or among all; and the rows that
    /// this is a sample of. May raise an error.
    pub fn profile(&self, level: &Level, exprs: &[Expr], filtered: bool) -> (Profile, f64) {
        let selections: Vec<Selection> =
            self.shares.iter().map(|share| share.affordable(level, exprs, filtered)).collect();
        let population = |share: &Share| share.scan.rows * if filtered { share.estimate.selectivity } else { 1.0 };
        let rates = self.shares.iter().zip(&selections).map(|(share, rows)| count(rows) as f64 / population(share));
        let rates: Vec<f64> = rates.collect();
        let least = rates.iter().copied().filter(|&rate| rate > 0.0).fold(f64::INFINITY, f64::min);
        let mut hashes = Vec::new();
        for ((share, selection), rate) in self.shares.iter().zip(&selections).zip(rates) {
            let table = Table { relation: &share.member.relation, snapshot: &Snapshot::newest() };
            let mut keys: Vec<_> = exprs.iter().map(|&expr| Key::new(share.member.localize(expr))).collect();
            // Thinned by another rank than that of the selection, which would not be independent of it.
            let is_kept = |&(part, row): &(&Part, usize)| {
                least >= rate || part.tids[row].is_some_and(|tid| (rank(tid) * 1e6).fract() < least / rate)
            };
            hashes.extend(rows_of(&share.scan, selection).filter(is_kept).map(|(part, row)| {
                let mut hasher = rustc_hash::FxHasher::default();
                keys.iter_mut().for_each(|key| key.hash_row(part, row, table, &mut hasher));
                hasher.finish()
            }));
        }
        (Profile::of_hashes(hashes), self.shares.iter().map(population).sum::<f64>() * self.scale)
    }
}

impl Share {
    fn affordable(&self, level: &Level, exprs: &[Expr], filtered: bool) -> Selection {
        let local: Vec<Expr> = exprs.iter().map(|&expr| self.member.localize(expr)).collect();
        let mut rows = self.scan.affordable(level, &local);
        if filtered {
            rows.iter_mut()
                .zip(&self.estimate.passing)
                .for_each(|(rows, passing)| rows.retain(|row| passing.contains(row)));
        }
        rows
    }
}

fn rows_of<'a>(scan: &'a Scan, selection: &'a Selection) -> impl Iterator<Item = (&'a Part, usize)> {
    scan.columns.parts.iter().zip(selection).flat_map(|(part, rows)| rows.iter().map(move |row| (part, row)))
}

/// An expression whose values are told apart by their bytes.
pub struct Key {
    pub program: Program,
    kind: Type,
    column: Option<i16>,
}

impl Key {
    pub fn new(expr: Expr) -> Key {
        Key { program: Program::new(expr), kind: expr.kind(), column: expr.as_var().map(|var| var.column) }
    }

    fn hash_row(&mut self, part: &Part, row: usize, table: Table, hasher: &mut impl Hasher) {
        let kind = self.kind;
        match self.column.and_then(|column| part.value(row, column)) {
            Some(value) => hash_value(kind, value, hasher),
            None => _ = part.evaluate(row, &mut self.program, table, |value| hash_value(kind, value, hasher)),
        }
    }

    pub fn hash_walk(&mut self, walk: &crate::walk::Walk, hasher: &mut impl Hasher) {
        hash_value(self.kind, self.program.run(|var| walk.value(var)), hasher);
    }
}

fn hash_value(kind: Type, value: Value, hasher: &mut impl Hasher) {
    kind.with_image(value, |image: Image| image.hash(hasher));
}
