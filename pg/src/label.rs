//! The extension's security labels on relations and columns. They grant and forbid nothing.

use super::catalog::EXTENSION;
use super::entry::enter;
use super::relation::Attno;
use super::{Local, list, text, transaction};
use crate::error::{Code, Error, Result};
use pgrx::pg_sys::{self, NodeTag, ObjectAddress, Oid};
use std::ffi::c_char;

/// A relation, or one of its columns.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Labelled {
    pub relation: Oid,
    /// 0 for the relation itself.
    pub column: Attno,
}

impl Labelled {
    /// `None` removes the label. The relation is locked against DDL.
    pub fn set(self, label: Option<&str>) {
        let address = ObjectAddress {
            classId: pg_sys::RelationRelationId,
            objectId: self.relation,
            objectSubId: self.column.into(),
        };
        let label = label.map_or(std::ptr::null_mut(), text::to_server);
        // SAFETY: takes an address and two C strings, of which the last may be null.
        unsafe {
            pg_sys::SetSecurityLabel(&address, text::to_server(EXTENSION), label);
            pg_sys::CacheInvalidateRelcacheByRelid(self.relation);
        }
        transaction::advance();
    }
}

/// Hears of the owner's SECURITY LABEL statement before the label is stored, and may refuse it.
type Listener = fn(Labelled, Option<&str>) -> Result<()>;

static LISTENER: Local<Listener> = Local::new(|_, _| Ok(()));
static IS_PROVIDER: Local<bool> = Local::new(false);

pub fn install(listener: Listener) {
    LISTENER.set(listener);
}

/// Has the server accept our labels in this session.
pub fn provide() {
    if !IS_PROVIDER.get() {
        // SAFETY: the name is copied, and the callback is a function of this library, which is never unloaded.
        unsafe { pg_sys::register_label_provider(text::to_server(EXTENSION), Some(on_label)) };
        IS_PROVIDER.set(true);
    }
}

/// A SECURITY LABEL without FOR fails if there are two providers. So a session gets ours only once it has named it.
///
/// # Safety
/// `statement` is a utility statement.
pub(super) unsafe fn provide_if_named(statement: *mut pg_sys::Node) {
    // SAFETY: the node is cast by its tag, and its provider is null or a C string.
    let provider = unsafe {
        list::downcast::<pg_sys::SecLabelStmt, _>(statement, NodeTag::T_SecLabelStmt)
            .and_then(|statement| text::from_server(statement.provider))
    };
    if provider.as_deref() == Some(EXTENSION) {
        provide();
    }
}

unsafe extern "C-unwind" fn on_label(object: *const ObjectAddress, label: *const c_char) {
    enter(|| {
        // SAFETY: the server passes an address.
        let object = unsafe { *object };
        // SAFETY: and a C string, or null.
        let label = unsafe { text::from_server(label) };
        if object.classId != pg_sys::RelationRelationId {
            let message = "pg_livesample has labels only for tables and their columns";
            return Err(Error::new(Code::ERRCODE_WRONG_OBJECT_TYPE, message, "Use sample_enable() on a table."));
        }
        LISTENER.get()(Labelled { relation: object.objectId, column: object.objectSubId as Attno }, label.as_deref())
    })
}
