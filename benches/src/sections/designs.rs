//! The thesis's microbenchmark (5.3): insert rows, delete them in random order, and insert as many again.

use crate::figures::{seconds, table, whole};
use crate::page::{Page, cores};
use crate::plot::Panel;
use livesample_benches::variants::{GlobalCounters, LocalState, Sampler, SkipSource, Stripes, Writer, tid};
use livesample_core::{Random, Tid, random};
use rand::seq::SliceRandom;
use std::hint::black_box;

/// The thesis's.
const CAPACITY: usize = 1024;
const SIZES: [usize; 6] = [1, 10, 100, 1000, 10_000, 100_000];
const PHASES: [&str; 3] = ["inserts", "deletes", "inserts after deletes"];

struct NoSampling;

impl Sampler for NoSampling {
    fn new(_: usize, _: &mut Random) -> Self {
        NoSampling
    }

    fn writer(&self, _: usize, _: Random) -> impl Writer {
        NoSampling
    }

    fn tids(&self) -> Vec<Tid> {
        Vec::new()
    }
}

impl Writer for NoSampling {
    fn insert(&mut self, tid: Tid) {
        black_box(tid);
    }

    fn delete(&mut self, tid: Tid) {
        black_box(tid);
    }

    fn commit(&mut self) {}
}

struct Input {
    /// The rows of each phase.
    rows: [Vec<Tid>; 3],
    runs: u64,
}

/// Millions of rows a second in each phase that the design can follow.
fn rates<S: Sampler>(input: &Input, threads: usize, size: usize) -> Vec<f64> {
    let mut best = vec![0.0; if S::DELETES { 3 } else { 1 }];
    for run in 0..input.runs {
        let sampler = &S::new(CAPACITY, &mut random::seeded(run));
        for (phase, (best, rows)) in best.iter_mut().zip(&input.rows).enumerate() {
            let write = |thread, rows: &[Tid]| {
                let mut writer = sampler.writer(thread, random::seeded(run << 32 | (phase << 16 | thread) as u64));
                for transaction in rows.chunks(size) {
                    if phase == 1 {
                        transaction.iter().for_each(|&tid| writer.delete(tid));
                    } else {
                        transaction.iter().for_each(|&tid| writer.insert(tid));
                    }
                    writer.commit();
                }
            };
            let time = seconds(|| {
                std::thread::scope(|scope| {
                    for (thread, rows) in rows.chunks(rows.len().div_ceil(threads)).enumerate() {
                        scope.spawn(move || write(thread, rows));
                    }
                });
            });
            *best = f64::max(*best, rows.len() as f64 / time / 1e6);
        }
    }
    best
}

type Design = (&'static str, fn(&Input, usize, usize) -> Vec<f64>);

const DESIGNS: [Design; 5] = [
    ("stripes (shipped)", rates::<Stripes>),
    ("local state", rates::<LocalState>),
    ("global counters", rates::<GlobalCounters>),
    ("no sampling", rates::<NoSampling>),
    ("Skip Source", rates::<SkipSource>),
];

pub fn measure(page: &Page) -> String {
    let count = page.effort(200_000, 4_000_000);
    let mut rows = [0, 0, count].map(|first| (first..first + count).map(tid).collect::<Vec<_>>());
    rows[1].shuffle(&mut random::seeded(0));
    let input = Input { rows, runs: page.effort(1, 3) };

    let by_size = DESIGNS.map(|(name, rates)| (name, SIZES.map(|size| rates(&input, cores(), size))));
    let panel = |(phase, title): (usize, &&str)| Panel {
        title: format!("{title}, millions a second"),
        x_title: "rows a transaction",
        x_labels: SIZES.map(|size| whole(size as f64)).into(),
        logarithmic: true,
        lines: (by_size.iter())
            .filter_map(|(name, rates)| {
                Some((*name, rates.iter().map(|it| it.get(phase).copied()).collect::<Option<_>>()?))
            })
            .collect(),
    };
    let plot = page.plot(
        "designs",
        "Rows a second by transaction size",
        &PHASES.iter().enumerate().map(panel).collect::<Vec<_>>(),
    );

    let threads: Vec<usize> = (0..).map(|power| 1 << power).take_while(|&threads| threads <= 4 * cores()).collect();
    let row = |(name, rates): Design| {
        let cell = |&threads| rates(&input, threads, 1).iter().map(|&it| whole(it)).collect::<Vec<_>>().join(" / ");
        format!("{name} | {}", threads.iter().map(cell).collect::<Vec<_>>().join(" | "))
    };
    let header: String = threads.iter().map(|threads| format!(" | {threads}")).collect();
    format!(
        "{} rows a phase, the fastest of {} runs. By transaction size, on {} threads:\n\n{plot}\n\
         By threads, with one row a transaction, in millions of {}:\n\n{}",
        whole(count.into()),
        input.runs,
        cores(),
        PHASES.join(" / ") + " a second",
        table(&format!("threads{header}"), DESIGNS.map(row)),
    )
}
