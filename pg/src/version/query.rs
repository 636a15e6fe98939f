//! The parts of a query tree that only later versions have.

use pgrx::pg_sys;

/// Since 18 the range table has an entry for GROUP BY. Nothing may refer to it any more.
pub fn drop_group_entry(query: &mut pg_sys::Query) {
    cfg_select! {
        feature = "pg18" => {
            query.hasGroupRTE = false;
            // SAFETY: a range table is a list of entries. One of the new kind has no fields, and is ignored outside FROM.
            unsafe {
                for entry in crate::list::pointers::<pg_sys::RangeTblEntry>(query.rtable) {
                    if (*entry).rtekind == pg_sys::RTEKind::RTE_GROUP {
                        (*entry).rtekind = pg_sys::RTEKind::RTE_RESULT;
                        (*entry).groupexprs = std::ptr::null_mut();
                    }
                }
            }
        }
        _ => _ = query,
    }
}

/// Since 16 the privileges that a range table needs are listed beside it, and must go when it does.
pub fn drop_permissions(query: &mut pg_sys::Query) {
    cfg_select! {
        feature = "pg15" => _ = query,
        _ => query.rteperminfos = std::ptr::null_mut(),
    }
}

/// Has the privileges on this level's relations checked as another role's, as a view has.
pub fn check_as_user(query: &mut pg_sys::Query, role: pg_sys::Oid) {
    // SAFETY: each list holds what its field is declared to.
    unsafe {
        let entries = cfg_select! {
            feature = "pg15" => crate::list::pointers::<pg_sys::RangeTblEntry>(query.rtable),
            _ => crate::list::pointers::<pg_sys::RTEPermissionInfo>(query.rteperminfos),
        };
        entries.for_each(|entry| (*entry).checkAsUser = role);
    }
}

/// Gives a query the range table that a parser's state has gathered, with the privileges that it needs.
pub fn take_range_table(query: &mut pg_sys::Query, state: &pg_sys::ParseState) {
    query.rtable = state.p_rtable;
    #[cfg(not(feature = "pg15"))]
    {
        query.rteperminfos = state.p_rteperminfos;
    }
}
