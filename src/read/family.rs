//! One sample of a table together with its partitions or children.

use super::{Lead, Live, Sampled};
use crate::error::{self, Result};
use crate::pg::heap::Heap;
use crate::pg::relation::{Attno, Kind};
use crate::pg::{Lock, Readable, Relation, Snapshot, catalog, transaction};
use crate::shards::{self, Needed, Reader, ShardCounts};
use crate::{capture, maintain, registration, settings};
use livesample_core::distributed::Census;
use livesample_core::policy::maintenance::is_shrunken;
use livesample_core::random::{self, Random, Stratum};
use livesample_core::sample::SampledRow;
use livesample_core::sketch::Sketch;

/// How often shares are drawn while shards keep shrinking, before a smaller sample is settled for.
const MAX_DRAWS: usize = 3;

/// The members that hold the table's rows.
pub fn members(root: &Relation) -> Result<Vec<Relation>> {
    let family = root.family(Lock::AccessShare).into_iter().filter(|&oid| !catalog::is_others_temporary(oid));
    let members: Vec<Relation> = family
        .filter_map(|oid| Relation::open(oid, Lock::Held))
        .filter(|member| member.kind() != Kind::Partitioned)
        .collect();
    for member in &members {
        registration::check_supported_or_shard(member)?;
        if !member.is_readable() {
            return Err(error::cannot_sample(
                member,
                "It is unlogged, and this server is a standby.",
                "Ask the primary.",
            ));
        }
    }
    Ok(members)
}

/// The same for reading them. As in a query, privileges on a parent cover its members.
pub fn readable(root: &Readable) -> Result<Vec<Readable>> {
    Ok(members(root)?.into_iter().filter_map(|member| root.permit().admit(member)).collect())
}

/// Whether another extension supplies rows that are in no member's pages. Planning a scan of a shard could ask its server.
pub fn has_supplied_rows<'r>(root: &Relation, mut members: impl Iterator<Item = &'r Relation>) -> bool {
    !members.any(registration::is_shard) && root.has_supplied_rows()
}

/// The same as [`readable`], for an answer that has to be of all the rows that a query would read.
pub fn complete(root: &Readable) -> Result<Vec<Readable>> {
    let members = readable(root)?;
    if has_supplied_rows(root, members.iter().map(|member| &**member)) {
        let hint = "Use sample_estimate, sample_query or sample_draw, which then run the query itself.";
        return Err(error::cannot_sample(root, "Another extension supplies some of its rows.", hint));
    }
    Ok(members)
}

/// A uniform sample of at most `size` rows of the members together, as a share for each.
///
/// Asked twice about the same samples, it gives the same rows.
pub fn sample(members: &[Readable], needed: Needed, size: usize, snapshot: &Snapshot) -> Result<Vec<Sampled>> {
    let mut shards = Reader::open(members, needed, super::fetched)?;
    let lives: Vec<Option<Live>> = members.iter().map(Live::of).collect();
    let seed = lives.iter().flatten().fold(0u64, |seed, live| seed.rotate_left(7) ^ live.seed());
    let rng = &mut random::seeded(seed);
    let mut samples = Vec::new();
    for (at, (member, live)) in members.iter().zip(lives).enumerate() {
        samples.push(match shards.census(at) {
            Some(_) => Sampled { rows: Vec::new(), population: 0, source: None, fetched: None },
            None => of_member(member, live, size, snapshot, rng),
        });
    }
    let mut strata: Vec<Stratum> = samples.iter().map(stratum).collect();
    let mut shares = Vec::new();
    for _ in 0..MAX_DRAWS {
        // A shard's share is drawn as if all of its sample were here, so that the few rows that are do not bias it.
        for (at, stratum) in strata.iter_mut().enumerate() {
            if let Some(Census { rows, sampled, .. }) = shards.census(at) {
                *stratum = Stratum { population: rows, sampled };
            }
        }
        shares = random::shares(&strata, size, rng);
        if shards.top_up(&shares)? == ShardCounts::Unchanged {
            break;
        }
    }
    for (at, sample) in samples.iter_mut().enumerate().filter(|&(at, _)| shards.census(at).is_some()) {
        sample.population = strata[at].population;
        sample.fetched = shards.rows(at);
        let count = sample.fetched.as_ref().map_or(0, |rows| rows.hashes.len());
        sample.rows = (0..count).map(|number| SampledRow::private(super::place(number), 0)).collect();
    }
    // Only a shard that is out of reach, or keeps shrinking, falls short.
    while samples.iter().zip(&shares).any(|(sample, &share)| sample.rows.len() < share) {
        shares = random::shares(&strata, shares.iter().sum::<usize>() * 7 / 8, rng);
    }
    samples.iter_mut().zip(shares).for_each(|(sample, share)| random::thin(&mut sample.rows, share, rng));
    Ok(samples)
}

fn stratum(sample: &Sampled) -> Stratum {
    Stratum { population: sample.population, sampled: sample.rows.len() }
}

/// Thins the members' own samples to their shares of one uniform sample of them all.
pub fn balance(samples: &mut [Sampled], size: usize, rng: &mut Random) {
    let shares = random::shares(&samples.iter().map(stratum).collect::<Vec<_>>(), size, rng);
    samples.iter_mut().zip(shares).for_each(|(sample, share)| random::thin(&mut sample.rows, share, rng));
}

/// One sketch of a column of each member, if they all have one.
pub fn sketch<'r>(columns: impl IntoIterator<Item = (&'r Readable, Attno)>) -> Option<Sketch> {
    let mut sketches = columns.into_iter().map(|(member, column)| match member.kind() {
        Kind::Foreign => shards::copy::sketch_of(member, column),
        _ => capture::sketch_of(member, column),
    });
    let mut all = sketches.next()??;
    sketches.try_for_each(|sketch| sketch.map(|sketch| all.merge(&sketch)))?;
    Some(all)
}

/// The live sample if it is fit to stand for what the snapshot sees, or else one drawn now.
fn of_member(member: &Readable, live: Option<Live>, size: usize, snapshot: &Snapshot, rng: &mut Random) -> Sampled {
    let fit = |sample: &Sampled| {
        let whole = sample.rows.len() as u64 >= sample.population;
        // An old snapshot would lack the rows that have changed since, and those are no random choice.
        let seen = |row: &SampledRow| Heap::new(member).fetch(row.tid, snapshot).is_some();
        (whole || !is_shrunken(sample.rows.len(), size, settings::REFILL_THRESHOLD.get()))
            && (!transaction::keeps_its_snapshot() || sample.rows.iter().all(seen))
    };
    let live = live.filter(|live| live.lead_over(member, snapshot) != Lead::Unknown);
    live.and_then(|live| live.sampled(member)).filter(fit).unwrap_or_else(|| {
        let drawn = maintain::draw_privately(member, snapshot, size, rng);
        let rows = drawn.tids.into_iter().map(|tid| SampledRow::private(tid, 0)).collect();
        Sampled { rows, population: drawn.rows, source: None, fetched: None }
    })
}
