//! Open relations and their columns.

use super::data_type::Type;
use super::transaction::Xid;
use super::{list, text, version};
use pgrx::pg_sys::{self, Oid};
use std::ffi::c_int;
use std::hash::{Hash, Hasher};

pub struct IndexKey {
    /// 0 for an expression, and for all of a partial index.
    pub columns: Vec<Attno>,
    pub is_unique: bool,
    /// Whether the index is valid, and on all rows.
    pub is_usable: bool,
}

#[derive(Clone, Copy, PartialEq)]
#[repr(u32)]
pub enum Lock {
    /// For a relation that this transaction has locked already.
    Held = pg_sys::NoLock,
    AccessShare = pg_sys::AccessShareLock,
    RowExclusive = pg_sys::RowExclusiveLock,
    /// Keeps out DDL, but neither readers nor writers.
    ShareUpdateExclusive = pg_sys::ShareUpdateExclusiveLock,
    /// Keeps out writers and DDL, but not readers.
    ShareRowExclusive = pg_sys::ShareRowExclusiveLock,
    AccessExclusive = pg_sys::AccessExclusiveLock,
}

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Kind {
    Table,
    Partitioned,
    MaterializedView,
    Foreign,
    Other,
}

impl Kind {
    pub(super) fn of(relkind: std::ffi::c_char) -> Kind {
        match relkind as u8 {
            pg_sys::RELKIND_RELATION => Kind::Table,
            pg_sys::RELKIND_PARTITIONED_TABLE => Kind::Partitioned,
            pg_sys::RELKIND_MATVIEW => Kind::MaterializedView,
            pg_sys::RELKIND_FOREIGN_TABLE => Kind::Foreign,
            _ => Kind::Other,
        }
    }

    /// Whether it keeps rows itself, on this server.
    pub fn has_rows(self) -> bool {
        matches!(self, Kind::Table | Kind::MaterializedView)
    }
}

/// A column's number: from 1, or 0 for the whole row, or negative for a system column.
pub type Attno = i16;

#[derive(Clone, Copy, Hash)]
pub struct Attribute {
    pub number: Attno,
    pub kind: Type,
    /// False after SET STATISTICS 0, and for a virtual generated column.
    pub analyzed: bool,
}

pub struct Relation {
    pub(super) raw: pg_sys::Relation,
    /// The lock to give up on closing.
    release: Lock,
    /// Whether it belongs to the whole transaction.
    is_lasting: bool,
    /// It has at least so many blocks, as it cannot shrink while it is locked.
    known_blocks: std::cell::Cell<u32>,
}

impl Relation {
    /// Waits for the lock, and keeps it until the transaction ends. `None` if there is no such relation.
    pub fn open(oid: Oid, lock: Lock) -> Option<Relation> {
        // SAFETY: takes values, and returns an open relation or null.
        let raw = unsafe { pg_sys::try_relation_open(oid, lock as c_int) };
        (!raw.is_null()).then(|| Relation { raw, release: Lock::Held, is_lasting: false, known_blocks: 0.into() })
    }

    /// For one that is locked already. It may stay open beyond the subtransaction that is running.
    pub(super) fn hold(oid: Oid) -> Option<Relation> {
        let mut relation = for_transaction(|| Relation::open(oid, Lock::Held))?;
        relation.is_lasting = true;
        Some(relation)
    }

    /// Waits for the lock, and gives it up on closing.
    pub fn open_briefly(oid: Oid, lock: Lock) -> Option<Relation> {
        let mut relation = Relation::open(oid, lock)?;
        relation.release = lock;
        Some(relation)
    }

    /// For those who must hold no one up: the lock is not waited for, and is given up on closing.
    pub fn visit(oid: Oid, lock: Lock) -> Visit {
        // SAFETY: the lock is taken and released by value.
        unsafe {
            if !pg_sys::ConditionalLockRelationOid(oid, lock as c_int) {
                return Visit::Busy;
            }
            let Some(mut relation) = Relation::open(oid, Lock::Held) else {
                pg_sys::UnlockRelationOid(oid, lock as c_int);
                return Visit::Gone;
            };
            relation.release = lock;
            Visit::Open(relation)
        }
    }

    /// Keeps a visit's lock until the transaction ends.
    pub fn keep_lock(mut self) -> Relation {
        self.release = Lock::Held;
        self
    }

    pub(super) fn data(&self) -> &pg_sys::RelationData {
        // SAFETY: an open relation's entry stays where it is.
        unsafe { &*self.raw }
    }

    fn class(&self) -> &pg_sys::FormData_pg_class {
        // SAFETY: every open relation has its pg_class row.
        unsafe { &*self.data().rd_rel }
    }

    pub fn oid(&self) -> Oid {
        self.data().rd_id
    }

