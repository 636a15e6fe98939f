//! Samples that a backend draws for one call, in a server that has not preloaded the library. No trigger keeps them current.

use crate::pg::{Lock, Oid, Readable, Relation, Snapshot, catalog};
use crate::registration;
use crate::settings;
use crate::shared::{self, Key};

/// They are dropped with this, and so are the plans that were made from them.
#[derive(Default)]
pub struct PrivateSamples(Vec<Oid>);

impl PrivateSamples {
    /// The caller has locked the tables. One that cannot be sampled, or for which there is no room, is left out.
    pub fn draw(tables: impl Iterator<Item = Oid>) -> PrivateSamples {
        let mut drawn = PrivateSamples::default();
        let (size, rng) = (settings::default_size(), &mut settings::sampling_rng());
        let is_fit =
            |it: &Relation| it.kind().has_rows() && it.is_readable() && registration::check_supported(it).is_ok();
        for table in tables.filter_map(|table| Relation::open(table, Lock::Held)).filter(is_fit) {
            let Some((handle, true)) = shared::get().directory.ensure(&table, size) else { continue };
            drawn.0.push(table.oid());
            let contents = super::draw_privately(Readable::for_upkeep(&table), &Snapshot::active(), size, rng);
            handle.sample.replace(&contents, rng);
            handle.note_draw(table.filenode());
            super::recompress(&table, &handle);
        }
        drawn
    }
}

impl Drop for PrivateSamples {
    fn drop(&mut self) {
        for &table in &self.0 {
            shared::get().directory.remove(Key::of(table));
            // This reads the catalogs, which must wait for the abort after an error.
            if !std::thread::panicking() {
                catalog::invalidate_own_plans(table);
            }
        }
    }
}
