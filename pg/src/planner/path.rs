//! Reading the planner's paths.

use super::fields::{Fields, set};
use super::{Clause, IndexScan, JoinKind, Rel, Root};
use crate::list;
use pgrx::pg_sys::{self, NodeTag};
use std::marker::PhantomData;
use std::ptr::null_mut;

/// One way of producing a relation's rows.
#[derive(Clone, Copy, PartialEq)]
pub struct Path<'p>(pub(super) *mut pg_sys::Path, PhantomData<&'p pg_sys::Path>);

/// What a path does, as far as that decides how many rows it goes through.
pub enum Node<'p> {
    SeqScan,
    IndexScan(IndexScan<'p>),
    /// With the scans that make its bitmap.
    BitmapScan(Vec<IndexScan<'p>>),
    Join(JoinPath<'p>),
    Append(Vec<Path<'p>>),
    /// Hands each row on as it comes.
    Streaming(Path<'p>),
    /// Keeps its rows for when it is run again, or reads them all before it returns the first.
    Storing(Path<'p>),
    Other,
}

pub struct JoinPath<'p> {
    /// `None` for a kind that is another's with its sides swapped.
    pub kind: Option<JoinKind>,
    pub is_nested_loop: bool,
    /// Whether an outer row has one match at most.
    pub is_inner_unique: bool,
    pub outer: Path<'p>,
    pub inner: Path<'p>,
    clauses: *mut pg_sys::List,
}

impl<'p> JoinPath<'p> {
    /// Those that the join itself tests.
    pub fn clauses(&self) -> impl Iterator<Item = Clause<'p>> + use<'p> {
        // SAFETY: this is a list of clauses.
        unsafe { Clause::all(self.clauses) }
    }
}

impl<'p> Path<'p> {
    pub(super) fn new(path: *mut pg_sys::Path) -> Self {
        Path(path, PhantomData)
    }

    #[inline(always)]
    pub(super) fn data(self) -> Fields<pg_sys::Path> {
        // SAFETY: the planner frees only paths that a new one beats, and we add none to a relation whose paths we hold.
        unsafe { Fields::of(self.0) }
    }

    pub fn rel(self) -> Rel<'p> {
        Rel::new(self.data().parent)
    }

    /// The rows of one run, by all workers together.
    pub fn rows(self) -> f64 {
        if self.data().parallel_workers > 0 { self.rel().rows() } else { self.data().rows }
    }

    pub fn cost(self) -> f64 {
        self.data().total_cost
    }

    /// The cost that a relation's paths have when one of their steps is switched off, before 18, is left out.
    pub fn calls(self) -> f64 {
        // SAFETY: reads a constant.
        super::clause::calls(self.cost() % unsafe { pg_sys::disable_cost })
    }

    /// The share of its cost that comes before its first row.
    pub fn startup_share(self) -> f64 {
        self.data().startup_cost / self.cost().max(f64::MIN_POSITIVE)
    }

    /// Has it spend this share of its remaining cost before its first row.
    pub fn delay(self, share: f64) {
        let path = self.data();
        set!(self, startup_cost = path.startup_cost + share.clamp(0.0, 1.0) * (path.total_cost - path.startup_cost));
    }

    /// Whether it is run anew for each row of another relation, with that row's values.
    pub fn is_parameterized(self) -> bool {
        !self.data().param_info.is_null()
    }

    /// The join clauses that a parameterized scan tests.
    pub fn parameter_clauses(self) -> impl Iterator<Item = Clause<'p>> {
        // SAFETY: this is a list of clauses.
        unsafe { Clause::all(self.data().param_info.as_ref().map_or(null_mut(), |shared| shared.ppi_clauses)) }
    }

    pub fn node(self) -> Node<'p> {
        use NodeTag::*;
        // SAFETY: paths are cast by their tags. All of those that only wrap another have it as their first own field.
        unsafe {
            let wrapped = || Path::new((*self.0.cast::<pg_sys::MaterialPath>()).subpath);
            let each = |paths| list::pointers(paths).map(Path::new).collect();
            match self.data().type_ {
                T_Path if self.data().pathtype == T_SeqScan => Node::SeqScan,
                T_IndexPath => Node::IndexScan(IndexScan::new(self.0.cast())),
                T_BitmapHeapPath => {
                    Node::BitmapScan(bitmap_scans((*self.0.cast::<pg_sys::BitmapHeapPath>()).bitmapqual))
                }
                tag @ (T_NestPath | T_MergePath | T_HashPath) => {
                    let join = &*self.0.cast::<pg_sys::JoinPath>();
                    Node::Join(JoinPath {
                        kind: JoinKind::of(join.jointype),
                        is_nested_loop: tag == T_NestPath,
                        is_inner_unique: join.inner_unique,
                        outer: Path::new(join.outerjoinpath),
                        inner: Path::new(join.innerjoinpath),
                        clauses: join.joinrestrictinfo,
                    })
                }
                T_AppendPath => Node::Append(each((*self.0.cast::<pg_sys::AppendPath>()).subpaths)),
                T_MergeAppendPath => Node::Append(each((*self.0.cast::<pg_sys::MergeAppendPath>()).subpaths)),
                T_MemoizePath | T_GatherPath | T_GatherMergePath | T_ProjectionPath => Node::Streaming(wrapped()),
                T_MaterialPath | T_UniquePath | T_SortPath | T_IncrementalSortPath => Node::Storing(wrapped()),
                _ => Node::Other,
            }
        }
    }

    /// Whether the two take the same steps, whatever they expect of them.
    pub fn is_like(self, other: Path<'p>) -> bool {
        let [own, others] = [self, other].map(Path::steps);
        let is_same = |(one, other): (&Path, &Path)| {
            one.data().pathtype == other.data().pathtype
                && one.rel().number() == other.rel().number()
                && one.indexes() == other.indexes()
        };
        own.len() == others.len() && own.iter().zip(&others).all(is_same)
    }

    /// Those that it goes through itself.
    pub fn indexes(self) -> Vec<pg_sys::Oid> {
        match self.node() {
            Node::IndexScan(scan) => vec![scan.oid()],
            Node::BitmapScan(scans) => scans.into_iter().map(IndexScan::oid).collect(),
            _ => Vec::new(),
        }
    }

    /// Itself and all paths below it, each after its inputs.
    pub fn steps(self) -> Vec<Path<'p>> {
        let mut steps = Vec::new();
        let mut pending = vec![self];
        while let Some(path) = pending.pop() {
            steps.push(path);
            match path.node() {
                Node::Join(join) => pending.extend([join.outer, join.inner]),
                Node::Append(inputs) => pending.extend(inputs),
                Node::Streaming(input) | Node::Storing(input) => pending.push(input),
                _ => {}
            }
        }
        steps.reverse();
        steps
    }
}