    pub fn name(&self) -> String {
        // SAFETY: a name ends in a NUL.
        unsafe { text::from_server(self.class().relname.data.as_ptr()) }.unwrap_or_default()
    }

    pub fn owner(&self) -> Oid {
        self.class().relowner
    }

    pub(super) fn row_type(&self) -> Oid {
        self.class().reltype
    }

    /// The share of a page that inserts may fill.
    pub fn fill_factor(&self) -> f64 {
        // SAFETY: a heap's options are these, or null if it has none.
        let options = self.is_heap().then(|| unsafe { self.data().rd_options.cast::<pg_sys::StdRdOptions>().as_ref() });
        options.flatten().map_or(1.0, |options| f64::from(options.fillfactor) / 100.0)
    }

    pub fn schema(&self) -> Oid {
        self.class().relnamespace
    }

    /// The name with its schema, quoted for use in SQL.
    pub fn qualified_name(&self) -> String {
        format!("{}.{}", text::quote(&super::catalog::schema_name(self.schema())), text::quote(&self.name()))
    }

    pub fn kind(&self) -> Kind {
        Kind::of(self.class().relkind)
    }

    pub fn is_heap(&self) -> bool {
        self.class().relam == pg_sys::HEAP_TABLE_AM_OID
    }

    pub fn is_system(&self) -> bool {
        u32::from(self.oid()) < pg_sys::FirstNormalObjectId
    }

    pub fn is_temporary(&self) -> bool {
        self.class().relpersistence as u8 == pg_sys::RELPERSISTENCE_TEMP
    }

    /// False for another session's temporary table, and on a standby for an unlogged one.
    pub fn is_readable(&self) -> bool {
        match self.class().relpersistence as u8 {
            pg_sys::RELPERSISTENCE_TEMP => self.data().rd_islocaltemp,
            pg_sys::RELPERSISTENCE_UNLOGGED => !super::server::is_standby(),
            _ => true,
        }
    }

    /// Changes whenever the table is rewritten.
    pub fn filenode(&self) -> u32 {
        version::filenode(self.data())
    }

    /// The rows that the last ANALYZE or VACUUM found.
    pub fn analyzed_rows(&self) -> f64 {
        self.class().reltuples.into()
    }

    /// The mean width that ANALYZE found for a column, or 0.
    pub fn analyzed_width(&self, column: Attno) -> i32 {
        // SAFETY: a catalog look-up by value.
        unsafe { pg_sys::get_attavgwidth(self.oid(), column) }
    }

    pub fn blocks(&self) -> u32 {
        // SAFETY: the relation is open; one without storage is refused by the check of its kind.
        if self.kind().has_rows() { unsafe { pg_sys::RelationGetNumberOfBlocksInFork(self.raw, 0) } } else { 0 }
    }

    /// False past the end, where a stale TID may point after VACUUM has shortened the table.
    pub fn has_block(&self, block: u32) -> bool {
        if block >= self.known_blocks.get() {
            self.known_blocks.set(self.blocks());
        }
        block < self.known_blocks.get()
    }

    /// Whether this transaction holds a lock that keeps other writers out.
    pub fn excludes_writers(&self) -> bool {
        // SAFETY: the relation is open.
        unsafe { pg_sys::CheckRelationLockedByMe(self.raw, pg_sys::ShareLock as c_int, true) }
    }

    /// The transactions, prepared before the server started, that have written to it.
    pub fn recovered_writers(&self) -> Vec<Xid> {
        let pg_sys::LockRelId { relId, dbId } = self.data().rd_lockInfo.lockRelId;
        let tag = pg_sys::LOCKTAG {
            locktag_field1: dbId.into(),
            locktag_field2: relId.into(),
            locktag_type: pg_sys::LockTagType::LOCKTAG_RELATION as u8,
            locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
            ..Default::default()
        };
        let mut count = 0;
        // SAFETY: the server returns an array of `count` holders.
        let holders = unsafe {
            let holders = pg_sys::GetLockConflicts(&tag, pg_sys::ShareLock as c_int, &mut count);
            std::slice::from_raw_parts(holders, count as usize)
        };
        holders.iter().filter_map(version::recovered_prepared_xid).collect()
    }

    /// Itself, and then its partitions or inheritance children at every level, all locked.
    pub fn family(&self, lock: Lock) -> Vec<Oid> {
        // SAFETY: returns a list of OIDs.
        unsafe { list::oids(version::find_all_inheritors(self.oid(), lock as c_int, std::ptr::null_mut())).collect() }
    }

    /// Has every backend plan its cached queries on this relation again, once this transaction commits.
    pub fn invalidate_plans(&self) {
        // SAFETY: the relation is open.
        unsafe { pg_sys::CacheInvalidateRelcache(self.raw) }
    }

    pub(crate) fn index_oids(&self) -> Vec<Oid> {
        // SAFETY: the relation is open, and the server returns a copy of its list of OIDs.
        unsafe { list::oids(pg_sys::RelationGetIndexList(self.raw)).collect() }
    }

