//! Functions that SQL calls: their arguments and results.

use super::data_type::{Layout, Type};
use super::server::Timestamp;
use super::slot::RowBuffer;
use super::value::AsValue;
use super::{Memory, OwnedValue, Value, text, version};
use crate::error::{Code, Error};
use pgrx::pg_sys::{self, Datum, Oid};
use std::marker::PhantomData;

/// The server's description of a call. Only the server can make one.
#[repr(transparent)]
pub struct Info(pub(super) pg_sys::FunctionCallInfo);

pub fn dispatch<R: IntoDatum>(info: Info, function: impl FnOnce(&mut Call) -> crate::error::Result<R>) -> Datum {
    super::entry::enter(|| {
        let result = function(&mut Call(info.0, Memory(PhantomData)))?.into_datum();
        // SAFETY: the description lasts for the call.
        unsafe { (*info.0).isnull = result.is_none() };
        Ok(result.unwrap_or(Datum::null()))
    })
}

pub struct Call<'m>(pub(super) pg_sys::FunctionCallInfo, Memory<'m>);

/// The types of an argument: as it is declared, and as it is in this call.
#[derive(Clone, Copy)]
struct Parameter {
    declared: Oid,
    actual: Layout,
}

impl<'m> Call<'m> {
    pub fn memory(&self) -> Memory<'m> {
        self.1
    }

    /// The argument at this position. `None` for NULL, and if the SQL in use is of an older release that lacks it.
    #[inline]
    pub fn argument<T: Argument>(&self, position: usize) -> Option<T> {
        let datum = self.datum(position)?;
        assert!(T::TYPES.contains(&self.parameters()[position].declared), "argument {position} is declared otherwise");
        // SAFETY: the function is declared to take this type there, and the server has seen to that.
        Some(unsafe { T::from_datum(datum) })
    }

    /// The argument at this position, of whatever type.
    #[inline]
    pub fn value(&self, position: usize) -> Value<'_> {
        // SAFETY: an argument is of its parameter's type, and lasts for the call.
        self.datum(position)
            .map_or(Value::NULL, |datum| unsafe { Value::new(self.parameters()[position].actual, datum, false) })
    }

    #[inline]
    fn datum(&self, position: usize) -> Option<Datum> {
        // SAFETY: the description has so many arguments.
        let argument = unsafe { (*self.0).args.as_slice((*self.0).nargs as usize) }.get(position)?;
        (!argument.isnull).then_some(argument.value)
    }

    #[inline]
    fn parameters(&self) -> &[Parameter] {
        // SAFETY: `fn_extra` is ours, and keeps the function's `fn_nargs` parameters in memory that lasts as long as it does.
        unsafe {
            let function = (*self.0).flinfo;
            if (*function).fn_extra.is_null() {
                (*function).fn_extra = self.look_up_parameters().cast();
            }
            std::slice::from_raw_parts((*function).fn_extra.cast(), (*function).fn_nargs as usize)
        }
    }

    #[cold]
    fn look_up_parameters(&self) -> *mut Parameter {
        let mut declared = std::ptr::null_mut();
        let mut count = 0;
        // SAFETY: the function has `count` parameters, each of which is written.
        unsafe {
            let function = (*self.0).flinfo;
            pg_sys::get_func_signature((*function).fn_oid, &mut declared, &mut count);
            let size = size_of::<Parameter>() * count as usize;
            let parameters = pg_sys::MemoryContextAlloc((*function).fn_mcxt, size).cast::<Parameter>();
            for at in 0..count as usize {
                let declared = *declared.add(at);
                let actual = Some(self.argument_type(at)).filter(|&it| it != Oid::INVALID).unwrap_or(declared);
                parameters.add(at).write(Parameter { declared, actual: Layout::of(actual) });
            }
            parameters
        }
    }

    /// An `int` argument that says how many of something are wanted.
    #[inline]
    pub fn count(&self, position: usize, name: &str) -> crate::error::Result<usize> {
        let count: i32 = self.argument(position).ok_or_else(|| Error::null_argument(name))?;
        usize::try_from(count).map_err(|_| Error::out_of_range(name, count, "Give 0 or more."))
    }

    /// An `interval` argument that must be positive.
    pub fn duration(&self, position: usize, name: &str) -> crate::error::Result<Timestamp> {
        let Interval(time) = self.argument(position).ok_or_else(|| Error::null_argument(name))?;
        if time <= 0 {
            return Err(Error::out_of_range(name, format!("{} ms", time / 1000), "Give a positive interval."));
        }
        Ok(time)
    }

    pub fn argument_type(&self, position: usize) -> Oid {
        // SAFETY: the description lasts for the call.
        unsafe { pg_sys::get_fn_expr_argtype((*self.0).flinfo, position as i32) }
    }

    /// The names and types in the call's column definition list, if it has one.
    pub fn listed_columns(&self) -> Option<Vec<(String, super::data_type::Type)>> {
        // SAFETY: the description is cast by its tag, and its descriptor lasts for the call.
        unsafe {
            let set: &pg_sys::ReturnSetInfo =
                super::list::downcast((*self.0).resultinfo, pg_sys::NodeTag::T_ReturnSetInfo)?;
            let columns = version::attributes(std::ptr::NonNull::new(set.expectedDesc)?.as_ptr()).iter();
            columns
                .map(|it| Some((text::from_server(it.attname.data.as_ptr())?, super::data_type::Type::of_column(it))))
                .collect()
        }
    }

    /// Makes the call return a set of rows. The function itself then returns `()`.
    pub fn rows(&mut self) -> Rows {
        // SAFETY: the server checks that a set may be returned here, and sets up its store.
        unsafe {
            pg_sys::InitMaterializedSRF(self.0, 0);
            let result = &mut *(*self.0).resultinfo.cast::<pg_sys::ReturnSetInfo>();
            // For a column definition list the server has put its own descriptor there, but it frees what is returned.
            if result.setDesc == result.expectedDesc {
                let outer = pg_sys::MemoryContextSwitchTo((*result.econtext).ecxt_per_query_memory);
                result.setDesc = pg_sys::CreateTupleDescCopy(result.expectedDesc);
                pg_sys::MemoryContextSwitchTo(outer);
            }
            Rows { store: result.setResult, descriptor: result.setDesc, buffer: RowBuffer::default() }
        }
    }

    /// The same for a table's rows. The server settled on their columns before the function could lock the table.
    pub fn rows_of_table(&mut self, table: &str) -> crate::error::Result<Rows> {
        let rows = self.rows();
        // SAFETY: `rows` has checked for a set's description. Both descriptors last for the call.
        let is_changed = unsafe {
            let types = |descriptor| version::attributes(descriptor).iter().map(|column| column.atttypid);
            let expected = (*(*self.0).resultinfo.cast::<pg_sys::ReturnSetInfo>()).expectedDesc;
            !expected.is_null() && !types(expected).eq(types(rows.descriptor))
        };
        if is_changed { Err(columns_changed(table)) } else { Ok(rows) }
    }

    fn trigger(&self) -> Option<&pg_sys::TriggerData> {
        // SAFETY: the context is cast by its tag, and lasts for the call.
        unsafe { super::list::downcast((*self.0).context, pg_sys::NodeTag::T_TriggerData) }.map(|trigger| &*trigger)
    }

    pub fn is_by_trigger(&self) -> bool {
        self.trigger().is_some()
    }

    /// The table, if this is the call of a TRUNCATE trigger.
    pub fn truncated(&self) -> Option<Oid> {
        let trigger = self.trigger()?;
        let truncate = trigger.tg_event & pg_sys::TRIGGER_EVENT_OPMASK == pg_sys::TRIGGER_EVENT_TRUNCATE;
        // SAFETY: a trigger's relation is open.
        truncate.then(|| unsafe { (*trigger.tg_relation).rd_id })
    }
}

