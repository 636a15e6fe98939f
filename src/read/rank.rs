//! Orders of rows that are random, but the same every time.

use livesample_core::Tid;

/// A number below 1 for each row.
pub fn first(tid: Tid) -> f64 {
    let mixed = (tid.bits() ^ tid.bits() >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    ((mixed ^ mixed >> 32).wrapping_mul(0x94d0_49bb_1331_11eb) >> 11) as f64 / (1u64 << 53) as f64
}

/// Another, for choosing among rows that were themselves chosen by the first.
pub fn second(tid: Tid) -> f64 {
    (first(tid) * 1e6).fract()
}

/// One that differs from table to table, as two that were loaded alike have related rows under the same TIDs.
pub fn in_table(tid: Tid, table: u32) -> f64 {
    (first(tid) * f64::from(1009 + table % 4096 * 7)).fract()
}

/// Another, for choosing the rows of a sample that are loaded first.
pub fn for_loading(tid: Tid) -> f64 {
    (first(tid) * 1e9).fract()
}
