//! Reading and writing the triggers that register a table.
//!
//! Each table with rows has three row triggers of its own, and none is on a partitioned parent: the server would clone
//! it to foreign partitions too. A statement trigger holds the size, and says if a parent was what was enabled.

use crate::error::{Error, Result};
use crate::pg::catalog::{self, Fires, INHERITED, INHERITED_FUNCTION, MARKER_FUNCTION, Marker, TRIGGER_FUNCTION};
use crate::pg::relation::Kind;
use crate::pg::{Lock, Oid, Relation, acl, ddl, server, text};
use livesample_core::sample::MAX_CAPACITY;

/// The event of each row trigger, and the call in its WHEN clause.
const ROW_TRIGGERS: [(Fires, &str, &str); 3] = [
    (Fires::Insert, "insert", "livesample_inserted(NEW.tableoid, NEW.ctid)"),
    (Fires::Update, "update", "livesample_updated(OLD.tableoid, OLD.ctid, OLD.xmin, NEW.ctid)"),
    (Fires::Delete, "delete", "livesample_deleted(OLD.tableoid, OLD.ctid, OLD.xmin)"),
];

pub struct Registration {
    pub size: usize,
    /// Whether it is sampled only because a parent is.
    pub inherited: bool,
    /// Whether it has all the triggers that it needs. They come one by one in a restore.
    pub complete: bool,
    /// Whether they all fire whatever the replication role.
    pub enabled: bool,
}

impl Registration {
    pub fn of(relation: &Relation) -> Option<Registration> {
        Registration::from_markers(relation.kind(), &relation.markers())
    }

    pub fn by_oid(relation: Oid) -> Option<Registration> {
        Registration::from_markers(catalog::kind(relation), &catalog::markers(Some(relation)))
    }

    /// Every registered relation of this database, in order of OID.
    pub fn all() -> Vec<(Oid, Registration)> {
        let mut markers = catalog::markers(None);
        markers.sort_by_key(|marker| u32::from(marker.relation));
        let read = |markers: &[Marker]| {
            let relation = markers[0].relation;
            Some((relation, Registration::from_markers(catalog::kind(relation), markers)?))
        };
        markers.chunk_by(|left, right| left.relation == right.relation).filter_map(read).collect()
    }

    fn from_markers(kind: Kind, markers: &[Marker]) -> Option<Registration> {
        let arguments = &markers.iter().find(|marker| holds_size(marker))?.arguments;
        let has = |fires| markers.iter().any(|marker| marker.fires == Some(fires));
        Some(Registration {
            size: arguments.first()?.parse().ok().filter(|size| (1..=MAX_CAPACITY).contains(size))?,
            inherited: arguments.get(1).is_some_and(|argument| argument == INHERITED),
            complete: kind != Kind::Table || ROW_TRIGGERS.iter().all(|&(fires, ..)| has(fires)),
            enabled: markers.iter().all(|marker| marker.always),
        })
        .filter(|_| kind != Kind::Other)
    }

    pub fn is_capturing(&self) -> bool {
        self.complete && self.enabled
    }
}

fn holds_size(marker: &Marker) -> bool {
    matches!(marker.fires, None | Some(Fires::Statement)) && marker.sketches.is_none()
}

