//! Working out a column's statistics from its sample, as ANALYZE does from its own, and keeping them while they hold.

mod values;

use super::{Age, Columns, Live, age_of, family};
use crate::pg::planner::statistics::{Analyzed, Figures, Statistics};
use crate::pg::relation::{Attno, Attribute};
use crate::pg::{Local, Lock, Oid, Readable, Relation, Value};
use livesample_core::distinct::Profile;
use rustc_hash::FxHashMap;
use std::rc::Rc;
use values::Values;

/// As with the server's default statistics target.
const MOST_COMMON: usize = 100;
const BUCKETS: usize = 100;
/// The rows that a partitioned table's statistics are made from.
const MOST_ROWS: f64 = 8192.0;
const MOST_CACHED_BYTES: usize = 8 << 20;

pub struct Member {
    pub live: Live,
    pub column: Attno,
}

/// A column of a table, or of its partitions together.
pub struct Subject {
    pub table: Oid,
    pub column: Attno,
    pub has_members: bool,
    pub rows: u64,
    pub members: Vec<Member>,
}

#[derive(Default)]
struct Cached {
    /// By the column, and whether they are of the partitions too.
    statistics: FxHashMap<(Attno, bool), (Age, Rc<Statistics>)>,
    widths: FxHashMap<Attno, (Age, Option<i32>)>,
}

static CACHE: Local<Option<(FxHashMap<Oid, Cached>, usize)>> = Local::new(None);

pub(super) fn forget(table: Option<Oid>) {
    CACHE.with(|cache| match (table, &mut *cache) {
        (Some(table), Some((tables, _))) => drop(tables.remove(&table)),
        _ => *cache = None,
    });
}

fn with_cached<R>(table: Oid, added_bytes: usize, body: impl FnOnce(&mut Cached) -> R) -> R {
    CACHE.with(|cache| {
        cache.take_if(|(_, bytes)| *bytes > MOST_CACHED_BYTES);
        let (tables, bytes) = cache.get_or_insert_default();
        *bytes += added_bytes;
        body(tables.entry(table).or_default())
    })
}

impl Subject {
    fn age(&self) -> Age {
        age_of(self.members.iter().map(|member| &member.live))
    }

    pub fn cached(&self) -> Option<Rc<Statistics>> {
        let (age, statistics) =
            with_cached(self.table, 0, |cached| cached.statistics.get(&(self.column, self.has_members)).cloned())?;
        age.statistics_hold_at(&self.age()).then_some(statistics)
    }

    /// From a sample of each member.
    pub fn compute(&self, samples: &[Rc<Columns>]) -> Option<Rc<Statistics>> {
        let age = self.age();
        let statistics = Rc::new(self.statistics(samples)?);
        let key = (self.column, self.has_members);
        with_cached(self.table, statistics.bytes(), |cached| cached.statistics.insert(key, (age, statistics.clone())));
        Some(statistics)
    }

    fn statistics(&self, samples: &[Rc<Columns>]) -> Option<Statistics> {
        let table = Relation::open(self.table, Lock::Held)?;
        let attribute = table.attribute(self.column).filter(|attribute| attribute.analyzed)?;

        let rate = |(member, columns): (&Member, &Rc<Columns>)| columns.sampled as f64 / member.live.rows.max(1) as f64;
        let rates: Vec<f64> = self.members.iter().zip(samples).map(rate).collect();
        let enough = if self.members.len() > 1 {
            MOST_ROWS / self.members.iter().map(|member| member.live.rows).sum::<u64>() as f64
        } else {
            1.0
        };
        let least = rates.iter().copied().filter(|&rate| rate > 0.0).fold(enough, f64::min);
        let mut values = Values::default();
        for ((member, columns), rate) in self.members.iter().zip(samples).zip(rates) {
            values.add(columns, member.column, least / rate)?;
        }
        let ordered = values.merge(&attribute);
        let analyzed = Analyzed::of(self.table, self.column, self.has_members);
        let figures = self.figures(&values, &attribute, ordered, analyzed.as_ref(), table.analyzed_rows())?;
        Statistics::new(self.table, &attribute, &figures, analyzed.as_ref())
    }

