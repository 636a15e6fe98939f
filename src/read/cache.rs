//! A backend's copies of the samples that it has read lately, so that it only reads again what has changed.

use super::age::{Age, age_of};
use super::{Columns, Live, Part, Sampled, rank};
use crate::pg::server::Timestamp;
use crate::pg::{Local, Oid, Readable, Snapshot};
use crate::rows::pack::pack;
use crate::shared::Handle;
use crate::{capture, maintain};
use livesample_core::Tid;
use livesample_core::bitmap::Bitmap;
use livesample_core::packed::Packed;
use livesample_core::sample::{Remote, SampledRow};
use livesample_core::tuning::planner::{COLD_PAGE, DECODED_BYTES, ENOUGH_ROWS, FETCH, LISTED_ROW, MIN_LOADING};
use livesample_core::tuning::staleness::{GRACE, USUAL_SAMPLE};
use livesample_core::writes::WriteCounts;
use rustc_hash::{FxHashMap, FxHashSet};
use std::rc::Rc;

/// When a backend's copies take more than this, the least recently used go.
const MOST_BYTES: usize = 16 << 20;
/// The times that a table's changes are followed in quick succession, before it counts as busy.
const BURST: Timestamp = 4;

/// Rows that this backend has packed itself, with the number of each by its TID and stamp.
struct Private {
    packed: Rc<Packed>,
    numbers: FxHashMap<(Tid, u64), usize>,
}

/// All that a table's current rows depend on: the shared sample's version, and this transaction's writes.
type Version = (u64, Option<(u64, WriteCounts)>);

#[derive(Default)]
struct Cached {
    /// The sample that all this is of.
    id: u64,
    /// The compressed copy by its name, or `None` if it does not fit the table's columns.
    compressed: (u64, Option<Rc<Packed>>),
    /// Older and larger ones first.
    private: Vec<Private>,
    current: Option<(Version, Age, Rc<Columns>)>,
    /// Each time that the rows are read again puts this off by [`GRACE`].
    busy_until: Timestamp,
    used: u64,
    bytes: usize,
}

#[derive(Default)]
struct Cache {
    tables: FxHashMap<Oid, Cached>,
    clock: u64,
    bytes: usize,
}

static CACHE: Local<Option<Cache>> = Local::new(None);

pub fn forget(relation: Option<Oid>) {
    match relation {
        Some(relation) => drop(take(relation)),
        None => CACHE.with(|cache| *cache = None),
    }
}

fn take(relation: Oid) -> Option<Cached> {
    CACHE.with(|cache| {
        let cache = cache.as_mut()?;
        cache.tables.remove(&relation).inspect(|cached| cache.bytes -= cached.bytes)
    })
}

/// The copy is out of the cache meanwhile, as reading the heap may bring invalidations.
fn with_cached<R>(relation: Oid, id: u64, body: impl FnOnce(&mut Cached) -> R) -> R {
    let mut cached = take(relation).filter(|cached| cached.id == id).unwrap_or(Cached { id, ..Cached::default() });
    let result = body(&mut cached);
    let packs = cached.compressed.1.iter().chain(cached.private.iter().map(|private| &private.packed));
    cached.bytes = packs.map(|packed| packed.memory() + packed.hashes.len() * size_of::<SampledRow>()).sum();
    CACHE.with(|cache| {
        let cache = cache.get_or_insert_default();
        cache.clock += 1;
        cache.bytes += cached.bytes;
        while cache.bytes > MOST_BYTES
            && let Some((&oldest, _)) = cache.tables.iter().min_by_key(|(_, cached)| cached.used)
        {
            cache.bytes -= cache.tables.remove(&oldest).map_or(0, |cached| cached.bytes);
        }
        cache.tables.insert(relation, Cached { used: cache.clock, ..cached });
    });
    result
}

/// Whether a backend that keeps asking while a table keeps changing may get its sample a little out of date.
#[derive(Clone, Copy, PartialEq)]
pub enum Lag {
    Allowed,
    None,
}

