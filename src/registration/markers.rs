//! Reading and writing the triggers that register a table.
//!
//! Each table with rows has three row triggers of its own, and none is on a partitioned parent: the server would clone
//! it to foreign partitions too. A statement trigger holds the size, and says if a parent was what was enabled.

use crate::error::{Error, Result};
use crate::pg::catalog::{self, CallArgument, Fires, Object, Scope, StatisticsObject, Trigger};
use crate::pg::relation::{Attno, Kind};
use crate::pg::{Lock, Oid, Relation, acl, ddl, server, text};
use livesample_core::sample::MAX_CAPACITY;

pub const TRIGGER_FUNCTION: &str = "livesample_trigger";
pub const SKETCH_FUNCTION: &str = "livesample_sketched";
const SIZE_FUNCTION: &str = "livesample_size";
const INHERITED_FUNCTION: &str = "livesample_inherited_size";
/// The argument, after the size, of a trigger that is only there because a parent is sampled.
const INHERITED: &str = "inherited";

struct RowTrigger {
    fires: Fires,
    event: &'static str,
    /// The call in its WHEN clause.
    call: &'static str,
}

const ROW_TRIGGERS: [RowTrigger; 3] = [
    RowTrigger { fires: Fires::Insert, event: "insert", call: "livesample_inserted(NEW.tableoid, NEW.ctid)" },
    RowTrigger {
        fires: Fires::Update,
        event: "update",
        call: "livesample_updated(OLD.tableoid, OLD.ctid, OLD.xmin, NEW.ctid)",
    },
    RowTrigger { fires: Fires::Delete, event: "delete", call: "livesample_deleted(OLD.tableoid, OLD.ctid, OLD.xmin)" },
];

/// A catalog row that calls one of the extension's functions, and so marks a relation as sampled.
pub struct Marker {
    object: Object,
    pub relation: Oid,
    pub name: String,
    size: Option<usize>,
    inherited: bool,
    /// `None` for a statistics object.
    fires: Option<Fires>,
    pub sketches: Option<Attno>,
    /// Whether it fires whatever the session's replication role.
    always: bool,
    /// `None` for a trigger, which has neither of its own.
    pub(super) home: Option<Home>,
}

/// The schema and the owner of a statistics object.
#[derive(Clone, Copy)]
pub(super) struct Home {
    pub schema: Oid,
    pub owner: Oid,
}

impl Marker {
    fn of_trigger(trigger: Trigger) -> Marker {
        Marker {
            object: Object::Trigger(trigger.oid),
            relation: trigger.relation,
            name: trigger.name,
            size: trigger.arguments.first().and_then(|size| size.parse().ok()),
            inherited: trigger.arguments.get(1).is_some_and(|argument| argument == INHERITED),
            fires: Some(trigger.fires),
            sketches: None,
            always: trigger.always,
            home: None,
        }
    }

    fn of_statistics(statistics: StatisticsObject) -> Option<Marker> {
        let calls = |name| catalog::is_named(statistics.function, name);
        let marker = Marker {
            object: Object::Statistics(statistics.oid),
            relation: statistics.relation,
            name: statistics.name,
            size: None,
            inherited: calls(INHERITED_FUNCTION),
            fires: None,
            sketches: None,
            always: true,
            home: Some(Home { schema: statistics.schema, owner: statistics.owner }),
        };
        match statistics.argument {
            CallArgument::Integer(size) if marker.inherited || calls(SIZE_FUNCTION) => {
                Some(Marker { size: size.try_into().ok(), ..marker })
            }
            CallArgument::Column(column) if calls(SKETCH_FUNCTION) => Some(Marker { sketches: Some(column), ..marker }),
            _ => None,
        }
    }

    pub fn remove(self) {
        self.object.remove();
    }
}

pub fn find(scope: Scope) -> Vec<Marker> {
    let triggers = catalog::triggers(scope, TRIGGER_FUNCTION).into_iter().map(Marker::of_trigger);
    triggers.chain(catalog::statistics(scope).into_iter().filter_map(Marker::of_statistics)).collect()
}

