//! One sample of a table together with its partitions or children.

use super::{Live, Sampled};
use crate::error::{Error, Result};
use crate::pg::heap::Heap;
use crate::pg::relation::{Attno, Kind};
use crate::pg::{Lock, Relation, Snapshot, catalog, transaction};
use crate::{capture, maintain, registration, settings};
use livesample_core::random::{self, Random};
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
        registration::check_supported(member)?;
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
pub fn sample(members: &[Relation], size: usize, snapshot: &Snapshot) -> Vec<Sampled> {
    let lives: Vec<Option<Live>> = members.iter().map(Live::of).collect();
    let seed = lives.iter().flatten().fold(0u64, |seed, live| seed.rotate_left(7) ^ live.seed());
    let rng = &mut random::seeded(seed);
    let mut samples: Vec<Sampled> =
        members.iter().zip(lives).map(|(member, live)| of_member(member, live, size, snapshot, rng)).collect();
    balance(&mut samples, size, rng);
    samples
}

/// Thins the members' own samples to their shares of one uniform sample of them all.
pub fn balance(samples: &mut [Sampled], size: usize, rng: &mut Random) {
    let stratum = |sample: &Sampled| random::Stratum { population: sample.population, sampled: sample.rows.len() };
    let shares = random::shares(&samples.iter().map(stratum).collect::<Vec<_>>(), size, rng);
    samples.iter_mut().zip(shares).for_each(|(sample, share)| random::thin(&mut sample.rows, share, rng));
}

/// One sketch of a column of each member, if they all have one.
pub fn sketch<'r>(columns: impl IntoIterator<Item = (&'r Relation, Attno)>) -> Option<Sketch> {
    let mut sketches = columns.into_iter().map(|(member, column)| capture::sketch_of(member, column));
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
        Sampled { rows, population: drawn.rows, source: None }
    })
}
