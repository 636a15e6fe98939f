//! Our triggers: which ones those are, and making, enabling and hiding them.
//!
//! A trigger is ours if it executes the extension's function, and is internal or depends on the extension. Neither can be
//! brought about by a role that does not own the table. Its name plays no part.

use crate::error::{Error, Result};
use crate::pg::catalog::{self, InstalledExtension, Object, Scope};
use crate::pg::trigger::{self, Definition, Fires, Trigger};
use crate::pg::{Oid, Relation};

pub const FUNCTION: &str = "livesample_trigger";

pub(super) struct RowTrigger {
    pub fires: Fires,
    name: &'static str,
    /// The function that its WHEN clause calls.
    pub condition: &'static str,
}

pub(super) const ROW_TRIGGERS: [RowTrigger; 3] = [
    RowTrigger { fires: Fires::Insert, name: "livesample_insert", condition: "livesample_inserted" },
    RowTrigger { fires: Fires::Update, name: "livesample_update", condition: "livesample_updated" },
    RowTrigger { fires: Fires::Delete, name: "livesample_delete", condition: "livesample_deleted" },
];

pub fn find(scope: Scope) -> Vec<Trigger> {
    catalog::extension().map_or(Vec::new(), |extension| find_of(extension, scope))
}

pub(super) fn find_of(extension: InstalledExtension, scope: Scope) -> Vec<Trigger> {
    let mut triggers = alike(extension, scope);
    triggers.retain(|trigger| trigger.internal || Object::Trigger(trigger.oid).depends_on(extension));
    triggers
}

/// The triggers that look like ours, whoever made them.
fn alike(extension: InstalledExtension, scope: Scope) -> Vec<Trigger> {
    let mut triggers = trigger::find(scope);
    triggers.retain(|trigger| trigger.fires.is_some());
    let function = triggers.first().and_then(|_| extension.function(FUNCTION));
    triggers.retain(|trigger| Some(trigger.function) == function);
    triggers
}

pub fn has_our_function(trigger: &Trigger) -> bool {
    catalog::extension().and_then(|extension| extension.function(FUNCTION)) == Some(trigger.function)
}

/// Takes for ours a trigger that the table's owner has just created, as a dump of 0.1.0 does, if the table lacks it.
pub fn adopt(created: Oid) {
    let Some(extension) = catalog::extension() else { return };
    if let Some(new) = alike(extension, Scope::Object(Object::Trigger(created))).pop()
        && find_of(extension, Scope::Relation(new.relation)).iter().all(|ours| ours.fires != new.fires)
    {
        Object::Trigger(created).depend_on(extension);
    }
}

/// Adds those of the three row triggers that the table lacks.
pub(super) fn add_for_rows(extension: InstalledExtension, table: &Relation) -> Result<()> {
    let present = find_of(extension, Scope::Relation(table.oid()));
    for RowTrigger { fires, name, condition } in ROW_TRIGGERS {
        if present.iter().all(|trigger| trigger.fires != Some(fires)) {
            let condition = Some(function(extension, condition)?);
            let function = function(extension, FUNCTION)?;
            let definition = Definition {
                name: &free_name(table, name),
                fires,
                condition,
                function,
                arguments: &[],
                replace: false,
            };
            Object::Trigger(trigger::create(table, definition)).depend_on(extension);
        }
    }
    Ok(())
}

/// Gives the table the trigger for TRUNCATE, with these arguments.
pub(super) fn set_for_truncate(extension: InstalledExtension, table: &Relation, arguments: &[String]) -> Result<()> {
    let fires = Fires::Truncate;
    let old = find_of(extension, Scope::Relation(table.oid())).into_iter().find(|old| old.fires == Some(fires));
    match &old {
        Some(old) if old.arguments == arguments => return Ok(()),
        // Replacing it needs no lock that keeps readers out, as dropping it would.
        Some(old) => trigger::set_internal(old.oid, false),
        None => {}
    }
    let name = &old.as_ref().map_or_else(|| free_name(table, "livesample_truncate"), |old| old.name.clone());
    let function = function(extension, FUNCTION)?;
    let definition = Definition { name, fires, condition: None, function, arguments, replace: old.is_some() };
    Object::Trigger(trigger::create(table, definition)).depend_on(extension);
    Ok(())
}

/// Someone else's trigger may have the usual name.
fn free_name(table: &Relation, usual: &str) -> String {
    let taken = trigger::find(Scope::Relation(table.oid()));
    let mut names = std::iter::once(usual.into()).chain((1..).map(|number| format!("{usual}_{number}")));
    names.find(|name| taken.iter().all(|trigger| trigger.name != *name)).unwrap_or_default()
}

fn function(extension: InstalledExtension, name: &str) -> Result<Oid> {
    extension.function(name).ok_or_else(|| Error::internal(format!("lacks its function {name}")))
}

/// Switches them back on. They never fire for real, so DISABLE TRIGGER has nothing to gain from them.
pub(super) fn enable(table: &Relation) {
    for off in find(Scope::Relation(table.oid())).into_iter().filter(|trigger| !trigger.always) {
        trigger::enable_always(table, &off.name);
    }
}

/// Makes them internal, and seals their WHEN clauses, after which no other trigger's clause captures a row of the table.
pub(super) fn hide(table: &Relation) {
    let Some(extension) = catalog::extension() else { return };
    for ours in find_of(extension, Scope::Relation(table.oid())) {
        if !ours.internal {
            trigger::set_internal(ours.oid, true);
        }
        if let Some(row) = ROW_TRIGGERS.iter().find(|row| Some(row.fires) == ours.fires && !ours.sealed)
            && let Some(condition) = extension.function(row.condition)
        {
            trigger::set_condition(ours.oid, row.fires, condition);
        }
    }
}