    /// The distinct values by the members' sketches, unless there are other members or one has none.
    fn sketched(&self) -> Option<f64> {
        (self.members.iter().map(|member| member.live.rows).sum::<u64>() == self.rows).then_some(())?;
        let open = |member: &Member| Some((member.live.permit.open()?, member.column));
        let columns: Vec<(Readable, Attno)> = self.members.iter().map(open).collect::<Option<_>>()?;
        Some(family::sketch(columns.iter().map(|(relation, column)| (relation, *column)))?.distinct())
    }

    fn figures<'a>(
        &self,
        values: &Values<'a>,
        attribute: &Attribute,
        ordered: bool,
        analyzed: Option<&Analyzed>,
        analyzed_rows: f64,
    ) -> Option<Figures<'a>> {
        let sampled = Some((values.present() + values.nulls) as f64).filter(|&sampled| sampled > 0.0)?;
        let (rows, null_fraction) = ((self.rows as f64).max(sampled), values.nulls as f64 / sampled);
        let counts = values.classes.iter().map(|class| class.count).chain(std::iter::repeat_n(1, values.absent));
        let (profile, population) = (Profile::of_counts(counts), rows * (1.0 - null_fraction));
        let own = profile.estimate(population);
        let distinct = match analyzed
            .map(Analyzed::distinct)
            .map(|distinct| if distinct < 0.0 { -distinct * rows } else { distinct })
        {
            _ if let Some(sketched) = self.sketched().filter(|_| rows > sampled) => {
                sketched.min(population).max(profile.distinct as f64)
            }
            // ANALYZE reads more rows, so it finds more of a skewed column's rare values, unless the table has changed.
            Some(prior)
                if (own..4.0 * own).contains(&prior)
                    && own > profile.distinct as f64
                    && (0.8..1.25).contains(&(analyzed_rows / rows)) =>
            {
                prior
            }
            Some(prior) => profile.reconcile(prior, population),
            None => own,
        };

        // A value is common if the sample can tell that it is more so than the rest, or if it has them all.
        let mean = values.present() as f64 / distinct.max(1.0);
        let all_seen = distinct < profile.distinct as f64 + 1.0 && profile.distinct <= MOST_COMMON;
        let least = if all_seen { 1.0 } else { (mean + 4.0 * mean.sqrt()).max(if rows > sampled { 4.0 } else { 2.0 }) };
        let mut common: Vec<usize> =
            (0..values.classes.len()).filter(|&at| values.classes[at].count as f64 >= least).collect();
        common.sort_by_key(|&at| std::cmp::Reverse(values.classes[at].count));
        common.truncate(MOST_COMMON);
        let others =
            values.classes.iter().enumerate().filter(|(at, _)| ordered && !common.contains(at)).map(|(_, class)| class);
        let bounds = others.clone().count().min(BUCKETS + 1);
        let others: Vec<Value> = others.flat_map(|class| std::iter::repeat_n(class.value, class.count)).collect();
        Some(Figures {
            null_fraction,
            width: values.width(attribute),
            // As ANALYZE does, take many distinct values to grow with the table.
            distinct: if distinct > 0.1 * rows { -distinct / rows } else { distinct.round() },
            common: common
                .iter()
                .map(|&at| &values.classes[at])
                .map(|class| (class.value, class.count as f64 / sampled))
                .collect(),
            histogram: (0..bounds)
                .filter(|_| bounds > 1)
                .map(|bound| others[bound * (others.len() - 1) / (bounds - 1)])
                .collect(),
            correlation: values.correlation().filter(|_| ordered),
        })
    }
}

/// The mean width of a column of variable length. `load` gives the sample, if that is needed.
pub fn width(live: &Live, column: Attno, load: impl FnOnce(&Readable) -> Option<Rc<Columns>>) -> Option<i32> {
    let relation = live.permit.open()?;
    let table = relation.oid();
    let attribute = relation.attribute(column).filter(|attribute| attribute.kind.has_variable_length())?;
    let age = age_of([live]);
    let known = with_cached(table, 0, |cached| cached.widths.get(&column).copied())
        .filter(|(then, _)| then.statistics_hold_at(&age));
    known.map(|(_, width)| width).unwrap_or_else(|| {
        /// A mean needs few rows.
        const ROWS: f64 = 256.0;
        let width = load(&relation).and_then(|columns| {
            let mut values = Values::default();
            values.add(&columns, column, ROWS / columns.sampled as f64)?;
            Some(values.width(&attribute)).filter(|&width| width > 0)
        });
        with_cached(table, size_of::<Age>(), |cached| cached.widths.insert(column, (age, width)));
        width
    })
}
