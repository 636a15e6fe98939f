//! Making paths agree with estimates that came after them.

use super::{Clause, Rel, Root};
use crate::pg::list::{self, downcast};
use crate::pg::relation::Attno;
use crate::pg::value::Order;
use crate::pg::version;
use crate::walk;
use pgrx::pg_sys::{self, JoinType, NodeTag, Path};
use std::ptr::null_mut;

/// # Safety
/// The list is one of paths.
unsafe fn paths<'a>(paths: *mut pg_sys::List) -> impl Iterator<Item = &'a mut Path> {
    // SAFETY: as the caller promises.
    unsafe { list::pointers::<Path>(paths).map(|path| &mut *path) }
}

impl Rel {
    fn forget_paths(self) {
        let data = self.data();
        (data.pathlist, data.partial_pathlist, data.ppilist) = (null_mut(), null_mut(), null_mut());
    }

    /// Makes a table's paths again, as `set_plain_rel_pathlist` did. Changing the old ones would not bring back those that
    /// lost to them.
    pub fn make_scan_paths_again(self, root: Root) {
        self.forget_paths();
        if self.is_foreign() {
            return self.add_foreign_paths(root);
        }
        // SAFETY: the server's own steps, for a plain table of this level.
        let others = || unsafe {
            let required = self.data().lateral_relids;
            pg_sys::add_path(self.0, pg_sys::create_seqscan_path(root.0, self.0, required, 0));
            if self.data().consider_parallel && required.is_null() {
                let workers = pg_sys::compute_parallel_worker(
                    self.0,
                    self.pages().into(),
                    -1.0,
                    pg_sys::max_parallel_workers_per_gather,
                );
                if workers > 0 {
                    pg_sys::add_partial_path(self.0, pg_sys::create_seqscan_path(root.0, self.0, null_mut(), workers));
                }
            }
            pg_sys::create_index_paths(root.0, self.0);
        };
        // SAFETY: as above.
        unsafe { version::make_scan_paths(root.0, self.0, others) }
    }

    /// The cost of its cheapest path so far.
    pub fn cost(self) -> f64 {
        // SAFETY: this is a list of paths.
        unsafe { paths(self.data().pathlist) }.map(|path| path.total_cost).reduce(f64::min).unwrap_or(0.0)
    }

    /// Sets a join's estimate, and that of the paths that it has. Their costs hardly depend on it.
    pub fn set_join_rows(self, rows: f64) {
        let before = self.rows();
        self.set_rows(rows);
        let rows = self.rows();
        // SAFETY: these are the relation's lists of paths, and of what parameterized ones share.
        unsafe {
            for shared in list::pointers::<pg_sys::ParamPathInfo>(self.data().ppilist) {
                // An estimate of one row was rounded up from an unknown fraction, so it cannot be scaled.
                let scale = if (*shared).ppi_rows > 1.0 { rows / before } else { 1.0 };
                (*shared).ppi_rows = ((*shared).ppi_rows * scale).round().clamp(1.0, rows);
            }
            for path in paths(self.data().pathlist) {
                path.rows = path.param_info.as_ref().map_or(rows, |shared| shared.ppi_rows);
            }
            for path in paths(self.data().partial_pathlist) {
                let workers = f64::from(path.parallel_workers);
                let leader = if pg_sys::parallel_leader_participation { (1.0 - 0.3 * workers).max(0.0) } else { 0.0 };
                path.rows = (rows / (workers + leader).max(1.0)).round().max(1.0);
            }
        }
    }

    /// Scales a grouping's paths, for the sake of what is planned above them.
    pub fn scale_groups(self, factor: f64) {
        let scaled = |rows: f64| (rows * factor).round().max(1.0);
        // SAFETY: this is a list of paths, which are cast by their tags.
        for path in unsafe { paths(self.data().pathlist) } {
            path.rows = scaled(path.rows);
            // SAFETY: as above.
            if let Some(aggregate) = unsafe { downcast::<pg_sys::AggPath, _>(path, NodeTag::T_AggPath) } {
                aggregate.numGroups = scaled(aggregate.numGroups);
            }
        }
    }