/// The result of a call, which spills to disk at `work_mem`.
pub struct Rows {
    store: *mut pg_sys::Tuplestorestate,
    descriptor: pg_sys::TupleDesc,
    buffer: RowBuffer,
}

impl Rows {
    /// Adds a row. The SQL in use may be of an older release, which declares only the first of the values.
    pub fn push(&mut self, values: impl IntoIterator<Item = impl AsValue>) {
        let values: Vec<_> = values.into_iter().collect();
        // SAFETY: the descriptor is the store's own.
        unsafe { self.buffer.put(self.store, self.descriptor, values.iter().map(AsValue::as_value)) };
    }
}

pub trait Argument {
    /// The SQL types that `Self` stands for.
    const TYPES: &[Oid];

    /// # Safety
    /// The datum is of one of those types.
    unsafe fn from_datum(datum: Datum) -> Self;
}

impl Argument for Oid {
    const TYPES: &[Oid] = &[pg_sys::OIDOID, pg_sys::REGCLASSOID, pg_sys::REGNAMESPACEOID];

    unsafe fn from_datum(datum: Datum) -> Self {
        Oid::from(datum.value() as u32)
    }
}

impl Argument for i32 {
    const TYPES: &[Oid] = &[pg_sys::INT4OID];

    unsafe fn from_datum(datum: Datum) -> Self {
        datum.value() as i32
    }
}

impl Argument for i64 {
    const TYPES: &[Oid] = &[pg_sys::INT8OID];

