//! Turning time into work.

use std::hint::black_box;
use std::sync::LazyLock;
use std::time::Instant;

/// How long a unit of work takes on this machine: about 200 cycles of the processor.
pub fn unit_seconds() -> f64 {
    *UNIT_SECONDS
}

static UNIT_SECONDS: LazyLock<f64> = LazyLock::new(|| {
    const UNITS: u32 = 16;
    let time = |_| {
        let began = Instant::now();
        // Each round waits for the last, and takes five cycles on any processor.
        let round = |word: u64, _| (word ^ word >> 29).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        black_box((0..40 * UNITS).fold(black_box(1), round));
        began.elapsed().as_secs_f64() / f64::from(UNITS)
    };
    (0..3).map(time).fold(f64::INFINITY, f64::min).max(1e-8)
});

pub fn milliseconds_of_work(work: f64) -> f64 {
    work * unit_seconds() * 1000.0
}
