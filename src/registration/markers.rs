//! Reading and writing the markers that register a table: its labels, its triggers, and the statistics objects of 0.1.0.
//!
//! Each table with rows has three row triggers of its own, and none is on a partitioned parent: the server would clone
//! it to foreign partitions too. A statement trigger holds the size, and says if a parent was what was enabled.
//! A dump of 0.1.0 has no label, so where the two differ the label is made to follow that trigger.

use super::label::Label;
use crate::error::{Error, Result};
use crate::pg::catalog::{self, CallArgument, Fires, InstalledExtension, Object, Scope, StatisticsObject, Trigger};
use crate::pg::label::Labelled;
use crate::pg::relation::{Attno, Kind};
use crate::pg::{Lock, Oid, Relation, acl, ddl, server, text};
use livesample_core::sample::MAX_CAPACITY;

pub const TRIGGER_FUNCTION: &str = "livesample_trigger";
const SKETCH_FUNCTION: &str = "livesample_sketched";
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

#[derive(Clone, Copy)]
enum Record {
    Trigger { oid: Oid, internal: bool },
    Statistics(Oid),
    Label(Label),
}

/// A catalog row that marks a relation as sampled, or a column as sketched.
pub struct Marker {
    record: Record,
    pub relation: Oid,
    pub name: String,
    size: Option<usize>,
    inherited: bool,
    /// `None` but for a trigger.
    fires: Option<Fires>,
    pub sketches: Option<Attno>,
    /// Whether it fires whatever the session's replication role.
    always: bool,
    /// `None` but for a statistics object.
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
            record: Record::Trigger { oid: trigger.oid, internal: trigger.internal },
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
            record: Record::Statistics(statistics.oid),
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

    fn of_label((on, text): (Labelled, String)) -> Option<Marker> {
        let label = Label::parse(on, &text)?;
        let marker = Marker {
            record: Record::Label(label),
            relation: on.relation,
            name: text,
            size: None,
            inherited: false,
            fires: None,
            sketches: None,
            always: true,
            home: None,
        };
        Some(match label {
            Label::Sampled { size, inherited } => Marker { size: Some(size), inherited, ..marker },
            Label::Sketched(column) => Marker { sketches: Some(column), ..marker },
        })
    }

    /// The label that says the same.
    fn as_label(&self) -> Option<Label> {
        let sampled = || self.size.map(|size| Label::Sampled { size, inherited: self.inherited });
        self.sketches.map(Label::Sketched).or_else(sampled)
    }

    /// A label is no object of its own, and nothing can depend on it or it on anything.
    fn object(&self) -> Option<Object> {
        match self.record {
            Record::Trigger { oid, .. } => Some(Object::Trigger(oid)),
            Record::Statistics(oid) => Some(Object::Statistics(oid)),
            Record::Label(_) => None,
        }
    }

    fn is_untied(&self, extension: InstalledExtension) -> bool {
        self.object().is_some_and(|object| !object.depends_on(extension))
    }

    pub fn remove(self) {
        match self.record {
            Record::Label(label) => label.place(self.relation).set(None),
            _ => self.object().into_iter().for_each(Object::remove),
        }
    }
}

/// Those of one relation come in the order of their say: triggers, statistics objects, labels.
pub fn find(scope: Scope) -> Vec<Marker> {
    let triggers = catalog::triggers(scope, TRIGGER_FUNCTION).into_iter().map(Marker::of_trigger);
    let mut markers: Vec<Marker> =
        triggers.chain(catalog::statistics(scope).into_iter().filter_map(Marker::of_statistics)).collect();
    let labels = catalog::labels(scope);
    // Labels outlast an extension that was dropped while its library was not loaded.
    if !labels.is_empty() && (!markers.is_empty() || catalog::extension().is_some()) {
        markers.extend(labels.into_iter().filter_map(Marker::of_label));
    }
    markers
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
    /// Whether it needs triggers and has none: pg_upgrade keeps the label alone.
    pub only_labelled: bool,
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
        let has_row_triggers = ROW_TRIGGERS.iter().all(|trigger| has(trigger.fires));
        Some(Registration {
            size: sized.size.filter(|size| (1..=MAX_CAPACITY).contains(size))?,
            inherited: sized.inherited,
            complete: !takes_triggers(kind) || has(Fires::Statement) && (kind == Kind::Partitioned || has_row_triggers),
            enabled: markers.iter().all(|marker| marker.always),
            only_labelled: takes_triggers(kind) && markers.iter().all(|marker| marker.object().is_none()),
        })
        .filter(|_| kind != Kind::Other)
    }

    pub fn is_capturing(&self) -> bool {
        self.complete && self.enabled
    }
}

