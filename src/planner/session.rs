//! One run of the planner: what the hooks call, and the budget that all its estimates share.

use super::Level;
use super::report::Report;
use crate::pg::planner::statistics::Statistics;
use crate::pg::planner::{Grouping, IndexCosting, Join, Rel, Root};
use crate::pg::relation::Attno;
use crate::pg::{Local, Oid};
use crate::read::Live;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// The work that one run may do, whatever the query. It is counted, not timed, so that the same data gives the same plan.
pub struct Budget {
    /// Pages read and rows fetched, beyond the samples.
    reads: Cell<usize>,
    /// Tables and partitions whose samples are evaluated.
    samples: Cell<usize>,
    /// Columns whose statistics are asked for.
    columns: Cell<usize>,
}

static READS: Local<usize> = Local::new(20_000);

/// Runs `body` with a small budget for what it plans: a query that will probably be estimated and not run.
pub fn in_haste<R>(body: impl FnOnce() -> R) -> R {
    struct Restore(usize);
    impl Drop for Restore {
        fn drop(&mut self) {
            READS.set(self.0);
        }
    }
    let _restore = Restore(READS.get());
    READS.set(2_000);
    body()
}

impl Default for Budget {
    fn default() -> Budget {
        Budget { reads: READS.get().into(), samples: 128.into(), columns: 256.into() }
    }
}

impl Budget {
    pub fn reads_left(&self) -> usize {
        self.reads.get()
    }

    pub fn spend_reads(&self, reads: usize) {
        self.reads.set(self.reads.get().saturating_sub(reads));
    }

    pub fn take_sample(&self) -> bool {
        self.samples.replace(self.samples.get().saturating_sub(1)) > 0
    }

    pub fn take_column(&self) -> bool {
        self.columns.replace(self.columns.get().saturating_sub(1)) > 0
    }
}

#[derive(Default)]
pub struct Session {
    levels: RefCell<Vec<Rc<Level>>>,
    budget: Rc<Budget>,
    /// Only for `sample_explain`.
    pub(super) report: Option<Report>,
}

impl Session {
    pub(super) fn reporting(report: Report) -> Session {
        Session { report: Some(report), ..Session::default() }
    }

    fn level(&self, root: Root) -> Option<Rc<Level>> {
        self.levels.borrow().iter().rev().find(|level| level.root == root).cloned()
    }

    pub(super) fn add_table(&self, root: Root, rel: Rel, table: Oid, live: Live) {
        let level = self.level(root).unwrap_or_else(|| {
            let level = Rc::new(Level::new(root, self.budget.clone(), self.report.is_some()));
            self.levels.borrow_mut().push(level.clone());
            level
        });
        level.add_table(rel, table, live);
    }

    pub fn scan_paths_made(&self, root: Root, rel: Rel) {
        if let Some(level) = self.level(root) {
            level.scan_paths_made(rel);
        }
    }

    pub fn cost_index(&self, root: Root, path: &IndexCosting, estimate: impl FnOnce()) {
        let seeded = self.level(root).map(|level| level.seed_index_clauses(path));
        estimate();
        seeded.into_iter().for_each(|seeded| seeded.restore());
    }

    /// True if the paths were made again, and the hook called for those.
    pub fn join_paths_made(&self, root: Root, join: &Join) -> bool {
        let again = self.level(root).is_some_and(|level| level.join_paths_made(join));
        if let Some(report) = &self.report {
            report.note_join(root, join.rel);
        }
        again
    }

    pub fn upper_paths_made(&self, root: Root, grouping: Option<Grouping>, input: Rel, output: Rel) {
        let level = self.level(root);
        if let Some((level, grouping)) = level.as_ref().zip(grouping) {
            level.grouping_paths_made(grouping, input, output);
        }
        if let Some(report) = &self.report {
            report.note_upper(root, level.as_deref(), grouping, input, output);
        }
    }

    /// A column's statistics, which last as long as the session, and whether they overrule a unique index on it.
    pub fn statistics(&self, root: Root, rel: Rel, column: Attno) -> Option<(Rc<Statistics>, bool)> {
        self.level(root)?.statistics(rel, column)
    }

    pub fn width(&self, table: Oid, column: Attno) -> Option<i32> {
        let level = self.levels.borrow().iter().rev().find(|level| level.has_table(table)).cloned();
        level?.width(table, column)
    }
}
