//! Distributed selection: finding the `k` lowest keys of all shards' weighted reservoirs before any row is sent (after
//! Hübschle-Schneider and Sanders, 4.2).
//!
//! 1. Each shard sends its [`milestones`], from which follows a [`bound`] on the `k`th key.
//! 2. Each sends its keys up to that, fewer than `2 k` together, which settle the [`winners`].
//! 3. Each sends as many of its first rows as have won.

use crate::weighted::LogKey;

/// The ranks, from 1, whose keys a shard with so many sends first: the powers of two, and the last.
pub fn milestones(keys: usize) -> impl Iterator<Item = usize> {
    std::iter::successors((keys > 0).then_some(1), move |&rank| (rank < keys).then(|| keys.min(2 * rank)))
}

/// The lowest of the shards' milestones that at least `k` keys are known not to exceed, or infinity.
///
/// A milestone of rank `r` proves that its shard has `r` keys up to it. The next milestone, whose key is above the bound,
/// has a rank of at most `2 r`, so a shard has fewer than twice as many keys below the bound as it has proved.
pub fn bound(shards: &[Vec<(usize, LogKey)>], k: usize) -> LogKey {
    let mut steps: Vec<(LogKey, usize)> = Vec::new();
    for shard in shards {
        let before = std::iter::once(0).chain(shard.iter().map(|&(rank, _)| rank));
        steps.extend(shard.iter().zip(before).map(|(&(rank, key), before)| (key, rank.saturating_sub(before))));
    }
    steps.sort_unstable_by(|left, right| left.0.total_cmp(&right.0));
    let mut known = 0usize;
    for (key, proved) in steps {
        known = known.saturating_add(proved);
        if known >= k {
            return key;
        }
    }
    LogKey::INFINITY
}

/// The shard that each of the `k` lowest keys is from, the lowest first.
pub fn winners(shards: &[Vec<LogKey>], k: usize) -> Vec<usize> {
    let mut keys: Vec<(LogKey, usize)> =
        shards.iter().enumerate().flat_map(|(shard, keys)| keys.iter().map(move |&key| (key, shard))).collect();
    keys.sort_unstable_by(|left, right| left.0.total_cmp(&right.0));
    keys.into_iter().take(k).map(|(_, shard)| shard).collect()
}