fn takes_triggers(kind: Kind) -> bool {
    matches!(kind, Kind::Table | Kind::Partitioned)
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
    let label = Label::Sampled { size, inherited };
    let old = markers.into_iter().find(holds_size);
    let is_trigger = |marker: &Marker| marker.fires.is_some();
    if !takes_triggers(relation.kind()) {
        old.into_iter().for_each(Marker::remove);
        label.write(relation);
    } else if !old.as_ref().is_some_and(|old| is_trigger(old) && old.as_label() == Some(label)) {
        // Replacing it needs no lock that keeps readers out, as dropping it would.
        expose(relation);
        let (create, name) = old
            .filter(is_trigger)
            .map_or(("CREATE", "livesample_truncate".into()), |old| ("CREATE OR REPLACE", text::quote(&old.name)));
        let arguments = if inherited { format!("{size}, {INHERITED}") } else { size.to_string() };
        let action = format!("EXECUTE FUNCTION {schema}.{TRIGGER_FUNCTION}({arguments})");
        ddl::create_trigger(relation, &format!("{create} TRIGGER {name} AFTER TRUNCATE ON {table} {action}"));
    }
    tie(relation, extension);
    replace_statistics(relation);
    repair(relation);
    Ok(())
}

/// Has DROP EXTENSION take along the relation's triggers and statistics objects.
fn tie(relation: &Relation, extension: InstalledExtension) {
    on(relation.oid()).iter().filter_map(Marker::object).for_each(|object| object.depend_on(extension));
}

/// Switches our triggers back on, and hides them. They never fire for real, so DISABLE TRIGGER has nothing to gain from them.
///
/// Also ties a statistics object to the extension, which no dump can. A dump does tie the triggers.
pub fn repair(relation: &Relation) {
    for marker in on(relation.oid()) {
        match marker.record {
            Record::Statistics(oid) => {
                catalog::extension().into_iter().for_each(|extension| Object::Statistics(oid).depend_on(extension));
            }
            Record::Trigger { .. } if !marker.always => ddl::enable_trigger_always(relation, &marker.name),
            _ => {}
        }
    }
    hide(relation);
}

/// Has dumps show a label in place of the triggers.
fn hide(relation: &Relation) {
    let markers = on(relation.oid());
    let is_written = |label| markers.iter().any(|marker| matches!(marker.record, Record::Label(own) if own == label));
    let sized = markers.iter().find(|marker| marker.fires == Some(Fires::Statement));
    let Some(label) = sized.and_then(Marker::as_label) else { return };
    if !is_written(label) {
        label.write(relation);
    }
    set_internal(&markers, true);
}

/// For a statement that could not replace an internal trigger, or disable one but as a superuser. [`repair`] undoes it.
pub fn expose(relation: &Relation) {
    set_internal(&on(relation.oid()), false);
}

fn set_internal(markers: &[Marker], wanted: bool) {
    for marker in markers {
        if let Record::Trigger { oid, internal } = marker.record
            && internal != wanted
        {
            ddl::set_trigger_internal(oid, wanted);
        }
    }
}

/// Puts labels in the place of what 0.1.0 showed to dumps. A restore still has statements to run on its statistics
/// objects, so this is only done on request.
pub fn convert(relation: &Relation) {
    replace_statistics(relation);
    hide(relation);
}

fn replace_statistics(relation: &Relation) {
    let is_sampled = Registration::of(relation).is_some_and(|registration| registration.complete);
    for marker in on(relation.oid()).into_iter().filter(|marker| matches!(marker.record, Record::Statistics(_))) {
        marker.as_label().into_iter().filter(|_| is_sampled).for_each(|label| label.write(relation));
        marker.remove();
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
        markers.into_iter().filter(|marker| marker.is_untied(extension)).for_each(Marker::remove);
    }
}

/// Has DROP EXTENSION take along the markers that nothing has tied to it, such as those of an interrupted restore.
pub fn tie_all() {
    let Some(extension) = catalog::extension().filter(|extension| acl::owns_extension(extension.oid)) else { return };
    for marker in find(Scope::Database).into_iter().filter(|marker| marker.is_untied(extension)) {
        if let Some(locked) = Relation::open(marker.relation, Lock::ShareUpdateExclusive) {
            tie(&locked, extension);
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