pub fn on(relation: Oid) -> Vec<Marker> {
    find(Scope::Relation(relation))
}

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
        Registration::from_markers(relation.kind(), &on(relation.oid()))
    }

    pub fn by_oid(relation: Oid) -> Option<Registration> {
        Registration::from_markers(catalog::kind(relation), &on(relation))
    }

    /// Every registered relation of this database, in order of OID.
    pub fn all() -> Vec<(Oid, Registration)> {
        let mut markers = find(Scope::Database);
        markers.sort_by_key(|marker| u32::from(marker.relation));
        let read = |markers: &[Marker]| {
            let relation = markers[0].relation;
            Some((relation, Registration::from_markers(catalog::kind(relation), markers)?))
        };
        markers.chunk_by(|left, right| left.relation == right.relation).filter_map(read).collect()
    }

    fn from_markers(kind: Kind, markers: &[Marker]) -> Option<Registration> {
        let sized = markers.iter().find(|marker| holds_size(marker))?;
        let has = |fires| markers.iter().any(|marker| marker.fires == Some(fires));
        Some(Registration {
            size: sized.size.filter(|size| (1..=MAX_CAPACITY).contains(size))?,
            inherited: sized.inherited,
            complete: kind != Kind::Table || ROW_TRIGGERS.iter().all(|trigger| has(trigger.fires)),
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
    let schema = text::quote(&catalog::schema_name(extension.schema));
    let table = relation.qualified_name();
    let markers = on(relation.oid());
    let has_row_trigger = |fires| markers.iter().any(|marker| marker.fires == Some(fires));
    for RowTrigger { event, call, .. } in
        ROW_TRIGGERS.iter().filter(|trigger| relation.kind() == Kind::Table && !has_row_trigger(trigger.fires))
    {
        let action = format!("FOR EACH ROW WHEN ({schema}.{call}) EXECUTE FUNCTION {schema}.{TRIGGER_FUNCTION}()");
        ddl::create_trigger(relation, &format!("CREATE TRIGGER livesample_{event} AFTER {event} ON {table} {action}"));
    }
    if Registration::from_markers(relation.kind(), &markers)
        .is_none_or(|now| (now.size, now.inherited) != (size, inherited))
    {
        let old = markers.into_iter().find(holds_size);
        if matches!(relation.kind(), Kind::MaterializedView | Kind::Foreign) {
            let function = if inherited { INHERITED_FUNCTION } else { SIZE_FUNCTION };
            old.into_iter().for_each(Marker::remove);
            super::statistics::create(relation, &format!("{schema}.{function}({size})"));
        } else {
            // Replacing it needs no lock that keeps readers out, as dropping it would.
            let (create, name) = old
                .map_or(("CREATE", "livesample_truncate".into()), |old| ("CREATE OR REPLACE", text::quote(&old.name)));
            let arguments = if inherited { format!("{size}, {INHERITED}") } else { size.to_string() };
            let action = format!("EXECUTE FUNCTION {schema}.{TRIGGER_FUNCTION}({arguments})");
            ddl::create_trigger(relation, &format!("{create} TRIGGER {name} AFTER TRUNCATE ON {table} {action}"));
        }
    }
    on(relation.oid()).iter().for_each(|marker| marker.object.depend_on(extension));
    repair(relation);
    Ok(())
}

/// Switches our triggers back on. They never fire for real, so DISABLE TRIGGER has nothing to gain from them.
///
/// Also ties a statistics object to the extension, which no dump can. A dump does tie the triggers.
pub fn repair(relation: &Relation) {
    for marker in on(relation.oid()) {
        match marker.fires {
            None => catalog::extension().into_iter().for_each(|extension| marker.object.depend_on(extension)),
            Some(_) if !marker.always => ddl::enable_trigger_always(relation, &marker.name),
            Some(_) => {}
        }
    }
}

/// Removes the markers, and the server's note that the relation has had triggers.
pub fn remove_without_trace(relation: &Relation) {
    remove(relation.oid());
    ddl::clear_trigger_flag(relation);
}

/// The relation is locked exclusively.
pub fn remove(relation: Oid) {
    on(relation).into_iter().for_each(Marker::remove);
}

/// CREATE TABLE ... LIKE copies statistics objects, though no triggers. The copies are not tied to the extension yet.
pub fn remove_copies(new: &Relation) {
    let markers = on(new.oid());
    if !markers.is_empty()
        && let Some(extension) = catalog::extension()
    {
        markers.into_iter().filter(|marker| !marker.object.depends_on(extension)).for_each(Marker::remove);
    }
}

/// Has DROP EXTENSION take along the markers that nothing has tied to it, such as those of an interrupted restore.
pub fn tie_all() {
    let Some(extension) = catalog::extension().filter(|extension| acl::owns_extension(extension.oid)) else { return };
    for marker in find(Scope::Database).into_iter().filter(|marker| !marker.object.depends_on(extension)) {
        if let Some(locked) = Relation::open(marker.relation, Lock::ShareUpdateExclusive) {
            on(locked.oid()).iter().for_each(|marker| marker.object.depend_on(extension));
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
        SIZE_FUNCTION,
        INHERITED_FUNCTION,
        SKETCH_FUNCTION,
    ];
    if let Some(extension) = catalog::extension().filter(|_| !server::is_standby()) {
        extension.functions(&FUNCTIONS).into_iter().for_each(ddl::open_to_everyone);
    }
}