/// The live sample, or a random part of it if the whole would take more work to load than is allowed. What it takes is
/// subtracted. On a table that has not changed that is nothing, and a part grows with each call until it is large enough.
pub fn within(relation: &Readable, live: &Live, lag: Lag, allowance: &mut f64) -> Option<Rc<Columns>> {
    if live.shard.is_some() {
        return live.fetched(relation).map(|packed| Rc::new(Columns::of_all(&packed)));
    }
    let own = capture::with_writes(relation.oid(), |writes| (capture::revision(), *writes.counts()));
    let (version, now) = ((live.handle.sample.version(), own), age_of([live]));
    with_cached(relation.oid(), live.handle.id, |cached| {
        let may_lag = lag == Lag::Allowed && now.at < cached.busy_until;
        let holds =
            |(known, then, _): &&(Version, Age, Rc<Columns>)| *known == version || may_lag && then.holds_at(&now);
        let current = cached.current.as_ref().filter(holds).map(|(.., columns)| columns.clone());
        let listing = LISTED_ROW * live.capacity().min(live.rows) as f64;
        // Only one sample of a statement is enlarged bit by bit.
        let is_wanting = |it: &Rc<Columns>| {
            it.rest > 0.0 && (listing + it.rest <= *allowance || it.is_growing() && *allowance >= MIN_LOADING)
        };
        if current.as_ref().is_none_or(|it| it.rest > 0.0) {
            maintain::note_reader(&live.handle);
        }
        if listing > *allowance || current.as_ref().is_some_and(|it| !is_wanting(it)) {
            return current;
        }
        *allowance -= listing;
        let mut sampled = live.sampled(relation)?;
        // A session that has just written many rows has done far more work than reading the sampled ones takes.
        let is_paid = now.bulk_writes != cached.current.as_ref().map_or(0, |(_, then, _)| then.bulk_writes);
        let rest = cached.afford(relation, &mut sampled, allowance, if is_paid { USUAL_SAMPLE as usize } else { 0 });
        let columns = Rc::new(Columns { rest, ..cached.columns(relation, &sampled.rows) });
        cached.current = Some((version, now, columns.clone()));
        cached.busy_until = cached.busy_until.clamp(now.at - BURST * GRACE, now.at) + GRACE;
        Some(columns)
    })
}

/// The rows that shared memory holds of a shard, if they came by what the stamp names.
pub fn fetched(relation: &Readable, handle: &Handle, stamp: u64) -> Option<Rc<Packed>> {
    with_cached(relation.oid(), handle.id, |cached| {
        let name = handle.sample.remote_name(Remote::Rows);
        if name != cached.compressed.0 {
            let packed = handle.sample.load_remote(Remote::Rows).and_then(|bytes| Packed::from_bytes(&bytes).ok());
            cached.compressed = (name, packed.map(Rc::new));
        }
        cached.compressed.1.clone().filter(|packed| packed.layout == stamp)
    })
}

/// Any rows of a sample. Those that were drawn privately are read as the snapshot sees them.
pub fn columns_of(relation: &Readable, sampled: &Sampled, snapshot: &Snapshot) -> Columns {
    if let Some(packed) = &sampled.fetched {
        return Columns::of_fetched(packed, sampled.rows.iter().map(|row| row.tid.block() as usize));
    }
    match sampled.source {
        Some((handle, name)) => with_cached(relation.oid(), handle.id, |cached| {
            maintain::note_reader(&handle);
            cached.decode(relation, &handle, name);
            cached.columns(relation, &sampled.rows)
        }),
        None => Columns::new(vec![Private::new(relation, sampled.rows.clone(), snapshot).whole()]),
    }
}

impl Cached {
    fn decode(&mut self, relation: &Readable, handle: &Handle, name: u64) {
        if name != self.compressed.0 {
            let packed = handle.sample.load_compressed(name).and_then(|bytes| Packed::from_bytes(&bytes).ok());
            self.compressed = (name, packed.filter(|packed| packed.layout == relation.layout()).map(Rc::new));
        }
    }

