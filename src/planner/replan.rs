//! The second pass of the planner, whose hooks put [`Corrections`] in the place of its estimates.

use super::estimate::{Estimator, Groups, QueryLevel, ScanCorrection};
use crate::pg::Oid;
use crate::pg::planner::hooks::Corrector;
use crate::pg::planner::statistics::Statistics;
use crate::pg::planner::{
    Clause, Grouping, IndexScan, Level, NewJoin, Node, Path, Planned, Rel, Repathing, Root, RootId, Seeded, Served,
    Statement,
};
use crate::pg::relation::Attno;
use livesample_core::plan::FirstRow;
use rustc_hash::{FxHashMap, FxHashSet};
use std::cell::RefCell;
use std::hash::Hash;
use std::rc::Rc;

/// Answers by the turn of their query level and their question. `None` leaves PostgreSQL's estimate.
type Answers<Q, A> = RefCell<FxHashMap<(usize, Q), Option<A>>>;

/// An index, its direction, and the positions in its table's filter of the clauses that it serves.
type IndexUse = (Oid, bool, Vec<Option<usize>>);

/// Plain data, which names relations by their numbers. It is filled as the planner asks, since that makes joins and paths which
/// the first plan lacks. With the same answers the planner then makes the same plan again, without any estimator.
#[derive(Default)]
pub struct Corrections {
    scans: Answers<u32, Rc<ScanCorrection>>,
    indexes: Answers<(u32, IndexUse), Vec<Option<f64>>>,
    first_rows: Answers<(u32, Option<IndexUse>), FirstRow>,
    joins: Answers<Vec<u32>, f64>,
    groups: Answers<Grouping, Rc<Groups>>,
    statistics: Answers<(u32, Attno), Rc<Statistics>>,
}

/// `first` has the levels of the first pass. What the corrections lack is asked of the estimator, if there is one.
pub fn replan<'p>(
    statement: &Statement<'p>,
    first: &[Level<'p>],
    corrections: &Corrections,
    estimator: Option<&Rc<Estimator<'p>>>,
) -> Planned<'p> {
    statement.plan_with(&Pass { first, corrections, estimator, turns: RefCell::default(), grouped: RefCell::default() })
}

struct Pass<'a, 'p> {
    first: &'a [Level<'p>],
    corrections: &'a Corrections,
    estimator: Option<&'a Rc<Estimator<'p>>>,
    /// The levels of this pass whose FROM items have been corrected, and the groupings that are finished.
    turns: RefCell<FxHashMap<RootId, usize>>,
    grouped: RefCell<FxHashSet<(usize, Grouping)>>,
}

impl<'p> Pass<'_, 'p> {
    fn turn(&self, root: Root) -> Option<usize> {
        self.turns.borrow().get(&root.id()).copied()
    }

    fn ask<Q: Hash + Eq, A: Clone>(
        &self,
        answers: &Answers<Q, A>,
        question: (usize, Q),
        estimate: impl FnOnce(&QueryLevel<'p>) -> Option<A>,
    ) -> Option<A> {
        if let Some(known) = answers.borrow().get(&question) {
            return known.clone();
        }
        let (estimator, root) = (self.estimator?, self.first.get(question.0)?.root);
        let answer = estimate(&estimator.level(root));
        answers.borrow_mut().insert(question, answer.clone());
        answer
    }

    /// `None` too if a catalog has changed since the first pass, so that the number stands for something else.
    fn scan(&self, turn: usize, root: Root<'p>, rel: Rel<'p>) -> Option<Rc<ScanCorrection>> {
        let estimate = |level: &QueryLevel<'p>| level.scan_correction(rel.number()).map(Rc::new);
        let scan = self.ask(&self.corrections.scans, (turn, rel.number()), estimate)?;
        (scan.table == root.table(rel) && scan.clauses == rel.filter_length()).then_some(scan)
    }

    /// Returns whether it has changed anything.
    fn resize(&self, turn: usize, root: Root<'p>, rel: Rel<'p>, seeded: &mut Seeded<'p>) -> bool {
        if root.has_members(rel) {
            let members = root.members(rel);
            let changed = members.iter().filter(|&&member| self.resize(turn, root, member, seeded)).count();
            rel.set_rows_of_members(members.into_iter().map(Rel::rows).sum());
            return changed > 0;
        }
        let Some(scan) = self.scan(turn, root, rel).filter(|_| !rel.is_empty()) else { return false };
        if let Some((tuples, pages)) = scan.size {
            rel.set_tuples(tuples);
            rel.set_pages(pages);
        }
        if let Some(widths) = &scan.widths {
            rel.filter().for_each(Clause::forget_selectivity);
            rel.set_widths(root, widths);
        }
        let filter: Vec<Clause> = rel.filter().collect();
        for (positions, selectivity) in &scan.factors {
            seeded.hide_extended_statistics(rel);
            seeded.seed(
                root,
                &Vec::from_iter(positions.iter().filter_map(|&at| filter.get(at).copied())),
                *selectivity,
            );
        }
        rel.set_rows(scan.rows);
        true
    }

    /// Has an index costed with the selectivities of just the clauses that it serves.
    fn cost_index(&self, turn: usize, root: Root<'p>, scan: IndexScan<'p>, estimate: &dyn Fn()) {
        let rel = scan.rel();
        // The planner makes clauses of its own for the arms of an OR. Those, and a join's, are left to the column statistics.
        let served: Vec<_> = scan.clauses().filter(|it| rel.filter().any(|own| own == it.clause())).collect();
        let columns = || served.chunk_by(|left, right| left.position() == right.position());
        let selectivities = self.ask(&self.corrections.indexes, (turn, (rel.number(), index_use(scan))), |level| {
            let columns: Vec<Vec<Clause>> =
                columns().map(|column| column.iter().map(|it| it.clause()).collect()).collect();
            level.with_scan(rel.number(), |own| own.index_selectivities(level, root, scan, &columns))
        });
        let mut seeded = Seeded::default();
        for (column, selectivity) in columns().zip(selectivities.unwrap_or_default()) {
            let quals: Vec<Clause> = column.iter().flat_map(|it| it.quals()).collect();
            for (at, factor) in Clause::factors(&quals).iter().enumerate() {
                selectivity.inspect(|&selectivity| seeded.seed(root, factor, if at == 0 { selectivity } else { 1.0 }));
            }
        }
        estimate();
    }

    fn first_row(&self, turn: usize, root: Root<'p>, path: Path<'p>) -> Option<FirstRow> {
        let index = match path.node(root) {
            Node::SeqScan => None,
            Node::IndexScan(scan) => Some(index_use(scan)),
            _ => return None,
        };
        let question = Some((turn, (path.rel().number(), index))).filter(|_| !path.is_parameterized())?;
        self.ask(&self.corrections.first_rows, question, |level| level.first_row(root, path))
    }

    fn groups(&self, turn: usize, grouping: Grouping) -> Option<Rc<Groups>> {
        self.ask(&self.corrections.groups, (turn, grouping), |level| level.groups(grouping))
    }
}

