//! Finding the rows of one table that may match: through an index, or among its sampled rows by their hashed keys.

use super::{Member, Row, Walk};
use crate::pg::expr::{Expr, Var};
use crate::pg::index::{Index, Lookup, Matches, Operand, Search, Searchable, Sides};
use crate::pg::program::{Hasher, Program};
use crate::pg::value::Image;
use crate::pg::{Snapshot, Value};
use crate::read::Part;
use crate::read::filter::Table;
use livesample_core::bitmap::Bitmap;
use livesample_core::tuning::planner::PAGE;
use livesample_core::{Random, Tid};
use rand::seq::IndexedRandom;
use rustc_hash::FxHashMap;
use std::rc::Rc;

pub struct Access<'e> {
    pub member: Rc<Member>,
    method: Method<'e>,
}

enum Method<'e> {
    Index {
        index: Rc<Index>,
        lookup: Box<Lookup<'e>>,
        operands: Vec<Option<Program<'e>>>,
        matches: Matches,
        /// What the matches are of.
        key: Option<Key>,
    },
    /// Through an index that is not a B-tree. `tids` is `None` from the first search on that took over `most` work.
    Search { search: Search<'e>, operands: Vec<Program<'e>>, most: f64, tids: Option<Vec<Tid>> },
    /// Each row in the buckets stands for `weight` rows. `own` computes its keys, and `keys` those of a walk.
    Hashed {
        own: Vec<(Program<'e>, Hasher)>,
        keys: Vec<(Program<'e>, Hasher)>,
        buckets: FxHashMap<u64, Vec<Tid>>,
        weight: f64,
        bucket: Option<u64>,
    },
}

/// The bytes of some values.
#[derive(Default, PartialEq)]
struct Key(Vec<u8>);

impl Key {
    fn push(&mut self, image: Image) {
        let mut push = |size: usize, bytes: &[u8]| self.0.extend(size.to_ne_bytes().iter().chain(bytes));
        match image {
            Image::Null => push(usize::MAX, &[]),
            Image::Word(word) => push(0, &word.to_ne_bytes()),
            Image::Bytes(bytes) | Image::Wide { start: bytes, .. } => push(bytes.len(), bytes),
        }
    }
}

/// The rows that the last [`Access::seek`] found.
pub struct Candidates<'a>(&'a Access<'a>);

impl Member {
    fn owns(&self, expr: Expr) -> bool {
        let vars = expr.vars();
        !vars.is_empty() && vars.iter().all(|&var| self.column(var).is_some())
    }

    fn is_free_of(&self, expr: Expr) -> bool {
        expr.vars().iter().all(|&var| self.column(var).is_none())
    }
}

impl<'e> Access<'e> {
    /// A way through each index that these clauses narrow down, the narrowest first.
    pub fn by_index(member: &Rc<Member>, clauses: &[Expr<'e>]) -> Vec<Self> {
        let local = |expr: Expr<'e>| member.owns(expr).then(|| member.localize(expr));
        let covered = |index: &&Rc<Index>| {
            !index.is_partial() || index.covers(&clauses.iter().copied().filter_map(local).collect::<Vec<_>>())
        };
        let lookup = |index: &Rc<Index>| {
            (index.clone(), index.lookup(member.table(), clauses, &local, &|expr| member.is_free_of(expr)))
        };
        let mut lookups: Vec<_> = member.indexes.iter().filter(covered).map(lookup).collect();
        lookups.retain(|(index, lookup)| lookup.narrowness() > 0 || index.is_partial());
        lookups.sort_by_key(|(_, lookup)| std::cmp::Reverse(lookup.narrowness()));
        let access = |(index, lookup): (Rc<Index>, Lookup<'e>)| {
            let program = |operand: &Operand<'e>| {
                if let Operand::Scalar(expr) = operand { Some(Program::new(*expr)) } else { None }
            };
            let operands = lookup.operands().map(program).collect();
            Access {
                member: member.clone(),
                method: Method::Index {
                    index,
                    lookup: lookup.into(),
                    operands,
                    matches: Matches::default(),
                    key: None,
                },
            }
        };
        lookups.into_iter().map(access).collect()
    }

    /// The same for indexes that are not B-trees. One search may take `most` work.
    pub fn by_search(member: &Rc<Member>, indexes: &[Rc<Searchable>], clauses: &[Expr<'e>], most: f64) -> Vec<Self> {
        let local = |expr: Expr<'e>| member.owns(expr).then(|| member.localize(expr));
        let sides = Sides { local: &local, free: &|expr| member.is_free_of(expr) };
        let access = |search: Search<'e>| {
            let operands = search.operands().map(Program::new).collect();
            Access { member: member.clone(), method: Method::Search { search, operands, most, tids: Some(Vec::new()) } }
        };
        indexes.iter().filter_map(|index| Search::new(index, member.table(), clauses, &sides)).map(access).collect()
    }

    /// A way among sampled rows, each of which stands for `weight` rows, by those clauses that are equalities.
    pub fn by_hash<'p>(
        member: &Rc<Member>,
        clauses: &[Expr<'e>],
        rows: impl Iterator<Item = (&'p Part, &'p Bitmap)>,
        weight: f64,
        snapshot: &Snapshot,
    ) -> Self {
        let mut access = Access::hashed(member, clauses);
        let table = Table { relation: member.relation.as_ref(), snapshot };
        if let Method::Hashed { own, buckets, .. } = &mut access.method {
            for (part, row) in rows.flat_map(|(part, rows)| rows.iter().map(move |row| (part, row))) {
                let hash =
                    combine(own, |program, hasher| part.evaluate(row, program, table, |value| hasher.hash(value))?);
                if let Some((hash, tid)) = hash.zip(part.tids[row]) {
                    buckets.entry(hash).or_default().push(tid);
                }
            }
            // The parts' order depends on what this backend has read before, and a plan must not.
            buckets.values_mut().for_each(|bucket| bucket.sort_unstable());
        }
        access.weigh(weight);
        access
    }

    /// The same with no rows yet.
    pub fn hashed(member: &Rc<Member>, clauses: &[Expr<'e>]) -> Self {
        let mut own = Vec::new();
        let mut keys = Vec::new();
        for mut sides in clauses.iter().filter_map(|clause| clause.as_hashable()) {
            sides.sort_by_key(|(expr, _)| !member.owns(*expr));
            let [(inner, inner_hasher), (outer, outer_hasher)] = sides;
            if member.owns(inner) && member.is_free_of(outer) && !outer.vars().is_empty() {
                own.push((Program::new(member.localize(inner)), inner_hasher));
                keys.push((Program::new(outer), outer_hasher));
            }
        }
        let method = Method::Hashed { own, keys, buckets: FxHashMap::default(), weight: 1.0, bucket: None };
        Access { member: member.clone(), method }
    }

    /// Adds one of the member's rows to those that are hashed.
    pub fn add(&mut self, row: &Row) {
        if let Method::Hashed { own, buckets, .. } = &mut self.method
            && let Some(hash) =
                combine(own, |program, hasher| hasher.hash(program.run(|var| row.own_value(var.column))))
        {
            buckets.entry(hash).or_default().extend(row.tid());
        }
    }

    /// Has each hashed row stand for so many.
    pub fn weigh(&mut self, rows: f64) {
        if let Method::Hashed { weight, .. } = &mut self.method {
            *weight = rows;
        }
    }

    /// The way through an index that seems to have the fewest entries for the member's own clauses, and about how many.
    pub fn narrowest(member: &Rc<Member>, clauses: &[Expr<'e>], rng: &mut Random) -> Option<(Self, f64)> {
        let counted = Access::by_index(member, clauses).into_iter().map(|mut access| {
            access.seek(None, rng);
            let entries = access.candidates().count();
            (access, entries)
        });
        counted.min_by(|left, right| left.1.total_cmp(&right.1))
    }

    /// Every row that may match the constants, each once.
    pub fn list(mut self, rng: &mut Random) -> Vec<Tid> {
        if let Method::Index { matches, key, .. } = &mut self.method {
            *matches = Matches::exhaustive();
            *key = None;
        }
        self.seek(None, rng);
        self.candidates().listed().unwrap_or_default().to_vec()
    }

    pub fn index(&self) -> Option<&Index> {
        if let Method::Index { index, .. } = &self.method { Some(index) } else { None }
    }

    pub fn is_hashed(&self) -> bool {
        matches!(self.method, Method::Hashed { .. })
    }

    /// Whether a search was too much work, so that what it has found since says nothing.
    pub fn has_given_up(&self) -> bool {
        matches!(self.method, Method::Search { tids: None, .. })
    }

    /// Whether what it finds depends on the walk.
    pub fn is_keyed(&self) -> bool {
        match &self.method {
            Method::Index { operands, .. } => operands.iter().flatten().any(|program| !program.inputs.is_empty()),
            Method::Search { operands, .. } => operands.iter().any(|program| !program.inputs.is_empty()),
            Method::Hashed { keys, .. } => !keys.is_empty(),
        }
    }

    /// How many of its key's columns it equates with a value of the walk.
    pub fn equalities(&self) -> usize {
        match &self.method {
            Method::Index { lookup, operands, .. } => {
                operands[..lookup.equalities()].iter().flatten().filter(|program| !program.inputs.is_empty()).count()
            }
            Method::Search { .. } => 0,
            Method::Hashed { keys, .. } => keys.len(),
        }
    }

    /// Whether it goes through an index that may have several rows for a walk.
    pub fn fans_out(&self) -> bool {
        match &self.method {
            Method::Index { index, lookup, .. } => !index.finds_one(lookup),
            Method::Search { .. } => true,
            Method::Hashed { .. } => false,
        }
    }

    /// The most rows that one key of the hashed rows stands for.
    pub fn largest_bucket(&self) -> f64 {
        let Method::Hashed { buckets, weight, .. } = &self.method else { return 0.0 };
        buckets.values().map(Vec::len).max().unwrap_or(1) as f64 * weight
    }

    /// The rows that each row it can find stands for: 1 if it can find them all.
    pub fn weight(&self) -> f64 {
        if let Method::Hashed { weight, .. } = self.method { weight } else { 1.0 }
    }

    /// Looks for the rows that may match a walk, or with none the constants. Returns how many pages that read,
    /// where a way down to the same leaf as last time counts as one.
    pub fn seek(&mut self, walk: Option<&Walk>, rng: &mut Random) -> usize {
        let input = |var: Var| walk.map_or(Value::NULL, |walk| walk.value(var));
        match &mut self.method {
            Method::Index { index, lookup, operands, matches, key } => {
                let mut values = Vec::new();
                let mut sought = Key::default();
                for operand in operands {
                    values.push(operand.as_mut().map_or(Value::NULL, |program| {
                        let value = program.run(input);
                        value.with_whole_image(|image| sought.push(image));
                        value
                    }));
                }
                // Neighbours often share their key.
                if key.take().is_some_and(|key| key == sought) && matches.all().is_some() {
                    *key = Some(sought);
                    return 0;
                }
                let leaf = matches.leaf;
                matches.clear();
                index.find(lookup, &values, matches, rng);
                *key = Some(sought);
                if matches.leaf == leaf && matches.all().is_some() { matches.pages.min(1) } else { matches.pages }
            }
            Method::Search { tids: None, .. } => 0,
            Method::Search { search, operands, most, tids } => {
                let values: Vec<Value> = operands.iter_mut().map(|program| program.run(input)).collect();
                let searched = search.find(self.member.table(), &values, *most);
                let work = searched.as_ref().map_or(*most, |searched| searched.work);
                *tids = searched.map(|searched| searched.tids);
                (work / PAGE) as usize
            }
            Method::Hashed { keys, bucket, .. } => {
                *bucket = combine(keys, |program, hasher| hasher.hash(program.run(input)));
                0
            }
        }
    }

    pub fn candidates(&self) -> Candidates<'_> {
        Candidates(self)
    }
}

/// One hash of several keys, unless one is NULL.
fn combine(
    keys: &mut [(Program, Hasher)],
    mut hash: impl FnMut(&mut Program, &mut Hasher) -> Option<u32>,
) -> Option<u64> {
    keys.iter_mut()
        .try_fold(0u64, |all, (program, hasher)| Some(all.rotate_left(23) ^ u64::from(hash(program, hasher)?)))
}

impl<'a> Candidates<'a> {
    /// An unbiased estimate of how many there are.
    pub fn count(&self) -> f64 {
        match &self.0.method {
            Method::Index { matches, .. } => matches.count(),
            _ => self.listed().map_or(0.0, |tids| tids.len() as f64 * self.0.weight()),
        }
    }

    /// The share of its page that is in use, if one leaf of a B-tree stands for others.
    pub fn fill(&self) -> Option<f64> {
        if let Method::Index { matches, .. } = &self.0.method { matches.fill } else { None }
    }

    /// Those that stand for them all with equal weight, if that is known.
    pub fn listed(&self) -> Option<&'a [Tid]> {
        match &self.0.method {
            Method::Index { matches, .. } => matches.all(),
            Method::Search { tids, .. } => Some(tids.as_deref().unwrap_or_default()),
            Method::Hashed { buckets, bucket, .. } => {
                Some(bucket.and_then(|hash| buckets.get(&hash)).map_or(&[], Vec::as_slice))
            }
        }
    }

    /// One at random, which stands for [`Candidates::count`] of them.
    pub fn pick(&self, rng: &mut Random) -> Option<Tid> {
        match &self.0.method {
            Method::Index { matches, .. } => matches.pick(rng),
            _ => self.listed()?.choose(rng).copied(),
        }
    }

    /// All if there are `few` at most, else `most` at random; and how many candidates each stands for.
    pub fn some(&self, few: usize, most: usize, rng: &mut Random) -> (Vec<Tid>, f64) {
        let tids: Vec<Tid> = match self.listed() {
            Some(all) if all.len() <= few => all.to_vec(),
            Some(all) => all.choose_multiple(rng, most).copied().collect(),
            None => (0..most).filter_map(|_| self.pick(rng)).collect(),
        };
        let weight = self.count() / tids.len().max(1) as f64;
        (tids, weight)
    }

    /// `None` if the snapshot does not see it.
    pub fn fetch(&self, tid: Tid, snapshot: &Snapshot) -> Option<Row> {
        let member = &self.0.member;
        if self.0.is_hashed() { member.fetch(tid, snapshot) } else { member.fetch_indexed(tid, snapshot) }
    }

    /// How many rows the candidate stands for, as a share of what the others do. A walk's own sampled row is sure to be
    /// among the sampled rows of its table, and so stands only for itself.
    pub(super) fn share(&self, row: &Row, walk: &Walk) -> f64 {
        let table = |row: &Row| row.member.relation.as_ref().map(|table| table.oid());
        let is_same =
            |visited: &Row| visited.tid() == row.tid() && table(visited).is_some() && table(visited) == table(row);
        match self.0.method {
            Method::Hashed { weight, .. } if walk.rows().any(is_same) => 1.0 / weight,
            _ => 1.0,
        }
    }
}
