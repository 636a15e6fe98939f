//! A weighted sample of a join, and taking all of it one relation further.
//!
//! While a join is small the sample is the whole of it, and its size is exact. From the first random choice on, each walk
//! remembers the choice that it descends from, and the variance is taken over those.

use super::{Access, MAX_MEMBERS, Row, Walk};
use crate::pg::Snapshot;
use crate::pg::planner::JoinKind;
use crate::pg::program::Program;
use livesample_core::Random;
use livesample_core::cardinality::Cardinality;
use livesample_core::tuning::planner::{
    DESCENT_ERROR, DESCENTS, FETCH, MAX_TRIED_FOR_ANY, MAX_UNDECIDED, MIN_WALKS_FOR_FAN_OUT, PAGE,
};
use rand::Rng;

#[derive(Clone)]
struct Descendant {
    walk: Walk,
    /// Its place in [`JoinSample::choices`].
    choice: usize,
}

#[derive(Clone)]
pub struct JoinSample {
    walks: Vec<Descendant>,
    /// The weights of the first random choices, whether or not a walk is left of them. Empty while the sample is whole.
    choices: Vec<f64>,
    /// The most that one more walk could have weighed.
    missed: f64,
    /// The relative error of the sum of the choices' weights.
    scale_error: f64,
    /// Whether a random walk has had several matches.
    has_branched: bool,
    /// The most walks that any step began with.
    pub begun: usize,
    /// What the last step took.
    pub work: f64,
    /// Whether too many of that step's rows may or may not have had a match, or one's matches could not be counted.
    pub is_undecided: bool,
}

impl JoinSample {
    /// From all of a relation's rows, or from a uniform sample of them. `None` stands for a row that has just gone.
    pub fn of_rows(rows: Vec<Option<Row>>, population: Cardinality) -> JoinSample {
        let is_whole = population.is_exact() && rows.len() as f64 >= population.rows;
        let weight = if is_whole { 1.0 } else { population.rows / rows.len().max(1) as f64 };
        let begun = rows.len();
        let start = |(choice, row): (usize, Option<Row>)| Some(Descendant { walk: Walk::start(row?, weight), choice });
        JoinSample {
            walks: rows.into_iter().enumerate().filter_map(start).collect(),
            choices: if is_whole { Vec::new() } else { vec![weight; begun.max(1)] },
            missed: if is_whole { 0.0 } else { population.high / begun.max(1) as f64 },
            scale_error: population.relative_error().min(1.0),
            has_branched: false,
            begun,
            work: begun as f64 * FETCH,
            is_undecided: false,
        }
    }

    pub fn is_whole(&self) -> bool {
        self.choices.is_empty()
    }

    pub fn walks(&self) -> impl ExactSizeIterator<Item = &Walk> + Clone {
        self.walks.iter().map(|descendant| &descendant.walk)
    }

    /// For each walk, the random choice that it descends from.
    pub fn choices(&self) -> impl Iterator<Item = usize> {
        self.walks.iter().map(|descendant| descendant.choice)
    }

    fn weight(&self) -> f64 {
        self.walks().map(|walk| walk.weight).sum()
    }

    /// How many walks are left that descend from different choices.
    pub fn independent(&self) -> usize {
        if self.is_whole() { self.walks.len() } else { self.walks.chunk_by(|a, b| a.choice == b.choice).count() }
    }

    pub fn cardinality(&self) -> Cardinality {
        let sum = self.weight();
        if self.is_whole() {
            return Cardinality::exact(sum);
        }
        // The variance of a ratio estimator: how far each choice's descendants are from the mean growth.
        let growth = sum / self.choices.iter().sum::<f64>().max(f64::MIN_POSITIVE);
        let mut residuals: Vec<f64> = self.choices.iter().map(|weight| -weight * growth).collect();
        for Descendant { walk, choice } in &self.walks {
            residuals[*choice] += walk.weight;
        }
        let count = residuals.len() as f64;
        let seen = residuals.iter().map(|residual| residual * residual).sum::<f64>() * count / (count - 1.0).max(1.0);
        // Even choices that all came out alike leave room for one that would not have.
        let unseen = (sum / count).powi(2);
        Cardinality::of_weights(sum, seen + unseen, self.missed).blurred(self.scale_error)
    }

