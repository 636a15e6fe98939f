//! Numbers and times as integers that sort as they do.

use super::call::{Argument, Interval};
use super::data_type::Type;
use super::number::Scalar;
use super::{OwnedValue, Value, server};
use pgrx::pg_sys::{self, Datum};

const DAY: i64 = 86_400 * server::SECOND;

#[derive(Clone, Copy)]
enum Form {
    Int2,
    Int4,
    Int8,
    /// By way of a `float8`, to which a `numeric` is rounded.
    Float(Scalar),
    /// In microseconds, with months of 30 days, as intervals are compared.
    Interval,
}

/// A type whose values each have such an integer, the same on every server.
#[derive(Clone, Copy)]
pub struct Ordinal {
    pub kind: Type,
    form: Form,
    is_domain: bool,
}

impl Ordinal {
    pub fn of(kind: Type) -> Option<Ordinal> {
        // SAFETY: a catalog look-up by value.
        let base = unsafe { pg_sys::getBaseType(kind.oid) };
        let form = match base {
            pg_sys::INT2OID => Form::Int2,
            pg_sys::INT4OID | pg_sys::DATEOID => Form::Int4,
            pg_sys::INT8OID | pg_sys::TIMEOID | pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID => Form::Int8,
            pg_sys::INTERVALOID => Form::Interval,
            _ => Form::Float(Scalar::of(kind)?),
        };
        Some(Ordinal { kind, form, is_domain: base != kind.oid })
    }

    /// `None` for NULL.
    #[inline]
    pub fn read(self, value: Value) -> Option<i64> {
        let word = value.word()?;
        Some(match self.form {
            Form::Int2 => (word as i16).into(),
            Form::Int4 => (word as i32).into(),
            Form::Int8 => word as i64,
            Form::Float(scalar) => {
                // The server has every NaN above infinity, whatever its sign.
                let number = scalar.read(value)?;
                flip_if_negative(if number.is_nan() { i64::MAX } else { number.to_bits() as i64 })
            }
            // SAFETY: the value is of this type.
            Form::Interval => unsafe { Interval::from_datum(value.datum_as(pg_sys::INTERVALOID)) }.0,
        })
    }

    /// `None` if the type has no value for it. Raises a domain's error if rounding has taken the value out of that.
    pub fn write(self, key: i64) -> Option<OwnedValue> {
        // SAFETY: each datum below is of this type, and is copied at once.
        let copy = |datum: Datum| unsafe { Value::new(self.kind.layout(), datum, false) }.copy();
        let value = match self.form {
            Form::Int2 => copy(i16::try_from(key).ok()?.into()),
            Form::Int4 => copy(i32::try_from(key).ok()?.into()),
            Form::Int8 => copy(key.into()),
            Form::Float(scalar) => scalar.write(Some(f64::from_bits(flip_if_negative(key) as u64))),
            // Longer intervals were all read as one of the two extremes.
            Form::Interval if key == i64::MIN || key == i64::MAX => return None,
            Form::Interval => {
                let interval = pg_sys::Interval { time: key % DAY, day: (key / DAY) as i32, month: 0 };
                copy((&raw const interval).into())
            }
        };
        if self.is_domain {
            let none = std::ptr::null_mut();
            // SAFETY: the value is of the domain's base type. Without a cache, the current memory context is used.
            unsafe {
                pg_sys::domain_check(value.get().datum_as(self.kind.oid), false, self.kind.oid, none, none.cast())
            };
        }
        Some(value)
    }
}

/// Turns a float's sign and magnitude into two's complement, and back.
#[inline]
fn flip_if_negative(bits: i64) -> i64 {
    if bits < 0 { bits ^ i64::MAX } else { bits }
}