    /// The rows of its first path, which for a grouping is the only place that they are kept.
    pub fn path_rows(self) -> Option<f64> {
        // SAFETY: this is a list of paths.
        unsafe { paths(self.data().pathlist) }.next().map(|path| path.rows)
    }

    /// The joins that its cheapest path is made of, itself included.
    pub fn joins_chosen(self) -> Vec<Rel> {
        let (mut joins, mut pending) = (Vec::new(), vec![self.data().cheapest_total_path]);
        // SAFETY: paths are cast by their tags. All of those that only wrap another have it as their first own field.
        unsafe {
            while let Some(path) = pending.pop() {
                use NodeTag::*;
                match path.as_ref().map(|path| path.type_) {
                    Some(T_NestPath | T_MergePath | T_HashPath) => {
                        let join = &*path.cast::<pg_sys::JoinPath>();
                        joins.push(Rel(join.path.parent));
                        pending.extend([join.innerjoinpath, join.outerjoinpath]);
                    }
                    Some(
                        T_MaterialPath | T_MemoizePath | T_UniquePath | T_GatherPath | T_GatherMergePath | T_SortPath
                        | T_ProjectionPath,
                    ) => {
                        pending.push((*path.cast::<pg_sys::MaterialPath>()).subpath);
                    }
                    Some(T_AppendPath) => pending.extend(list::pointers((*path.cast::<pg_sys::AppendPath>()).subpaths)),
                    _ => {}
                }
            }
        }
        joins.reverse();
        joins
    }

    /// Its paths that return rows one by one, in the order of the heap or of an index.
    pub fn ordered_scans(self) -> Vec<OrderedScan> {
        // SAFETY: this is a list of paths.
        let unparameterized = unsafe { paths(self.data().pathlist) }.filter(|path| path.param_info.is_null());
        let streams = |path: &&mut Path| {
            matches!(path.pathtype, NodeTag::T_SeqScan | NodeTag::T_IndexScan | NodeTag::T_IndexOnlyScan)
        };
        unparameterized.filter(streams).map(|path| OrderedScan(path)).collect()
    }
}

pub struct OrderedScan(*mut Path);

pub enum ScanOrder {
    Heap,
    Column { column: Attno, order: Order, descending: bool, nulls_first: bool },
}

impl OrderedScan {
    fn index_path(&self) -> Option<&pg_sys::IndexPath> {
        // SAFETY: the path is cast by its tag.
        unsafe { downcast::<pg_sys::IndexPath, _>(self.0, NodeTag::T_IndexPath) }.map(|path| &*path)
    }

    /// The clauses that spare it rows, as opposed to those that it tests each row against.
    pub fn index_clauses(&self) -> Vec<Clause> {
        self.index_path().map_or(Vec::new(), |path| index_clauses(path).map(|clause| Clause(clause.rinfo)).collect())
    }

    /// What chiefly decides the order of its rows, if that is known and built in.
    pub fn order(&self) -> Option<ScanOrder> {
        let Some(path) = self.index_path() else { return Some(ScanOrder::Heap) };
        // SAFETY: a B-tree's arrays have an element for each key column.
        unsafe {
            let index =
                path.indexinfo.as_ref().filter(|index| !index.sortopfamily.is_null() && index.indpred.is_null())?;
            let column_at = |at: usize| *index.indexkeys.add(at) as Attno;
            let fixed = |at: usize| {
                index_clauses(path).any(|clause| super::lookup::equates(Clause(clause.rinfo).expr(), column_at(at)))
            };
            let at = (0..index.nkeycolumns as usize).find(|&at| !fixed(at)).filter(|&at| column_at(at) > 0)?;
            let input = *index.opcintype.add(at);
            let less = pg_sys::get_opfamily_member(
                *index.sortopfamily.add(at),
                input,
                input,
                pg_sys::BTLessStrategyNumber as i16,
            );
            let backward = path.indexscandir == pg_sys::ScanDirection::BackwardScanDirection;
            (less != pg_sys::Oid::INVALID && crate::pg::value::is_builtin(less)).then(|| ScanOrder::Column {
                column: column_at(at),
                order: Order::by(less, *index.indexcollations.add(at)),
                descending: *index.reverse_sort.add(at) != backward,
                nulls_first: *index.nulls_first.add(at) != backward,
            })
        }
    }