    /// About `size` walks at most, by systematic sampling in proportion to their weights.
    fn thinned(&self, size: usize, rng: &mut Random) -> JoinSample {
        if self.walks.len() <= size {
            return self.clone();
        }
        let step = self.weight() / size as f64;
        let mut position = rng.random::<f64>() * step;
        let mut walks = Vec::with_capacity(size);
        for descendant in &self.walks {
            let mut kept = descendant.clone();
            if kept.walk.weight < step {
                position += kept.walk.weight;
                if position < step {
                    continue;
                }
                position -= step;
                kept.walk.weight = step;
            }
            walks.push(kept);
        }
        let mut choices = self.choices.clone();
        if self.is_whole() {
            choices = walks.iter().map(|kept| kept.walk.weight).collect();
            walks.iter_mut().enumerate().for_each(|(choice, kept)| kept.choice = choice);
        }
        JoinSample { walks, choices, missed: self.missed.max(step), ..*self }
    }
}

/// The way into one of a relation's members, and what a match there must meet.
pub struct Target<'e> {
    pub access: Access<'e>,
    pub on: Program<'e>,
}

/// How a relation is joined to a sample.
pub struct Extension<'e> {
    pub kind: JoinKind,
    pub targets: Vec<Target<'e>>,
    /// The clauses above an outer join.
    pub after: Option<Program<'e>>,
    /// For the rows that the targets do not show, and for the clauses that cannot be evaluated.
    pub factor: f64,
    /// The matches that the relation's most frequent key has, and whether those are a large share of its rows.
    pub max_matches: f64,
    pub has_dominant_key: bool,
}

/// The candidates of one walk that were read.
#[derive(Default)]
struct Tried {
    matches: Vec<Walk>,
    /// The weights of those that did not match.
    failures: Vec<f64>,
    is_random: bool,
    is_count_random: bool,
    /// How many there are in all.
    candidates: f64,
}

