//! One sample of a table together with its partitions or children.

use super::{Live, Sampled};
use crate::error::{Error, Result};
use crate::pg::heap::Heap;
use crate::pg::relation::{Attno, Kind};
use crate::pg::{Lock, Relation, Snapshot, catalog, transaction};
use crate::shards::{self, Reader};
use crate::{capture, maintain, registration, settings};
use livesample_core::distributed::Census;
use livesample_core::random::{self, Random, Stratum};
use livesample_core::sample::Row;
use livesample_core::sketch::Sketch;

/// The members that hold the table's rows.
pub fn members(root: &Relation) -> Result<Vec<Relation>> {
    let family = root.family(Lock::Read).into_iter().filter(|&oid| !catalog::is_others_temporary(oid));
    let members: Vec<Relation> = family
        .filter_map(|oid| Relation::open(oid, Lock::Held))
        .filter(|member| member.kind() != Kind::Partitioned)
        .collect();
    for member in &members {
        registration::check_supported_or_shard(member)?;
        if !member.is_readable() {
            return Err(Error::cannot_sample(
                member,
                "It is unlogged, and this server is a standby.",
                "Ask the primary.",
            ));
        }
    }
    Ok(members)
}

/// A uniform sample of at most `size` rows of the members together, as a share for each.
///
/// Asked twice about the same samples, it gives the same rows.
pub fn sample(members: &[Relation], size: usize, snapshot: &Snapshot) -> Result<Vec<Sampled>> {
    let mut shards = Reader::open(members)?;
    let lives: Vec<Option<Live>> = members.iter().map(Live::of).collect();
    let seed = lives.iter().flatten().fold(0u64, |seed, live| seed.rotate_left(7) ^ live.seed());
    let (rng, mut samples, mut strata) = (&mut random::seeded(seed), Vec::new(), Vec::new());
    for (at, (member, live)) in members.iter().zip(lives).enumerate() {
        let (sample, sampled) = match shards.census(at) {
            Some(Census { rows, sampled, .. }) => {
                (Sampled { rows: Vec::new(), population: rows, source: None, fetched: None }, Some(sampled))
            }
            None => (of_member(member, live, size, snapshot, rng), None),
        };
        strata.push(Stratum { population: sample.population, sampled: sampled.unwrap_or(sample.rows.len()) });
        samples.push(sample);
    }
    // A shard's share is drawn as if all of its sample were here, so that the few rows that are do not bias it.
    let mut shares = random::shares(&strata, size, rng);
    shards.top_up(&shares)?;
    for (at, sample) in samples.iter_mut().enumerate().filter(|&(at, _)| shards.census(at).is_some()) {
        sample.fetched = shards.rows(at);
        let count = sample.fetched.as_ref().map_or(0, |rows| rows.hashes.len());
        sample.rows = (0..count).map(|number| Row::private(super::place(number), 0)).collect();
    }
    // Only a shard that is out of reach, or has just shrunk, falls short.
    while samples.iter().zip(&shares).any(|(sample, &share)| sample.rows.len() < share) {
        shares = random::shares(&strata, shares.iter().sum::<usize>() * 7 / 8, rng);
    }
    samples.iter_mut().zip(shares).for_each(|(sample, share)| random::thin(&mut sample.rows, share, rng));
    Ok(samples)
}

/// Thins the members' own samples to their shares of one uniform sample of them all.
pub fn balance(samples: &mut [Sampled], size: usize, rng: &mut Random) {
    let stratum = |sample: &Sampled| Stratum { population: sample.population, sampled: sample.rows.len() };
    let shares = random::shares(&samples.iter().map(stratum).collect::<Vec<_>>(), size, rng);
    samples.iter_mut().zip(shares).for_each(|(sample, share)| random::thin(&mut sample.rows, share, rng));
}

/// One sketch of a column of each member, if they all have one.
pub fn sketch<'r>(columns: impl IntoIterator<Item = (&'r Relation, Attno)>) -> Option<Sketch> {
    let mut sketches = columns.into_iter().map(|(member, column)| match member.kind() {
        Kind::Foreign => shards::copy::sketch_of(member, column),
        _ => capture::sketch_of(member, column),
    });
    let mut all = sketches.next()??;
    sketches.try_for_each(|sketch| sketch.map(|sketch| all.merge(&sketch)))?;
    Some(all)
}

/// The live sample if it is fit to stand for what the snapshot sees, or else one drawn now.
fn of_member(member: &Relation, live: Option<Live>, size: usize, snapshot: &Snapshot, rng: &mut Random) -> Sampled {
    let fit = |sample: &Sampled| {
        let whole = sample.rows.len() as u64 >= sample.population;
        // An old snapshot would lack the rows that have changed since, and those are no random choice.
        let seen = |row: &Row| Heap::new(member).fetch(row.tid, snapshot).is_some();
        (whole || !settings::is_shrunken(sample.rows.len(), size))
            && (!transaction::keeps_its_snapshot() || sample.rows.iter().all(seen))
    };
    live.and_then(|live| live.sampled(member)).filter(fit).unwrap_or_else(|| {
        let drawn = maintain::draw_privately(member, snapshot, size, rng);
        let rows = drawn.tids.into_iter().map(|tid| Row::private(tid, 0)).collect();
        Sampled { rows, population: drawn.rows, source: None, fetched: None }
    })
}
