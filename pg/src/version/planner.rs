//! How the planner differs between versions.

use pgrx::pg_sys::{self, List, PlannerInfo, RelOptInfo};
use std::ffi::{c_char, c_void};
use std::sync::OnceLock;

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

/// What the executor checks for one table: its entry, or from 16 on a node of its own.
type Needs = cfg_select! {
    feature = "pg15" => pg_sys::RangeTblEntry,
    _ => pg_sys::RTEPermissionInfo,
};

/// Whether the executor's own check would let a level's tables be used, without its hook.
///
/// The server has exported that function since August 2025. Were it linked to, an older release would fail to load the library
/// with "undefined symbol", before the extension could say what is wrong.
///
/// # Safety
/// The query is being planned.
pub unsafe fn has_privileges(query: &pg_sys::Query) -> bool {
    type Function = unsafe extern "C-unwind" fn(*mut Needs) -> bool;
    unsafe extern "C" {
        fn dlsym(library: *mut c_void, name: *const c_char) -> Option<Function>;
    }
    // The last fails to compile if the headers come to give it another signature.
    let (name, list, _): (_, _, unsafe fn(*mut Needs) -> bool) = cfg_select! {
        feature = "pg15" => (c"ExecCheckRTEPerms", query.rtable, pg_sys::ExecCheckRTEPerms),
        _ => (c"ExecCheckOneRelPerms", query.rteperminfos, pg_sys::ExecCheckOneRelPerms),
    };
    static FUNCTION: OnceLock<Option<Function>> = OnceLock::new();
    // SAFETY: a null library is the program itself. The list is one of these nodes, and the closure has nothing to drop.
    unsafe {
        let Some(check) = *FUNCTION.get_or_init(|| dlsym(std::ptr::null_mut(), name.as_ptr())) else { return false };
        let mut all = crate::list::pointers::<Needs>(list);
        pg_sys::ffi::pg_guard_ffi_boundary(|| all.all(|needs| (*needs).requiredPerms == 0 || check(needs)))
    }
}

/// The privileges that a level needs on a table that it names, and the role that must have them if that is not the user.
///
/// # Safety
/// The entry is one of the query's tables, and no partition or child that the planner has added.
pub unsafe fn needs(query: &pg_sys::Query, entry: *mut pg_sys::RangeTblEntry) -> (pg_sys::AclMode, pg_sys::Oid) {
    // SAFETY: as the caller promises.
    unsafe {
        let needs: *mut Needs = cfg_select! {
            feature = "pg15" => {{ _ = query; entry }}
            _ => match crate::list::pointers(query.rteperminfos).nth(((*entry).perminfoindex as usize).wrapping_sub(1)) {
                Some(needs) => needs,
                None => return (0, pg_sys::Oid::INVALID),
            },
        };
        ((*needs).requiredPerms, (*needs).checkAsUser)
    }
}

/// The inputs of an INTERSECT or EXCEPT, which before 18 has the two appended.
///
/// # Safety
/// `path` is such a path.
pub unsafe fn set_operation_inputs(path: *mut pg_sys::SetOpPath) -> Vec<*mut pg_sys::Path> {
    // SAFETY: as the caller promises.
    unsafe {
        cfg_select! {
            feature = "pg18" => vec![(*path).leftpath, (*path).rightpath],
            _ => vec![(*path).subpath],
        }
    }
}

/// Defines a function for `ExecutorRun_hook`, whose arguments differ. `$around` gets the query, and what runs it.
macro_rules! executor_run_hook {
    ($name:ident, $next:expr, $around:expr) => {
        unsafe extern "C-unwind" fn $name(
            query: *mut pg_sys::QueryDesc,
            direction: pg_sys::ScanDirection::Type,
            count: u64,
            #[cfg(not(feature = "pg18"))] once: bool,
        ) {
            let next = $next.unwrap_or($crate::unguarded::standard_ExecutorRun);
            // SAFETY: called as the server would have.
            unsafe {
                $around(query, || {
                    cfg_select! {
                        feature = "pg18" => next(query, direction, count),
                        _ => next(query, direction, count, once),
                    }
                })
            }
        }
    };
}
pub(crate) use executor_run_hook;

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

    fn have_relevant_joinclause(root: *mut PlannerInfo, one: *mut RelOptInfo, other: *mut RelOptInfo) -> bool;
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