    /// Opens none of its indexes.
    pub fn index_keys(&self) -> Vec<IndexKey> {
        let describe = |index: Oid| {
            // SAFETY: the row is read while it is pinned, and has a column number for each key.
            unsafe {
                let row = pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::INDEXRELID as _, index.into());
                let form = &*pg_sys::GETSTRUCT(row.as_mut()?).cast::<pg_sys::FormData_pg_index>();
                let is_whole = pg_sys::heap_attisnull(row, pg_sys::Anum_pg_index_indpred as _, std::ptr::null_mut());
                let columns = form.indkey.values.as_slice(form.indnkeyatts as usize);
                let columns = if is_whole { columns.to_vec() } else { vec![0] };
                let key = IndexKey { columns, is_unique: form.indisunique, is_usable: is_whole && form.indisvalid };
                pg_sys::ReleaseSysCache(row);
                Some(key)
            }
        };
        self.index_oids().into_iter().filter_map(describe).collect()
    }

    pub(super) fn raw_attributes(&self) -> &[pg_sys::FormData_pg_attribute] {
        // SAFETY: the descriptor cannot change while the relation is locked and we run no DDL.
        unsafe { version::attributes(self.data().rd_att) }
    }

    /// The columns that have not been dropped.
    pub fn attributes(&self) -> impl Iterator<Item = Attribute> {
        (1..=self.raw_attributes().len()).filter_map(|number| self.attribute(number as Attno))
    }

    pub fn attribute(&self, number: Attno) -> Option<Attribute> {
        let column =
            self.raw_attributes().get(usize::try_from(number - 1).ok()?).filter(|column| !column.attisdropped)?;
        let analyzed = version::is_stored(column) && !version::statistics_are_off(column);
        Some(Attribute { number, kind: Type::of_column(column), analyzed })
    }

    /// False for a virtual generated column. The column exists.
    pub fn stores(&self, number: Attno) -> bool {
        version::is_stored(&self.raw_attributes()[number as usize - 1])
    }

    pub fn column_named(&self, name: &str) -> Option<Attno> {
        self.attributes().map(|column| column.number).find(|&column| self.column_name(column) == name)
    }

    /// The column exists.
    pub fn column_name(&self, number: Attno) -> String {
        // SAFETY: a name ends in a NUL.
        unsafe { text::from_server(self.raw_attributes()[number as usize - 1].attname.data.as_ptr()) }
            .unwrap_or_default()
    }

    /// For each of `parent`'s columns by position, the same column here, or 0 if it was dropped.
    pub fn columns_of(&self, parent: &Relation) -> Vec<Attno> {
        let own = |column: &pg_sys::FormData_pg_attribute| match column.attisdropped {
            true => 0,
            false if self.oid() == parent.oid() => column.attnum,
            // SAFETY: a look-up by a name, which ends in a NUL.
            false => unsafe { pg_sys::get_attnum(self.oid(), column.attname.data.as_ptr()) },
        };
        parent.raw_attributes().iter().map(own).collect()
    }

    /// Changes with anything that changes what the same stored row reads as, or how its values sort.
    pub fn layout(&self) -> u64 {
        let mut hasher = rustc_hash::FxHasher::default();
        for attribute in self.attributes() {
            attribute.hash(&mut hasher);
            let mut null = true;
            // SAFETY: the column exists. The default of a column added later is a value of its type.
            let default = unsafe {
                let datum = pg_sys::getmissingattr(self.data().rd_att, attribute.number.into(), &mut null);
                super::Value::new(attribute.kind.layout(), datum, null)
            };
            default.with_image(|image| image.hash(&mut hasher));
        }
        hasher.finish()
    }
}

impl Drop for Relation {
    fn drop(&mut self) {
        // SAFETY: opened above, and closed under the same resource owner.
        let close = || unsafe { pg_sys::relation_close(self.raw, self.release as c_int) };
        if self.is_lasting {
            for_transaction(close);
        } else if !std::thread::panicking() {
            // After an error the abort of its subtransaction does this.
            close();
        }
    }
}

/// Has what `body` opens or closes count as the top transaction's.
fn for_transaction<R>(body: impl FnOnce() -> R) -> R {
    // SAFETY: the owner is put back here, or after an error by whoever catches it.
    unsafe {
        let current = (&raw mut pg_sys::CurrentResourceOwner).replace(pg_sys::TopTransactionResourceOwner);
        let result = body();
        pg_sys::CurrentResourceOwner = current;
        result
    }
}

pub enum Visit {
    Open(Relation),
    Busy,
    Gone,
}

impl Visit {
    pub fn open(self) -> Option<Relation> {
        if let Visit::Open(relation) = self { Some(relation) } else { None }
    }
}
