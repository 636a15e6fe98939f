//! Planning with some of the planner's settings changed.

use crate::Local;
use pgrx::pg_sys;

bitflags::bitflags! {
    /// The kinds of step that a plan is to do without, where it can.
    #[derive(Clone, Copy, Default, PartialEq)]
    pub struct Switches: u8 {
        const NESTED_LOOP = 1;
        /// Hash and merge joins.
        const OTHER_JOINS = 2;
        const SEQ_SCAN = 4;
        /// Bitmap scans stay.
        const INDEX_SCAN = 8;
        const SORT = 16;
        /// No step, but the price of reading a page out of order, which is next to nothing if the page is in memory.
        const SEEKS = 32;
    }
}

/// What is left of `random_page_cost` without seeks, as a multiple of `seq_page_cost`.
const CACHED_PAGE: f64 = 1.1;

/// The `enable_*` settings, each with the switch that turns it off.
fn flags() -> [(Switches, *mut bool); 6] {
    [
        (Switches::NESTED_LOOP, &raw mut pg_sys::enable_nestloop),
        (Switches::OTHER_JOINS, &raw mut pg_sys::enable_hashjoin),
        (Switches::OTHER_JOINS, &raw mut pg_sys::enable_mergejoin),
        (Switches::SEQ_SCAN, &raw mut pg_sys::enable_seqscan),
        (Switches::INDEX_SCAN, &raw mut pg_sys::enable_indexscan),
        (Switches::SORT, &raw mut pg_sys::enable_sort),
    ]
}

#[derive(Clone, Copy)]
struct Values {
    flags: [bool; 6],
    random_page_cost: f64,
}

impl Values {
    fn current() -> Values {
        // SAFETY: reads settings.
        unsafe { Values { flags: flags().map(|(_, flag)| *flag), random_page_cost: pg_sys::random_page_cost } }
    }

    fn without(mut self, switches: Switches) -> Values {
        self.flags.iter_mut().zip(flags()).for_each(|(is_on, (switch, _))| *is_on &= !switches.contains(switch));
        if switches.contains(Switches::SEEKS) {
            // SAFETY: reads a setting.
            self.random_page_cost = self.random_page_cost.min(CACHED_PAGE * unsafe { pg_sys::seq_page_cost });
        }
        self
    }

    /// They last as long as the result does.
    fn apply(self) -> Restore {
        let before = Restore(Values::current());
        self.set();
        before
    }

    fn set(self) {
        // SAFETY: these settings are plain values without assign hooks.
        unsafe {
            flags().into_iter().zip(self.flags).for_each(|((_, flag), is_on)| *flag = is_on);
            pg_sys::random_page_cost = self.random_page_cost;
        }
    }
}

struct Restore(Values);

impl Drop for Restore {
    fn drop(&mut self) {
        self.0.set();
    }
}

/// The session's own values, while others are in their place.
static OWN: Local<Option<Values>> = Local::new(None);

pub fn without<R>(switches: Switches, body: impl FnOnce() -> R) -> R {
    if switches.is_empty() {
        return body();
    }
    let own = Values::current().without(switches).apply();
    OWN.during(Some(own.0), body)
}

/// For a statement that is planned meanwhile, whose plan may be cached.
pub(super) fn with_own<R>(body: impl FnOnce() -> R) -> R {
    let _outer = OWN.get().map(Values::apply);
    OWN.during(None, body)
}
