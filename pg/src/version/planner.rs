//! How the planner differs between versions.

use pgrx::pg_sys::{self, Bitmapset, List, PlannerInfo, RelOptInfo};
use std::ffi::{c_char, c_int, c_void};
use std::sync::LazyLock;

/// Whether a relation with members has its rows after the filter for its `tuples`, and not their sum before it.
pub const PARENT_TUPLES_ARE_FILTERED: bool = cfg!(not(feature = "pg18"));

/// The GROUP BY and the DISTINCT clause, less the keys that the planner has found to be redundant.
pub fn grouping_clauses(root: &PlannerInfo) -> (*mut List, *mut List) {
    cfg_select! {
        // SAFETY: every level has its query.
        feature = "pg15" => unsafe { ((*root.parse).groupClause, (*root.parse).distinctClause) },
        _ => (root.processed_groupClause, root.processed_distinctClause),
    }
}

/// Adds a table's paths in the server's order, which decides ties. `others` adds the sequential and the index scans.
///
/// # Safety
/// `rel` is a plain table of the level `root`.
pub unsafe fn make_scan_paths(root: *mut PlannerInfo, rel: *mut RelOptInfo, others: impl FnOnce()) {
    cfg_select! {
        feature = "pg18" => {
            // WHERE CURRENT OF only works in a TID scan. Earlier versions see to that by costs.
            // SAFETY: as the caller promises.
            if !unsafe { pg_sys::create_tidscan_paths(root, rel) } {
                others();
            }
        }
        _ => {
            others();
            // SAFETY: as the caller promises.
            unsafe { pg_sys::create_tidscan_paths(root, rel) };
        }
    }
}

/// The server's function, which it has had since August 2025. Were it linked to, an older release would fail to load the
/// library with "undefined symbol", before the extension could say what is wrong.
///
/// # Safety
/// `number` is a table of the level `root`, and `columns` a valid set.
pub unsafe fn all_rows_selectable(root: *mut PlannerInfo, number: pg_sys::Index, columns: *mut Bitmapset) -> bool {
    type Function = unsafe extern "C-unwind" fn(*mut PlannerInfo, pg_sys::Index, *mut Bitmapset) -> bool;
    // Fails to compile if the headers come to give it another signature.
    const _: unsafe fn(*mut PlannerInfo, pg_sys::Index, *mut Bitmapset) -> bool = pg_sys::all_rows_selectable;
    unsafe extern "C" {
        fn dlsym(library: *mut c_void, name: *const c_char) -> Option<Function>;
    }
    // SAFETY: a null library is the program itself.
    static FUNCTION: LazyLock<Option<Function>> =
        LazyLock::new(|| unsafe { dlsym(std::ptr::null_mut(), c"all_rows_selectable".as_ptr()) });
    // SAFETY: as the caller promises, and the closure has nothing to drop.
    FUNCTION.is_some_and(|function| unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| function(root, number, columns)) })
}

/// The equalities that the planner has derived from a class.
pub fn derived_clauses(class: &pg_sys::EquivalenceClass) -> *mut List {
    cfg_select! {
        feature = "pg18" => class.ec_derives_list,
        _ => class.ec_derives,
    }
}

/// The number that an outer join has in sets of relations, from 16 on.
pub fn outer_join_number(join: &pg_sys::SpecialJoinInfo) -> Option<u32> {
    cfg_select! {
        feature = "pg15" => { _ = join; None }
        _ => Some(join.ojrelid).filter(|&number| number != 0),
    }
}

/// Whether two clauses are one condition of the query.
pub fn are_copies(one: &pg_sys::RestrictInfo, other: &pg_sys::RestrictInfo) -> bool {
    cfg_select! {
        feature = "pg15" => std::ptr::eq(one, other),
        _ => one.rinfo_serial == other.rinfo_serial,
    }
}

/// The equalities that join `inner` to `outer`.
///
/// # Safety
/// `inner` is a FROM item of the level `root`, and `all` is the union of it and `outer`.
pub unsafe fn implied_equalities(
    root: *mut PlannerInfo,
    all: pg_sys::Relids,
    outer: pg_sys::Relids,
    inner: *mut RelOptInfo,
) -> *mut List {
    // SAFETY: as the caller promises.
    unsafe {
        cfg_select! {
            feature = "pg15" => pg_sys::generate_join_implied_equalities(root, all, outer, inner),
            _ => pg_sys::generate_join_implied_equalities(root, all, outer, inner, std::ptr::null_mut()),
        }
    }
}

super::guarded! {
    fn geqo(root: *mut PlannerInfo, levels: c_int, inputs: *mut List) -> *mut RelOptInfo;
    fn have_relevant_joinclause(root: *mut PlannerInfo, one: *mut RelOptInfo, other: *mut RelOptInfo) -> bool;
}

unsafe extern "C-unwind" {
    /// Declared again, for a hook that is to pass an error on as it is.
    #[link_name = "standard_ExecutorStart"]
    pub fn start_executor(query: *mut pg_sys::QueryDesc, flags: c_int);
}

/// The conditions that end a window's partition early. They moved from the window to its functions in 17.
///
/// # Safety
/// The query has been planned.
pub unsafe fn run_conditions(query: &pg_sys::Query) -> *mut List {
    use crate::list;
    // SAFETY: nodes are cast by their tags, and the lists hold what their names say.
    unsafe {
        cfg_select! {
            any(feature = "pg15", feature = "pg16") => {{
                let windows = list::pointers::<pg_sys::WindowClause>(query.windowClause);
                list::of(windows.flat_map(|window| list::pointers::<pg_sys::Node>((*window).runCondition)))
            }}
            _ => {{
                let mut conditions = Vec::new();
                for target in list::pointers::<pg_sys::TargetEntry>(query.targetList) {
                    let call = pg_sys::strip_implicit_coercions((*target).expr.cast());
                    let Some(window) = list::downcast::<pg_sys::WindowFunc, _>(call, pg_sys::NodeTag::T_WindowFunc) else { continue };
                    for test in list::pointers::<pg_sys::WindowFuncRunCondition>(window.runCondition).map(|it| &*it) {
                        let [left, right] = if test.wfunc_left { [call.cast(), test.arg] } else { [test.arg, call.cast()] };
                        let none = pg_sys::Oid::INVALID;
                        conditions.push(pg_sys::make_opclause(test.opno, pg_sys::BOOLOID, false, left, right, none, test.inputcollid));
                    }
                }
                list::of(conditions)
            }}
        }
    }
}