    /// Decodes the compressed copy if that is affordable, and thins the rows at random until the others can be fetched with
    /// half of what is then left. So many are fetched for nothing. Returns the work that the whole would take more.
    fn afford(&mut self, relation: &Readable, sampled: &mut Sampled, allowance: &mut f64, free: usize) -> f64 {
        let mut undecoded = f64::INFINITY;
        if let Some((handle, name)) = sampled.source.filter(|&(_, name)| name != self.compressed.0) {
            let decoding = handle.sample.compressed_bytes() as f64 / DECODED_BYTES;
            if decoding <= *allowance {
                *allowance -= decoding;
                self.decode(relation, &handle, name);
            } else {
                (undecoded, self.compressed) = (decoding, (0, None));
            }
        }
        let is_unread = |row: &&SampledRow| {
            !(row.compressed && row.origin.is_some() && self.compressed.1.is_some())
                && self.private.iter().all(|known| !known.numbers.contains_key(&(row.tid, row.stamp)))
        };
        let rank = |tid: Tid| rank::for_loading(tid).to_bits();
        let mut unread: Vec<(u64, Tid)> =
            sampled.rows.iter().filter(is_unread).map(|row| (rank(row.tid), row.tid)).collect();
        let (all, most) = (unread.len(), *allowance / 2.0);
        let within_reach = free + (most / FETCH) as usize + 1;
        if within_reach < all {
            unread.select_nth_unstable(within_reach);
            unread.truncate(within_reach);
        }
        unread.sort_unstable();
        let mut pages = FxHashSet::default();
        let mut spent = 0.0;
        for (at, &(limit, tid)) in unread.iter().enumerate().skip(free) {
            let work = FETCH + if pages.insert(tid.block()) { COLD_PAGE } else { 0.0 };
            if spent + work > most {
                sampled.rows.retain(|row| rank(row.tid) < limit);
                *allowance -= spent;
                // The others are taken to cost what these have.
                return (2.0 * (all - at) as f64 * (spent + work) / (at - free + 1) as f64).min(undecoded);
            }
            spent += work;
        }
        *allowance -= spent;
        0.0
    }

    fn columns(&mut self, relation: &Readable, rows: &[SampledRow]) -> Columns {
        let mut compressed = self.compressed.1.as_ref().map(Part::empty);
        let mut private: Vec<(Part, Vec<SampledRow>)> =
            self.private.iter().map(|known| (Part::empty(&known.packed), Vec::new())).collect();
        let mut unread = Vec::new();
        for row in rows {
            let known = |(at, known): (usize, &Private)| Some((at, *known.numbers.get(&(row.tid, row.stamp))?));
            if let Some((part, origin)) = compressed.as_mut().zip(row.origin).filter(|_| row.compressed) {
                part.add(origin as usize, row.tid);
            } else if let Some((at, number)) = self.private.iter().enumerate().find_map(known) {
                private[at].0.add(number, row.tid);
                private[at].1.push(*row);
            } else {
                unread.push(*row);
            }
        }
        // Reading the small ones again along with the new rows keeps the parts few, at a logarithmic cost for each row.
        while let Some((_, rows)) = private.pop_if(|(_, rows)| rows.len() <= 2 * unread.len()) {
            unread.extend(rows);
            self.private.pop();
        }
        let mut parts: Vec<Part> = compressed.into_iter().chain(private.into_iter().map(|(part, _)| part)).collect();
        if !unread.is_empty() {
            let fresh = Private::new(relation, unread, &Snapshot::newest());
            parts.push(fresh.whole());
            self.private.push(fresh);
        }
        Columns::new(parts)
    }
}

impl Private {
    fn new(relation: &Readable, rows: Vec<SampledRow>, snapshot: &Snapshot) -> Private {
        let (packed, rows) = pack(relation, rows.len(), rows, snapshot);
        Private {
            packed: Rc::new(packed),
            numbers: rows.iter().zip(0..).map(|(row, at)| ((row.tid, row.stamp), at)).collect(),
        }
    }

    fn whole(&self) -> Part {
        let mut part = Part::empty(&self.packed);
        self.numbers.iter().for_each(|(&(tid, _), &number)| part.add(number, tid));
        part
    }
}

impl Part {
    fn empty(packed: &Rc<Packed>) -> Part {
        let rows = packed.hashes.len();
        Part { packed: packed.clone(), live: Bitmap::empty(rows), tids: vec![None; rows] }
    }

    fn add(&mut self, number: usize, tid: Tid) {
        self.live.insert(number);
        self.tids[number] = Some(tid);
    }
}

impl Columns {
    /// All the rows that were fetched from a shard.
    pub fn of_all(packed: &Rc<Packed>) -> Columns {
        Columns::of_fetched(packed, 0..packed.hashes.len())
    }

    fn of_fetched(packed: &Rc<Packed>, numbers: impl Iterator<Item = usize>) -> Columns {
        let mut part = Part::empty(packed);
        numbers.for_each(|number| part.add(number, super::place(number)));
        Columns::new(vec![part])
    }

    fn new(mut parts: Vec<Part>) -> Columns {
        parts.retain(|part| part.live.count() > 0);
        Columns { sampled: parts.iter().map(|part| part.live.count()).sum(), parts, rest: 0.0 }
    }

    /// Whether it is a part of a sample that the next reader will enlarge.
    pub fn is_growing(&self) -> bool {
        self.rest > 0.0 && self.sampled < ENOUGH_ROWS
    }
}
