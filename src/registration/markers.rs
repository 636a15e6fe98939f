//! Reading and writing the markers that register a table: its labels, its triggers, and the statistics objects of 0.1.0.
//!
//! Each table with rows has three row triggers of its own, and none is on a partitioned parent: the server would clone
//! it to foreign partitions too. A statement trigger holds the size, and says if a parent was what was enabled.
//! A dump of 0.1.0 has no label, so where the two differ the label is made to follow that trigger.

use super::label::Label;
use super::triggers::{self, ROW_TRIGGERS};
use crate::error::{Error, Result};
use crate::pg::catalog::{self, CallArgument, InstalledExtension, Object, Scope, StatisticsObject};
use crate::pg::label::Labelled;
use crate::pg::relation::{Attno, Kind};
use crate::pg::trigger::{Fires, Trigger};
use crate::pg::{Lock, Oid, Relation, acl, ddl, server};
use livesample_core::sample::MAX_CAPACITY;

const SKETCH_FUNCTION: &str = "livesample_sketched";
const SIZE_FUNCTION: &str = "livesample_size";
const INHERITED_FUNCTION: &str = "livesample_inherited_size";
/// The argument, after the size, of a trigger that is only there because a parent is sampled.
const INHERITED: &str = "inherited";

#[derive(Clone, Copy)]
enum Record {
    Trigger(Oid),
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
            record: Record::Trigger(trigger.oid),
            relation: trigger.relation,
            name: trigger.name,
            size: trigger.arguments.first().and_then(|size| size.parse().ok()),
            inherited: trigger.arguments.get(1).is_some_and(|argument| argument == INHERITED),
            fires: trigger.fires,
            sketches: None,
            always: trigger.always,
            home: None,
        }
    }

    /// Only a table's owner can give it a statistics object.
    fn of_statistics(extension: InstalledExtension, statistics: StatisticsObject) -> Option<Marker> {
        let calls = |name| extension.function(name) == Some(statistics.function);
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
            Record::Trigger(oid) => Some(Object::Trigger(oid)),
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
    // Labels outlast an extension that was dropped while its library was not loaded.
    let Some(extension) = catalog::extension() else { return Vec::new() };
    let triggers = triggers::find_of(extension, scope).into_iter().map(Marker::of_trigger);
    let statistics = catalog::statistics(scope).into_iter().filter_map(|found| Marker::of_statistics(extension, found));
    triggers.chain(statistics).chain(catalog::labels(scope).into_iter().filter_map(Marker::of_label)).collect()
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
            complete: !takes_triggers(kind) || has(Fires::Truncate) && (kind == Kind::Partitioned || has_row_triggers),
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
    matches!(marker.fires, None | Some(Fires::Truncate)) && marker.sketches.is_none()
}

/// Adds or changes whatever markers the relation needs, under a lock that keeps writers out.
pub fn write(relation: &Relation, size: usize, inherited: bool) -> Result<()> {
    let extension = catalog::extension().ok_or_else(|| Error::internal("is not installed in this database"))?;
    if relation.kind() == Kind::Table {
        triggers::add_for_rows(extension, relation)?;
    }
    if takes_triggers(relation.kind()) {
        let arguments: Vec<String> =
            [size.to_string()].into_iter().chain(inherited.then(|| INHERITED.into())).collect();
        triggers::set_for_truncate(extension, relation, &arguments)?;
    } else {
        on(relation.oid()).into_iter().find(holds_size).into_iter().for_each(Marker::remove);
        Label::Sampled { size, inherited }.write(relation);
    }
    replace_statistics(relation);
    repair(relation);
    Ok(())
}

/// Switches our triggers back on, and hides them. Also ties a statistics object to the extension, which no dump can.
pub fn repair(relation: &Relation) {
    let Some(extension) = catalog::extension() else { return };
    on(relation.oid()).iter().filter_map(Marker::object).for_each(|object| object.depend_on(extension));
    triggers::enable(relation);
    hide(relation);
}

/// Has dumps show a label in place of the triggers.
fn hide(relation: &Relation) {
    let markers = on(relation.oid());
    let is_written = |label| markers.iter().any(|marker| matches!(marker.record, Record::Label(own) if own == label));
    let sized = markers.iter().find(|marker| marker.fires == Some(Fires::Truncate));
    let Some(label) = sized.and_then(Marker::as_label) else { return };
    if !is_written(label) {
        label.write(relation);
    }
    triggers::hide(relation);
}

/// Brings the markers of an earlier release up to date. A restore still has statements to run on the statistics objects
/// of 0.1.0, so this is only done on request.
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

/// Removes the markers of the user's own table, and the server's note that it has had triggers. Locks it only if it has any.
pub fn remove_without_trace(table: Oid) {
    if catalog::kind(table) == Kind::Table
        && !on(table).is_empty()
        && let Some(relation) = Relation::open(table, Lock::AccessExclusive).filter(|_| acl::owns(table))
    {
        remove(table);
        ddl::clear_trigger_flag(&relation);
    }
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
/// The statement has not begun, so no table is locked.
pub fn tie_all() {
    let Some(extension) = catalog::extension().filter(|extension| acl::owns_extension(extension.oid)) else { return };
    for object in find(Scope::Database).iter().filter(|marker| marker.is_untied(extension)).filter_map(Marker::object) {
        object.keep();
        if !find(Scope::Object(object)).is_empty() {
            object.depend_on(extension);
        }
    }
}

/// The server checks that whoever writes a sampled table, or plans a query on it, may execute the markers' functions.
/// They give nothing away, so they stay open to everyone, and a blanket REVOKE fails no statement.
pub fn restore_privileges() {
    let Some(extension) = catalog::extension().filter(|_| !server::is_standby()) else { return };
    let others = [triggers::FUNCTION, SIZE_FUNCTION, INHERITED_FUNCTION, SKETCH_FUNCTION];
    let names = ROW_TRIGGERS.iter().map(|trigger| trigger.condition).chain(others);
    names.filter_map(|name| extension.function(name)).for_each(ddl::open_to_everyone);
}