    unsafe fn from_datum(datum: Datum) -> Self {
        datum.value() as i64
    }
}

impl Argument for f64 {
    const TYPES: &[Oid] = &[pg_sys::FLOAT8OID];

    unsafe fn from_datum(datum: Datum) -> Self {
        f64::from_bits(datum.value() as u64)
    }
}

impl Argument for String {
    const TYPES: &[Oid] = &[pg_sys::TEXTOID, pg_sys::VARCHAROID];

    unsafe fn from_datum(datum: Datum) -> Self {
        // SAFETY: the datum is a text.
        unsafe { text::from_server(pg_sys::text_to_cstring(datum.cast_mut_ptr())) }.unwrap_or_default()
    }
}

/// A `bytea`.
pub struct Bytes(pub Vec<u8>);

impl Bytes {
    /// `None` for NULL.
    pub fn of(value: Value) -> Option<Bytes> {
        // SAFETY: the type is checked.
        (!value.is_null()).then(|| unsafe { Bytes::from_datum(value.datum_as(pg_sys::BYTEAOID)) })
    }
}

impl Argument for Bytes {
    const TYPES: &[Oid] = &[pg_sys::BYTEAOID];

    unsafe fn from_datum(datum: Datum) -> Self {
        // SAFETY: the datum is a bytea.
        Bytes(unsafe { pgrx::varlena_to_byte_slice(pg_sys::pg_detoast_datum_packed(datum.cast_mut_ptr())) }.to_vec())
    }
}

/// An `interval` in microseconds, with months of 30 days.
pub struct Interval(pub Timestamp);

impl Argument for Interval {
    const TYPES: &[Oid] = &[pg_sys::INTERVALOID];

    unsafe fn from_datum(datum: Datum) -> Self {
        // SAFETY: the datum is an interval.
        let pg_sys::Interval { time, day, month } = unsafe { *datum.cast_mut_ptr() };
        let days = i128::from(month) * 30 + i128::from(day);
        let micros = days * i128::from(86_400 * super::server::SECOND) + i128::from(time);
        Interval(micros.clamp(i64::MIN.into(), i64::MAX.into()) as i64)
    }
}

/// A `timestamptz`.
pub struct Time(pub Timestamp);

/// What a function can return.
pub trait IntoDatum {
    /// In the current memory context, or `None` for NULL. Safe code can do nothing with a datum but hand it back.
    fn into_datum(self) -> Option<Datum>;
}

impl<T: IntoDatum> IntoDatum for Option<T> {
    #[inline]
    fn into_datum(self) -> Option<Datum> {
        self?.into_datum()
    }
}

/// A result of a polymorphic function, with the type that it has in this call.
pub struct Polymorphic(pub Type, pub OwnedValue);

impl IntoDatum for Polymorphic {
    fn into_datum(self) -> Option<Datum> {
        let Polymorphic(kind, value) = &self;
        (!value.get().is_null()).then(|| value.get().copy_as(kind.oid))
    }
}

/// What can be a column of a returned row.
pub trait Returned: IntoDatum + Sized {
    const TYPE: Oid;

    fn into_value(self) -> OwnedValue {
        // SAFETY: the datum is of this type.
        unsafe { OwnedValue::made(Type::by_oid(Self::TYPE), || self.into_datum()) }
    }
}

impl<T: Returned> Returned for Option<T> {
    const TYPE: Oid = T::TYPE;
}

macro_rules! returned {
    ($($type:ty as $oid:ident => |$value:pat_param| $datum:expr;)*) => {$(
        impl IntoDatum for $type {
            #[inline]
            fn into_datum(self) -> Option<Datum> {
                let $value = self;
                Some(Datum::from($datum))
            }
        }

        impl Returned for $type {
            const TYPE: Oid = pg_sys::$oid;
        }
    )*};
}

returned! {
    () as VOIDOID => |()| 0usize;
    bool as BOOLOID => |value| value;
    i32 as INT4OID => |value| value;
    i64 as INT8OID => |value| value;
    f64 as FLOAT8OID => |value| value.to_bits();
    Oid as OIDOID => |value| value;
    Time as TIMESTAMPTZOID => |Time(value)| value;
    Interval as INTERVALOID => |Interval(time)| super::memory::palloc(pg_sys::Interval { time, day: 0, month: 0 });
    &str as TEXTOID => |value| text::to_text(value);
    Bytes as BYTEAOID => |Bytes(bytes)| pgrx::rust_byte_slice_to_bytea(&bytes).into_pg();
}

fn columns_changed(table: &str) -> Error {
    let message = format!("the columns of \"{table}\" were changed while this query was starting");
    Error::new(Code::ERRCODE_T_R_SERIALIZATION_FAILURE, message, "Run it again, or lock the table first.")
}