    /// Has it spend this share of its work before its first row.
    pub fn delay(&self, share: f64) {
        // SAFETY: the path is one of its relation's.
        let path = unsafe { &mut *self.0 };
        path.startup_cost += share * (path.total_cost - path.startup_cost);
    }
}

fn index_clauses(path: &pg_sys::IndexPath) -> impl Iterator<Item = &pg_sys::IndexClause> {
    // SAFETY: this is a list of index clauses, in the order of the index's columns.
    unsafe { list::pointers::<pg_sys::IndexClause>(path.indexclauses).map(|clause| &*clause) }
}

/// An index path that is about to be costed.
pub struct IndexCosting(pub(super) *mut pg_sys::IndexPath);

impl IndexCosting {
    fn path(&self) -> &pg_sys::IndexPath {
        // SAFETY: the server passes the path that it is building.
        unsafe { &*self.0 }
    }

    pub fn rel(&self) -> Rel {
        Rel(self.path().path.parent)
    }

    /// In the order of the index's columns: the column, a clause of the query, and what the index makes of it.
    pub fn clauses(&self) -> impl Iterator<Item = (i16, Clause, Vec<Clause>)> {
        // SAFETY: the derived conditions are a list of clauses.
        index_clauses(self.path())
            .map(|clause| (clause.indexcol, Clause(clause.rinfo), unsafe { Clause::all(clause.indexquals) }.collect()))
    }
}

/// One of the ways in which the planner makes a join of two of its parts.
pub struct Join {
    pub rel: Rel,
    pub outer: Rel,
    pub inner: Rel,
    pub(super) kind: JoinType::Type,
    pub(super) extra: *mut pg_sys::JoinPathExtraData,
}

impl Join {
    fn extra(&self) -> &pg_sys::JoinPathExtraData {
        // SAFETY: it lasts for the hook's call.
        unsafe { &*self.extra }
    }

    /// How the inner side is joined to the outer. The other kinds are one of these seen from its other side.
    pub fn kind(&self) -> Option<walk::Join> {
        match self.kind {
            JoinType::JOIN_INNER => Some(walk::Join::Inner),
            JoinType::JOIN_LEFT => Some(walk::Join::Left),
            JoinType::JOIN_SEMI => Some(walk::Join::Semi),
            JoinType::JOIN_ANTI => Some(walk::Join::Anti),
            _ => None,
        }
    }

    pub fn is_full(&self) -> bool {
        self.kind == JoinType::JOIN_FULL
    }

    /// Whether an outer row has one match at most.
    pub fn is_inner_unique(&self) -> bool {
        self.extra().inner_unique
    }

    /// The clauses that decide what matches, and those that filter the result of an outer join.
    pub fn clauses(&self) -> (Vec<Clause>, Vec<Clause>) {
        let outer_join = matches!(self.kind, JoinType::JOIN_LEFT | JoinType::JOIN_ANTI | JoinType::JOIN_FULL);
        // SAFETY: this is a list of clauses, and those are valid sets.
        unsafe {
            let is_filter = |clause: &Clause| {
                clause.data().is_pushed_down
                    || !pg_sys::bms_is_subset(clause.data().required_relids, self.rel.data().relids)
            };
            Clause::all(self.extra().restrictlist).partition(|clause| !outer_join || !is_filter(clause))
        }
    }

    /// Makes the paths of this call again, which must be the first for its join. The hook is called again for them.
    pub fn make_paths_again(&self, root: Root) {
        self.rel.forget_paths();
        // A wrapper that has notes on a join takes it that it has made its path for that.
        self.rel.data().fdw_private = null_mut();
        let extra = self.extra();
        // SAFETY: the server's own call, with its own arguments.
        unsafe {
            pg_sys::add_paths_to_joinrel(
                root.0,
                self.rel.0,
                self.outer.0,
                self.inner.0,
                self.kind,
                extra.sjinfo,
                extra.restrictlist,
            )
        }
    }
}
