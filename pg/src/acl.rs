//! What the current user may do.

use super::relation::Attno;
use super::version;
use pgrx::pg_sys::{self, AclResult::ACLCHECK_OK, Oid};

const SELECT: pg_sys::AclMode = pg_sys::ACL_SELECT as _;

pub fn user() -> Oid {
    // SAFETY: reads the backend's own state.
    unsafe { crate::unguarded::GetUserId() }
}

pub fn is_superuser(role: Oid) -> bool {
    // SAFETY: a catalog look-up by value.
    unsafe { pg_sys::superuser_arg(role) }
}

/// Whether the user has the privileges of `pg_read_all_stats`, as members of `pg_monitor` do.
pub fn may_monitor() -> bool {
    // SAFETY: a catalog look-up by value.
    unsafe { pg_sys::has_privs_of_role(user(), pg_sys::ROLE_PG_READ_ALL_STATS.into()) }
}

pub fn role_name(role: Oid) -> String {
    // SAFETY: a catalog look-up by value.
    unsafe { super::text::from_server(pg_sys::GetUserNameFromId(role, true)) }.unwrap_or_default()
}

pub fn owns(relation: Oid) -> bool {
    version::owns_relation(relation, user())
}

pub fn owns_extension(extension: Oid) -> bool {
    version::owns_extension(extension, user())
}

/// False, too, if the relation has just been dropped.
pub(super) fn may_select(relation: Oid, role: Oid) -> bool {
    // SAFETY: a catalog look-up by value.
    unsafe { pg_sys::pg_class_aclcheck_ext(relation, role, SELECT, &mut false) == ACLCHECK_OK }
}

/// A query that names the relation needs this, but a function that is given its OID has looked up no name.
pub(super) fn may_use_schema_of(relation: Oid) -> bool {
    // SAFETY: a catalog look-up by value.
    let schema = unsafe { pg_sys::get_rel_namespace(relation) };
    schema != Oid::INVALID && version::may_use_schema(schema, user())
}

/// As for a query that uses these columns: with none, any one will do.
pub(super) fn may_select_columns(relation: Oid, role: Oid, columns: &[Attno]) -> bool {
    use pg_sys::AclMaskHow::{ACLMASK_ALL, ACLMASK_ANY};
    // SAFETY: catalog look-ups by value.
    let all = |how| unsafe { pg_sys::pg_attribute_aclcheck_all(relation, role, SELECT, how) == ACLCHECK_OK };
    // SAFETY: as above.
    let one = |column| unsafe { pg_sys::pg_attribute_aclcheck(relation, column, role, SELECT) == ACLCHECK_OK };
    let allowed = |&column: &Attno| if column == 0 { all(ACLMASK_ALL) } else { one(column) };
    may_select(relation, role) || if columns.is_empty() { all(ACLMASK_ANY) } else { columns.iter().all(allowed) }
}

/// Whether row-level security may hide some of its rows from the user.
pub(super) fn hides_rows(relation: Oid) -> bool {
    // SAFETY: a catalog look-up by value.
    unsafe {
        pg_sys::check_enable_rls(relation, Oid::INVALID, true) == pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32
    }
}

/// Runs `body`, which must run no user's code, with all privileges.
pub fn as_superuser<R>(body: impl FnOnce() -> R) -> R {
    as_role(pg_sys::BOOTSTRAP_SUPERUSERID.into(), pg_sys::SECURITY_LOCAL_USERID_CHANGE, body)
}

/// Runs `body`, which may run a user's code, as ANALYZE does for a table's owner: it can leave nothing in this session.
pub fn restricted_to<R>(role: Oid, body: impl FnOnce() -> R) -> R {
    // SAFETY: the settings are put back here, or after an error by the abort.
    as_role(role, pg_sys::SECURITY_RESTRICTED_OPERATION, || unsafe {
        let level = pg_sys::NewGUCNestLevel();
        let result = super::transaction::read_only(body);
        pg_sys::AtEOXact_GUC(false, level);
        result
    })
}

fn as_role<R>(role: Oid, restrictions: u32, body: impl FnOnce() -> R) -> R {
    let mut user = Oid::INVALID;
    let mut context = 0;
    // SAFETY: the user is put back here, or after an error by the abort.
    unsafe {
        pg_sys::GetUserIdAndSecContext(&mut user, &mut context);
        pg_sys::SetUserIdAndSecContext(role, context | restrictions as i32);
        let result = body();
        pg_sys::SetUserIdAndSecContext(user, context);
        result
    }
}
