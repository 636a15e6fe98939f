//! A setting that cached plans depend on.

use super::entry::enter;
use super::{Local, version};
use pgrx::pg_sys::{self, GucStackState};
use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};
use std::ffi::{CStr, c_void};

static SWITCH: Local<Option<(&CStr, &GucSetting<bool>)>> = Local::new(None);

/// Defines the one setting whose change has this backend plan all its cached queries again.
pub fn define_plan_switch(
    name: &'static CStr,
    summary: &'static CStr,
    detail: &'static CStr,
    setting: &'static GucSetting<bool>,
) {
    SWITCH.set(Some((name, setting)));
    // SAFETY: the hook raises no error, and is a function of this library, which is never unloaded.
    unsafe {
        GucRegistry::define_bool_guc_with_hooks(
            name,
            summary,
            detail,
            setting,
            GucContext::Userset,
            GucFlags::EXPLAIN,
            None,
            Some(on_assign),
            None,
        );
    }
}

unsafe extern "C-unwind" fn on_assign(value: bool, _: *mut c_void) {
    enter(|| {
        if SWITCH.get().is_some_and(|(name, setting)| setting.get() != value && !is_set_by_function(name)) {
            // SAFETY: only marks plans, as the server's own invalidations do at any time.
            unsafe { pg_sys::ResetPlanCache() };
            crate::planner::generic_plans::reconsider(0);
        }
        Ok(())
    })
}

/// Whether a function's SET clause is changing the setting, or changing it back. That happens for each call, and must
/// not cost the session its plans. The function's own are made under the clause anyway.
fn is_set_by_function(name: &CStr) -> bool {
    // SAFETY: the server pushes the old value before it calls the hook, and pops it after calling the hook again.
    let saved = unsafe { version::find_setting(name).as_ref().and_then(|setting| setting.stack.as_ref()) };
    saved.is_some_and(|saved| saved.state == GucStackState::GUC_SAVE)
}