impl Extension<'_> {
    /// Whether it can be told that a row has no match.
    pub fn finds_all(&self) -> bool {
        self.factor == 1.0
            && self.targets.len() <= MAX_MEMBERS
            && self.targets.iter().all(|target| target.access.weight() <= 1.0)
    }

    /// The join, with about `size` walks. May raise an error.
    pub fn extend(&mut self, from: &JoinSample, size: usize, rng: &mut Random) -> JoinSample {
        let from = from.thinned(size, rng);
        let snapshot = Snapshot::newest();
        let quota = (size / from.walks.len().max(1)).max(2);
        let mut joined = JoinSample { walks: Vec::new(), begun: from.begun.max(from.walks.len()), ..from.clone() };
        let mut choices = Vec::new();
        let mut is_random = !self.finds_all();
        let [mut work, mut undecided, mut heaviest, mut widest] = [0.0; 4];
        for Descendant { walk, choice } in &from.walks {
            let mut tried = self.try_candidates(walk, quota, &snapshot, rng, &mut work);
            let has_match = !tried.matches.is_empty();
            widest = tried.candidates.max(widest);
            if self.kind != JoinKind::Inner && !has_match && tried.is_random {
                undecided += walk.weight;
            }
            match self.kind {
                JoinKind::Semi | JoinKind::Anti => {
                    tried.matches.truncate(usize::from(self.kind == JoinKind::Semi));
                    tried.matches.iter_mut().for_each(|next| next.weight = walk.weight);
                    tried.failures.clear();
                    is_random |= tried.is_random && !has_match;
                }
                _ => is_random |= tried.is_random,
            }
            if !has_match && matches!(self.kind, JoinKind::Left | JoinKind::Anti) {
                tried.matches.push(walk.clone());
                tried.failures.clear();
            }
            if tried.is_count_random && from.is_whole() {
                joined.scale_error = DESCENT_ERROR;
            }
            if tried.matches.is_empty() && tried.failures.is_empty() && !self.finds_all() {
                tried.failures.push(walk.weight);
            }
            heaviest = tried.failures.iter().copied().fold(heaviest, f64::max);
            choices.extend(tried.failures);
            for next in tried.matches {
                heaviest = heaviest.max(next.weight);
                let choice = if from.is_whole() { choices.len() } else { *choice };
                choices.push(next.weight);
                if self.after.as_mut().is_none_or(|after| after.run(|var| next.value(var)).is_true()) {
                    joined.walks.push(Descendant { walk: next, choice });
                }
            }
        }
        if from.is_whole() && is_random {
            joined.choices = choices;
        }
        if !joined.is_whole() {
            let multiplies = matches!(self.kind, JoinKind::Inner | JoinKind::Left);
            let sampled = self.targets.iter().map(|target| target.access.weight()).fold(1.0, f64::max);
            // A key that is frequent in two tables has the product of its matches, which walks seldom get to see.
            let is_seen = from.walks.len() >= MIN_WALKS_FOR_FAN_OUT && !self.has_dominant_key && !from.has_branched;
            joined.has_branched |= multiplies && widest > 1.0 && !from.is_whole();
            let most = if is_seen { widest.min(self.max_matches).max(1.0) } else { self.max_matches };
            let of_missed_walk = from.missed * if multiplies { most.max(sampled) } else { 1.0 };
            joined.missed = (of_missed_walk.max(sampled) * self.factor).max(heaviest);
        }
        let has_given_up = self.targets.iter().any(|target| target.access.has_given_up());
        JoinSample { work, is_undecided: has_given_up || undecided > MAX_UNDECIDED * from.weight(), ..joined }
    }

    /// Up to `most` of one walk's matches in an inner join, which stand for all; and the work that that took.
    pub fn matches(&mut self, walk: &Walk, most: usize, rng: &mut Random) -> (Vec<Walk>, f64) {
        let mut work = 0.0;
        (self.try_candidates(walk, most, &Snapshot::newest(), rng, &mut work).matches, work)
    }

    fn try_candidates(
        &mut self,
        walk: &Walk,
        quota: usize,
        snapshot: &Snapshot,
        rng: &mut Random,
        work: &mut f64,
    ) -> Tried {
        let mut tried = Tried::default();
        let needs_one = matches!(self.kind, JoinKind::Semi | JoinKind::Anti);
        let all_up_to = if self.kind == JoinKind::Inner { quota } else { quota.max(MAX_TRIED_FOR_ANY) };
        let (members, scale) = super::some_members(self.targets.len(), rng);
        for member in members {
            let Target { access, on } = &mut self.targets[member];
            *work += PAGE * access.seek(Some(walk), rng) as f64 + 1.0;
            // A descent into a long range shows one page of it, whose rows are often alike.
            let is_long = access.candidates().listed().is_none();
            let descents = if is_long && !needs_one { (quota / 2).clamp(1, DESCENTS) } else { 1 };
            let scale = scale / descents as f64;
            for descent in 0..descents {
                if descent > 0 {
                    *work += PAGE * access.seek(Some(walk), rng) as f64;
                }
                let candidates = access.candidates();
                let (tids, weight) =
                    candidates.some(all_up_to, if needs_one { all_up_to } else { quota / descents }, rng);
                tried.candidates += candidates.count() * scale;
                tried.is_count_random |= is_long;
                tried.is_random |= is_long || weight > 1.0;
                let weight = weight * scale * self.factor;
                for tid in tids {
                    *work += FETCH;
                    let Some(row) = candidates.fetch(tid, snapshot).filter(|row| walk.matches(row, on)) else {
                        tried.failures.push(walk.weight * weight);
                        continue;
                    };
                    let share = candidates.share(&row, walk);
                    tried.matches.push(walk.then(row, weight * share));
                    if needs_one {
                        return tried;
                    }
                }
            }
        }
        tried
    }
}
