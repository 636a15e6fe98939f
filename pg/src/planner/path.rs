//! Reading the planner's paths.

use super::fields::{Fields, set};
use super::{Clause, IndexScan, JoinKind, Rel, Root, join_graph};
use crate::expr::Expr;
use crate::{list, version};
use livesample_core::plan::Method;
use pgrx::pg_sys::{self, AggStrategy, NodeTag};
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
    /// With the level that the input is of.
    SubqueryScan(Root<'p>, Path<'p>),
    /// With the number of the CTE's sub-plan.
    CteScan(usize),
    /// Any other that has no input.
    OtherScan,
    Join(JoinPath<'p>),
    Append {
        inputs: Vec<Path<'p>>,
        is_merging: bool,
    },
    /// The first round of a recursive union, and each further one.
    Recursion([Path<'p>; 2]),
    /// A `min` or `max` from the first row of each of these.
    Extremes(Vec<(Root<'p>, Path<'p>)>),
    /// Works out its targets for each row.
    Projection(Path<'p>),
    /// Hands each row on in some other way.
    Streaming(Path<'p>),
    Gather {
        input: Path<'p>,
        workers: usize,
    },
    Sort(Path<'p>),
    Material(Path<'p>),
    Memoize(Path<'p>),
    /// An aggregate, or any other step that gives one row for several.
    Group {
        inputs: Vec<Path<'p>>,
        has_keys: bool,
        is_blocking: bool,
    },
    /// A figure that is not a constant is left out.
    Limit {
        input: Path<'p>,
        offset: Option<f64>,
        count: Option<f64>,
    },
}

pub struct JoinPath<'p> {
    /// A kind that is another's with its sides swapped counts as a full join, as it returns inner rows without a match.
    pub kind: JoinKind,
    pub method: Method,
    /// Whether an outer row has one match at most.
    pub is_inner_unique: bool,
    /// The outer and the inner side, and whether the join sorts each first.
    pub inputs: [Path<'p>; 2],
    pub sorts: [bool; 2],
    clauses: *mut pg_sys::List,
}

impl<'p> JoinPath<'p> {
    /// Those that the join itself tests.
    pub fn clauses(&self) -> impl Iterator<Item = Clause<'p>> + use<'p> {
        // SAFETY: this is a list of clauses.
        unsafe { Clause::all(self.clauses) }
    }

    /// # Safety
    /// The path is a join.
    unsafe fn new(path: Path<'p>) -> Self {
        // SAFETY: as the caller promises, and it is cast further by its tag.
        let (join, merge) = unsafe {
            (&*path.0.cast::<pg_sys::JoinPath>(), list::downcast::<pg_sys::MergePath, _>(path.0, NodeTag::T_MergePath))
        };
        let inputs @ [outer, inner] = [join.outerjoinpath, join.innerjoinpath].map(Path::new);
        let kind = join_graph::kind_of(join.jointype).unwrap_or(JoinKind::Full);
        let method = match join.path.type_ {
            NodeTag::T_NestPath => Method::NestedLoop,
            NodeTag::T_MergePath => {
                Method::Merge { reach: path.cost() / (outer.cost() + inner.cost()).max(f64::MIN_POSITIVE) }
            }
            // As `ExecHashJoin` decides it.
            _ => Method::Hash {
                is_outer_first: !join.path.parallel_aware
                    && kind != JoinKind::Full
                    && (matches!(kind, JoinKind::Left | JoinKind::Anti) || outer.startup_cost() < inner.cost()),
            },
        };
        let sorts =
            merge.map_or([false; 2], |merge| [merge.outersortkeys, merge.innersortkeys].map(|keys| !keys.is_null()));
        JoinPath { kind, method, is_inner_unique: join.inner_unique, inputs, sorts, clauses: join.joinrestrictinfo }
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
        match self.data().parallel_workers {
            0 => self.data().rows,
            _ if self.rel().is_upper() => self.data().rows * self.parallel_divisor(),
            _ => self.rel().rows(),
        }
    }

    /// What its node's rows are to be multiplied by, if all workers together have these.
    pub fn factor_for(self, rows: f64) -> f64 {
        rows / self.parallel_divisor() / self.data().rows.max(1.0)
    }

    /// As `get_parallel_divisor` has it.
    pub(super) fn parallel_divisor(self) -> f64 {
        let workers = f64::from(self.data().parallel_workers);
        // SAFETY: reads a setting.
        let leader = if unsafe { pg_sys::parallel_leader_participation } { 1.0 - 0.3 * workers } else { 0.0 };
        (workers + leader.max(0.0)).max(1.0)
    }

    pub(super) fn cost(self) -> f64 {
        self.data().total_cost
    }

    pub(super) fn startup_cost(self) -> f64 {
        self.data().startup_cost
    }

    /// Its cost before its first row and after, in calls of a simple operator. What a step that is switched off adds to it
    /// before 18 is left out.
    pub fn calls(self) -> [f64; 2] {
        // SAFETY: reads a constant.
        let calls = |cost: f64| super::clause::calls(cost % unsafe { pg_sys::disable_cost });
        [self.startup_cost(), self.cost() - self.startup_cost()].map(calls)
    }

    /// Has it spend this share of its remaining cost before its first row.
    pub fn delay(self, share: f64) {
        set!(self, startup_cost = self.startup_cost() + share.clamp(0.0, 1.0) * (self.cost() - self.startup_cost()));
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

    /// What it returns for each row.
    pub fn targets(self) -> impl Iterator<Item = Expr<'p>> {
        // SAFETY: a target is a list of expressions.
        unsafe { list::pointers((*self.data().pathtarget).exprs) }.map(Expr::new)
    }

    pub fn is_index_only(self) -> bool {
        self.data().pathtype == NodeTag::T_IndexOnlyScan
    }

    /// Tells the kinds of step apart.
    pub fn kind(self) -> u32 {
        self.data().pathtype as u32
    }

    /// `root` is the level that it is of.
    pub fn node(self, root: Root<'p>) -> Node<'p> {
        use NodeTag::*;
        // SAFETY: paths are cast by their tags. All of those that only wrap another have it as their first own field.
        unsafe {
            let input = || Path::new((*self.0.cast::<pg_sys::MaterialPath>()).subpath);
            let each = |paths| list::pointers(paths).map(Path::new).collect::<Vec<_>>();
            let group = |has_keys, is_blocking| Node::Group { inputs: vec![input()], has_keys, is_blocking };
            match self.data().type_ {
                T_Path if self.data().pathtype == T_SeqScan => Node::SeqScan,
                T_Path if self.data().pathtype == T_CteScan => {
                    root.cte_plan(self.rel()).map_or(Node::OtherScan, Node::CteScan)
                }
                T_IndexPath => Node::IndexScan(IndexScan::new(self.0.cast())),
                T_BitmapHeapPath => {
                    Node::BitmapScan(bitmap_scans((*self.0.cast::<pg_sys::BitmapHeapPath>()).bitmapqual))
                }
                T_SubqueryScanPath if !self.rel().data().subroot.is_null() => {
                    Node::SubqueryScan(Root::new(self.rel().data().subroot), input())
                }
                T_NestPath | T_MergePath | T_HashPath => Node::Join(JoinPath::new(self)),
                T_AppendPath => {
                    Node::Append { inputs: each((*self.0.cast::<pg_sys::AppendPath>()).subpaths), is_merging: false }
                }
                T_MergeAppendPath => Node::Append {
                    inputs: each((*self.0.cast::<pg_sys::MergeAppendPath>()).subpaths),
                    is_merging: true,
                },
                // An extension's own way of appending the members of a table.
                T_CustomPath if self.rel().is_base() && root.has_members(self.rel()) => {
                    let inputs = each((*self.0.cast::<pg_sys::CustomPath>()).custom_paths);
                    if inputs.is_empty() { Node::OtherScan } else { Node::Append { inputs, is_merging: false } }
                }
                T_RecursiveUnionPath => {
                    let union = &*self.0.cast::<pg_sys::RecursiveUnionPath>();
                    Node::Recursion([union.leftpath, union.rightpath].map(Path::new))
                }
                T_MinMaxAggPath => {
                    let all =
                        list::pointers::<pg_sys::MinMaxAggInfo>((*self.0.cast::<pg_sys::MinMaxAggPath>()).mmaggregates);
                    Node::Extremes(all.map(|it| (Root::new((*it).subroot), Path::new((*it).path))).collect())
                }
                T_ProjectionPath => Node::Projection(input()),
                T_ProjectSetPath | T_WindowAggPath | T_LockRowsPath | T_ModifyTablePath => Node::Streaming(input()),
                T_GatherPath | T_GatherMergePath => {
                    Node::Gather { input: input(), workers: input().data().parallel_workers as usize }
                }
                T_SortPath | T_IncrementalSortPath => Node::Sort(input()),
                T_MaterialPath => Node::Material(input()),
                T_MemoizePath => Node::Memoize(input()),
                T_GroupPath | T_UpperUniquePath => group(true, false),
                T_UniquePath
                    if (*self.0.cast::<pg_sys::UniquePath>()).umethod == pg_sys::UniquePathMethod::UNIQUE_PATH_NOOP =>
                {
                    Node::Streaming(input())
                }
                T_UniquePath | T_GroupingSetsPath => group(true, true),
                T_AggPath => {
                    let strategy = (*self.0.cast::<pg_sys::AggPath>()).aggstrategy;
                    group(strategy != AggStrategy::AGG_PLAIN, strategy != AggStrategy::AGG_SORTED)
                }
                T_SetOpPath => {
                    let inputs = version::set_operation_inputs(self.0.cast()).into_iter().map(Path::new).collect();
                    Node::Group { inputs, has_keys: true, is_blocking: true }
                }
                T_LimitPath => {
                    let limit = &*self.0.cast::<pg_sys::LimitPath>();
                    let rows = |node: *mut pg_sys::Node, none: f64| match node.is_null() {
                        true => Some(none),
                        false => {
                            Some(Expr::new(node).as_constant()?.word().map_or(none, |rows| (rows as i64).max(0) as f64))
                        }
                    };
                    Node::Limit {
                        input: input(),
                        offset: rows(limit.limitOffset, 0.0),
                        count: rows(limit.limitCount, f64::INFINITY),
                    }
                }
                _ => Node::OtherScan,
            }
        }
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
