//! Arrays of any type.

use super::Value;
use super::call::{Argument, Call, IntoDatum};
use super::data_type::{Layout, Type};
use pgrx::pg_sys::{self, Datum, Oid};
use std::ptr::null_mut;

/// An array that is not TOASTed, and lasts as long as the memory context that it was made in.
pub struct Array(pub(super) *mut pg_sys::ArrayType);

impl Array {
    /// The values are copied.
    pub fn of<'a>(element: &Type, values: impl IntoIterator<Item = Value<'a>>) -> Array {
        let (mut datums, mut nulls): (Vec<Datum>, Vec<bool>) =
            values.into_iter().map(|value| (value.datum_as(element.oid), value.is_null())).unzip();
        let mut count = datums.len() as i32;
        let mut length = 0;
        let mut by_value = false;
        let mut alignment = 0;
        let datums = datums.as_mut_ptr();
        let nulls = nulls.as_mut_ptr();
        let oid = element.oid;
        // SAFETY: there are `count` values and flags, in one dimension.
        Array(unsafe {
            pg_sys::get_typlenbyvalalign(oid, &mut length, &mut by_value, &mut alignment);
            pg_sys::construct_md_array(datums, nulls, 1, &mut count, &mut 1, oid, length.into(), by_value, alignment)
        })
    }

    pub fn element(&self) -> Type {
        // SAFETY: the array is whole.
        Type::by_oid(unsafe { (*self.0).elemtype })
    }

    /// The elements of all dimensions.
    pub fn values(&self) -> Vec<Value<'_>> {
        // SAFETY: they are only lent out for as long as the array.
        unsafe { self.values_for() }
    }

    /// # Safety
    /// The array's memory lasts for `'a`.
    pub(super) unsafe fn values_for<'a>(&self) -> Vec<Value<'a>> {
        let mut length = 0;
        let mut by_value = false;
        let mut alignment = 0;
        let mut datums = null_mut();
        let mut nulls = null_mut();
        let mut count = 0;
        // SAFETY: the array is taken apart by its own type, into `count` values and flags.
        unsafe {
            let oid = (*self.0).elemtype;
            pg_sys::get_typlenbyvalalign(oid, &mut length, &mut by_value, &mut alignment);
            let layout = Layout { oid, length, by_value };
            let length = length.into();
            pg_sys::deconstruct_array(self.0, oid, length, by_value, alignment, &mut datums, &mut nulls, &mut count);
            (0..count as usize).map(|at| Value::new(layout, *datums.add(at), *nulls.add(at))).collect()
        }
    }
}

/// A `name[]`.
impl Argument for Vec<Option<String>> {
    const TYPES: &[Oid] = &[pg_sys::NAMEARRAYOID];

    unsafe fn from_datum(datum: Datum) -> Self {
        // SAFETY: the datum is an array of names, each of which ends in a NUL.
        unsafe {
            let name = |name: Value| {
                (!name.is_null()).then(|| super::text::from_server(name.datum_as(pg_sys::NAMEOID).cast_mut_ptr()))?
            };
            Array::from_datum(datum).values().into_iter().map(name).collect()
        }
    }
}

/// A `text[]`.
pub struct Texts(pub Vec<Option<String>>);

impl Argument for Texts {
    const TYPES: &[Oid] = &[pg_sys::TEXTARRAYOID];

    unsafe fn from_datum(datum: Datum) -> Self {
        // SAFETY: the datum is an array of texts.
        unsafe {
            let text = |text: Value| (!text.is_null()).then(|| String::from_datum(text.datum_as(pg_sys::TEXTOID)));
            Texts(Array::from_datum(datum).values().into_iter().map(text).collect())
        }
    }
}

impl Argument for Array {
    const TYPES: &[Oid] = &[pg_sys::ANYARRAYOID];

    unsafe fn from_datum(datum: Datum) -> Self {
        // SAFETY: the datum is an array.
        Array(unsafe { pg_sys::pg_detoast_datum(datum.cast_mut_ptr()) }.cast())
    }
}

impl IntoDatum for Array {
    fn into_datum(self) -> Option<Datum> {
        Some(self.0.into())
    }
}

impl Call<'_> {
    /// The elements of a `float8[]` argument, without a copy. `None` if it is NULL or holds one.
    #[inline]
    pub fn floats(&self, position: usize) -> Option<&[f64]> {
        let value = self.value(position);
        if value.is_null() {
            return None;
        }

        // SAFETY: it is such an array, whose elements are aligned, and a detoasted copy lasts for the call.
        unsafe {
            let array = pg_sys::pg_detoast_datum(value.datum_as(pg_sys::FLOAT8ARRAYOID).cast_mut_ptr())
                .cast::<pg_sys::ArrayType>();
            if (*array).dataoffset != 0 && pg_sys::array_contains_nulls(array) {
                return None;
            }
            // ARR_DATA_OFFSET: each dimension has a length and a lower bound.
            let start = match (*array).dataoffset {
                0 => size_of::<pg_sys::ArrayType>() + (*array).ndim as usize * size_of::<[i32; 2]>(),
                offset => offset as usize,
            };
            let count = (pgrx::varsize(array.cast()) - start) / size_of::<f64>();
            Some(std::slice::from_raw_parts(array.byte_add(start).cast(), count))
        }
    }
}