/// # Safety
/// The path is one that makes a bitmap.
unsafe fn bitmap_scans<'p>(path: *mut pg_sys::Path) -> Vec<IndexScan<'p>> {
    // SAFETY: it is cast by its tag. An AND and an OR are laid out alike.
    unsafe {
        match (*path).type_ {
            NodeTag::T_IndexPath => vec![IndexScan::new(path.cast())],
            _ => list::pointers((*path.cast::<pg_sys::BitmapAndPath>()).bitmapquals)
                .flat_map(|it| bitmap_scans(it))
                .collect(),
        }
    }
}

impl<'p> Rel<'p> {
    pub fn cheapest_path(self) -> Option<Path<'p>> {
        self.paths().filter(|path| !path.is_parameterized()).min_by(|left, right| left.cost().total_cmp(&right.cost()))
    }

    /// The path in the query's order that gives so many rows soonest, if that beats sorting the cheapest.
    pub fn fast_start_path(self, root: Root<'p>, rows: f64) -> Option<Path<'p>> {
        let fraction = rows / self.rows();
        if fraction >= 1.0 {
            return None;
        }
        // SAFETY: takes the relation's paths and the level's order, and returns one of the paths or null.
        let (ordered, operator_cost) = unsafe {
            let order = root.data().query_pathkeys;
            let path =
                pg_sys::get_cheapest_fractional_path_for_pathkeys(self.data().pathlist, order, null_mut(), fraction);
            (Some(Path::new(path)).filter(|_| !path.is_null())?, pg_sys::cpu_operator_cost)
        };
        let startup = ordered.data().startup_cost;
        // As `cost_sort` has it for a bounded heap.
        let sorting = 2.0 * operator_cost * self.rows() * (2.0 * rows).log2();
        (startup + fraction * (ordered.cost() - startup) <= self.cheapest_path()?.cost() + sorting).then_some(ordered)
    }
}