fn index_use(scan: IndexScan) -> IndexUse {
    let position = |clause| scan.rel().filter().position(|own| own == clause);
    (scan.oid(), scan.is_backward(), scan.clauses().map(|it| position(it.clause())).collect())
}

impl<'p> Corrector<'p> for Pass<'_, 'p> {
    fn items_planned(&self, turn: usize, root: Root<'p>) {
        if let Some((estimator, first)) = self.estimator.zip(self.first.get(turn)) {
            // A level that the first plan does not use, such as another way to a `min`, has not been examined.
            let level = estimator.level(first.root);
            first.root.base_rels().for_each(|rel| level.revise_scans(rel));
            level.expect_search(first.pairs);
        }
        self.turns.borrow_mut().insert(root.id(), turn);
        let before: FxHashMap<u32, f64> =
            root.rels().filter(|rel| rel.is_foreign()).map(|rel| (rel.number(), rel.rows())).collect();
        let mut seeded = Seeded::default();
        if root.base_rels().filter(|&rel| self.resize(turn, root, rel, &mut seeded)).count() > 0 {
            let delay = |path: Path<'p>| {
                let first_row = root.first_rows(path.rows()).and_then(|_| self.first_row(turn, root, path));
                path.delay(first_row.unwrap_or_default().likely);
            };
            let how = Repathing {
                is_changed: &|rel| before.get(&rel.number()) != Some(&rel.rows()),
                cost_index: &|scan, estimate| self.cost_index(turn, root, scan, estimate),
                adjust: &delay,
            };
            root.base_rels().for_each(|rel| rel.make_paths_again(root, how));
        }
        seeded.keep();
    }

    fn join_planned(&self, root: Root<'p>, join: &NewJoin) {
        let Some(turn) = self.turn(root) else { return };
        let estimate = |level: &QueryLevel<'p>| level.tables.are_read_by(level.root).then(|| level.size_join(join))?;
        self.ask(&self.corrections.joins, (turn, join.numbers()), estimate).inspect(|&rows| join.set_rows(rows));
    }

    /// Corrects what the columns' claims could not reach, such as groups of booleans.
    fn grouping_planned(&self, root: Root<'p>, grouping: Grouping, input: Rel<'p>, output: Rel<'p>) {
        let Some(turn) = self.turn(root) else { return };
        if let Some((groups, planned)) = self.groups(turn, grouping).zip(output.path_rows()) {
            let most = input.path_rows().unwrap_or(f64::MAX).max(1.0);
            groups.revision.rows.inspect(|rows| output.scale_groups(rows.min(most) / planned.max(1.0)));
        }
        self.grouped.borrow_mut().insert((turn, grouping));
    }

    fn set_operation_planned(&self, turn: usize, output: Rel<'p>) {
        let rows = self.groups(turn, Grouping::Distinct).and_then(|groups| groups.revision.rows);
        if let Some((rows, planned)) = rows.zip(output.path_rows()) {
            output.scale_groups(rows / planned.max(1.0));
        }
    }

    /// The server has no hook for a number of groups, but asks for the grouped columns' statistics while it counts them.
    fn statistics(&self, root: Root<'p>, rel: Rel<'p>, column: Attno) -> Option<Served> {
        let turn = self.turn(root)?;
        let counting = root.grouping_begun().filter(|&grouping| !self.grouped.borrow().contains(&(turn, grouping)));
        let claim = |groups: Rc<Groups>| {
            groups.claims.iter().find(|(var, _)| (var.relation, var.column) == (rel.number(), column)).map(|it| it.1)
        };
        if let Some(distinct) = counting.and_then(|grouping| self.groups(turn, grouping)).and_then(claim) {
            return Some(Served { statistics: Rc::new(Statistics::claiming(distinct)?), overrules_index: true });
        }
        let statistics = self.ask(&self.corrections.statistics, (turn, (rel.number(), column)), |level| {
            let own = level.root.rel(rel.number()).filter(|&own| level.root.table(own) == root.table(rel))?;
            level.lacks_statistics(own).then(|| level.statistics(own, column))?
        });
        Some(Served { statistics: statistics?, overrules_index: false })
    }
}
