//! What SECURITY LABEL does when a restore runs it: it brings back the sampling of one table, or the sketch of one column.

use super::{IfFull, ddl};
use crate::error::{self, Code, Error, Result};
use crate::pg::catalog::{self, Scope};
use crate::pg::label::Labelled;
use crate::pg::relation::Kind;
use crate::pg::utility::Change;
use crate::pg::{Lock, Oid, Relation, entry, server, snapshot};
use crate::registration::label::Label;
use crate::registration::{self, Registration, markers};
use crate::shared;

/// The server has checked that the caller owns the table.
pub fn follow(on: Labelled, text: Option<&str>) -> Result<()> {
    let label = text.map(|text| Label::parse(on, text).ok_or_else(|| invalid(text))).transpose()?;
    // The label is only stored, and a worker adds the triggers later.
    let is_deferred = shared::attached().is_none() || server::is_upgrading();
    let open = |lock| Relation::open(on.relation, lock).ok_or_else(|| error::no_such_relation(on.relation));
    if let Some(label) = label
        && let Some(obstacle) = obstacle(&open(Lock::Held)?, label, is_deferred)?
    {
        entry::warn(&obstacle);
        if !is_deferred {
            ddl::changed(Change::LabelDeclined(on));
        }
        return Ok(());
    }
    match label {
        _ if is_deferred || catalog::extension().is_none() => Ok(()),
        Some(Label::Sampled { size, inherited }) => {
            super::register(&open(Lock::ShareRowExclusive)?, size, inherited, IfFull::Warn)
        }
        None if on.column == 0 => open(Lock::AccessExclusive).map(|relation| super::unregister(relation.oid())),
        Some(Label::Sketched(_)) | None => {
            let relation = open(Lock::ShareRowExclusive)?;
            let mut columns = registration::sketched_columns(&relation);
            columns.retain(|&column| column != on.column);
            columns.extend(label.map(|_| on.column));
            super::sketch(std::slice::from_ref(&relation), &relation, &columns, IfFull::Warn)
        }
    }
}

/// Why the label cannot take effect here, though it may have where it was dumped. That must not fail the restore. The
/// error is for a relation that no dump labels.
fn obstacle(relation: &Relation, label: Label, is_deferred: bool) -> Result<Option<Error>> {
    let is_for_column = matches!(label, Label::Sketched(_));
    match registration::check_supported_or_shard(relation) {
        Err(error) if relation.kind() == Kind::Other || relation.is_system() => Err(error),
        Err(error) => Ok(Some(error)),
        Ok(()) if catalog::extension().is_none() => Ok(Some(not_installed(relation))),
        Ok(()) if is_for_column && !is_deferred && Registration::of(relation).is_none() => {
            Ok(Some(error::not_sampled(relation)))
        }
        Ok(()) => Ok(None),
    }
}

fn invalid(text: &str) -> Error {
    let message = format!("\"{text}\" is not a valid label of pg_livesample here");
    Error::new(Code::ERRCODE_INVALID_NAME, message, "Use sample_enable() or sample_sketch(), which write the labels.")
}

fn not_installed(relation: &Relation) -> Error {
    let message = format!("cannot sample \"{}\", as pg_livesample is not installed in this database", relation.name());
    let hint = "Run CREATE EXTENSION pg_livesample and then sample_enable(), or restore with --no-security-labels.";
    Error::new(Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message, hint)
}

/// Gives a table that has only its label the triggers, unless it is in use. One that cannot be sampled loses the label.
pub fn add_triggers(table: Oid) -> Result<()> {
    let Some(relation) = Relation::visit(table, Lock::ShareRowExclusive).open() else { return Ok(()) };
    let Some(Registration { size, inherited, only_labelled: true, .. }) = Registration::of(&relation) else {
        return Ok(());
    };
    let relation = relation.keep_lock();
    if relation.kind().has_rows() && !relation.is_heap() {
        snapshot::with_active(|| super::unregister(table));
        return Ok(());
    }
    snapshot::with_active(|| ddl::as_our_own(|| markers::write(&relation, size, inherited)))
}

/// The server does not know that the labels go with the extension.
pub(super) fn remove_if_uninstalled() {
    if catalog::extension().is_some() {
        return;
    }
    for (on, _) in catalog::labels(Scope::Database) {
        if Relation::open(on.relation, Lock::ShareUpdateExclusive).is_some() {
            on.set(None);
            ddl::note_touched(on.relation);
        }
    }
}