/// Adds or changes whatever markers the relation needs, under a lock that keeps writers out.
pub fn write(relation: &Relation, size: usize, inherited: bool) -> Result<()> {
    let extension = catalog::extension().ok_or_else(|| Error::internal("is not installed in this database"))?;
    let (schema, table) = (text::quote(&catalog::schema_name(extension.schema)), relation.qualified_name());
    let markers = relation.markers();
    let has_row_trigger = |fires| markers.iter().any(|marker| marker.fires == Some(fires));
    for (_, event, call) in
        ROW_TRIGGERS.iter().filter(|(fires, ..)| relation.kind() == Kind::Table && !has_row_trigger(*fires))
    {
        let action = format!("FOR EACH ROW WHEN ({schema}.{call}) EXECUTE FUNCTION {schema}.{TRIGGER_FUNCTION}()");
        ddl::create_trigger(relation, &format!("CREATE TRIGGER livesample_{event} AFTER {event} ON {table} {action}"));
    }
    if Registration::from_markers(relation.kind(), &markers)
        .is_none_or(|now| (now.size, now.inherited) != (size, inherited))
    {
        let old = markers.into_iter().find(holds_size);
        if matches!(relation.kind(), Kind::MaterializedView | Kind::Foreign) {
            let function = if inherited { INHERITED_FUNCTION } else { MARKER_FUNCTION };
            old.into_iter().for_each(Marker::remove);
            ddl::create_statistics(relation, &format!("{schema}.{function}({size})"));
        } else {
            // Replacing it needs no lock that keeps readers out, as dropping it would.
            let (create, name) = old
                .map_or(("CREATE", "livesample_truncate".into()), |old| ("CREATE OR REPLACE", text::quote(&old.name)));
            let arguments = if inherited { format!("{size}, {INHERITED}") } else { size.to_string() };
            let action = format!("EXECUTE FUNCTION {schema}.{TRIGGER_FUNCTION}({arguments})");
            ddl::create_trigger(relation, &format!("{create} TRIGGER {name} AFTER TRUNCATE ON {table} {action}"));
        }
    }
    relation.markers().iter().for_each(|marker| marker.depend_on(extension));
    relation.repair_markers();
    Ok(())
}

impl Relation {
    /// Switches our triggers back on. They never fire for real, so DISABLE TRIGGER has nothing to gain from them.
    ///
    /// Also ties a statistics object to the extension, which no dump can. A dump does tie the triggers.
    pub fn repair_markers(&self) {
        for marker in self.markers() {
            match marker.fires {
                None => catalog::extension().into_iter().for_each(|extension| marker.depend_on(extension)),
                Some(_) if !marker.always => marker.enable_always(self),
                Some(_) => {}
            }
        }
    }
}

/// The relation is locked exclusively.
pub fn remove(relation: Oid) {
    catalog::markers(Some(relation)).into_iter().for_each(Marker::remove);
}

/// CREATE TABLE ... LIKE copies statistics objects, though no triggers. The copies are not tied to the extension yet.
pub fn remove_copies(new: &Relation) {
    let markers = new.markers();
    if !markers.is_empty()
        && let Some(extension) = catalog::extension()
    {
        markers.into_iter().filter(|marker| !marker.depends_on(extension)).for_each(Marker::remove);
    }
}

/// Has DROP EXTENSION take along the markers that nothing has tied to it, such as those of an interrupted restore.
pub fn tie_all() {
    let Some(extension) = catalog::extension().filter(|extension| acl::owns_extension(extension.oid)) else { return };
    for marker in catalog::markers(None).into_iter().filter(|marker| !marker.depends_on(extension)) {
        if let Some(locked) = Relation::open(marker.relation, Lock::Maintenance) {
            locked.markers().iter().for_each(|marker| marker.depend_on(extension));
        }
    }
}

/// The server checks that whoever writes a sampled table, or plans a query on it, may execute the markers' functions.
/// They give nothing away, so they stay open to everyone, and a blanket REVOKE fails no statement.
pub fn restore_privileges() {
    const FUNCTIONS: [&str; 7] = [
        "livesample_inserted",
        "livesample_updated",
        "livesample_deleted",
        TRIGGER_FUNCTION,
        MARKER_FUNCTION,
        INHERITED_FUNCTION,
        catalog::SKETCH_FUNCTION,
    ];
    if let Some(extension) = catalog::extension().filter(|_| !server::is_standby()) {
        extension.functions(&FUNCTIONS).into_iter().for_each(ddl::open_to_everyone);
    }
}
