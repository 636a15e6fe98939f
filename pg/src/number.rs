//! Numbers, intervals and arrays of them, to and from `f64`.

use super::array::Array;
use super::call::Argument;
use super::data_type::Type;
use super::{Oid, OwnedValue, Value, memory, server};
use pgrx::pg_sys::{self, Datum};

/// A type whose values are one number each. An interval's is its seconds, with months of 30 days.
#[derive(Clone, Copy, PartialEq)]
pub enum Scalar {
    Int2,
    Int4,
    Int8,
    Float4,
    Float8,
    Numeric,
    Interval,
}

/// The seconds of a day, and the days of a month.
const DAY: f64 = 86_400.0;
const MONTH: f64 = 30.0;

const SCALARS: [(Scalar, Oid); 7] = [
    (Scalar::Int2, pg_sys::INT2OID),
    (Scalar::Int4, pg_sys::INT4OID),
    (Scalar::Int8, pg_sys::INT8OID),
    (Scalar::Float4, pg_sys::FLOAT4OID),
    (Scalar::Float8, pg_sys::FLOAT8OID),
    (Scalar::Numeric, pg_sys::NUMERICOID),
    (Scalar::Interval, pg_sys::INTERVALOID),
];

impl Scalar {
    pub fn of(kind: Type) -> Option<Scalar> {
        // SAFETY: a catalog look-up by value.
        let base = unsafe { pg_sys::getBaseType(kind.oid) };
        SCALARS.iter().find(|(_, oid)| *oid == base).map(|(scalar, _)| *scalar)
    }

    pub fn kind(self) -> Type {
        Type::by_oid(SCALARS[self as usize].1)
    }

    #[inline]
    pub fn read(self, value: Value) -> Option<f64> {
        let word = value.word()?;
        Some(match self {
            Scalar::Int2 => f64::from(word as i16),
            Scalar::Int4 => f64::from(word as i32),
            Scalar::Int8 => word as i64 as f64,
            Scalar::Float4 => f64::from(f32::from_bits(word as u32)),
            Scalar::Float8 => f64::from_bits(word),
            // SAFETY: the value is of this type.
            Scalar::Numeric => unsafe { read_numeric(value.datum_as(pg_sys::NUMERICOID)) },
            Scalar::Interval => match interval(value) {
                // That is how 17 stores the infinite ones.
                pg_sys::Interval { month: i32::MAX, day: i32::MAX, time: i64::MAX } => f64::INFINITY,
                pg_sys::Interval { month: i32::MIN, day: i32::MIN, time: i64::MIN } => f64::NEG_INFINITY,
                pg_sys::Interval { month, day, time } => {
                    (f64::from(month) * MONTH + f64::from(day)) * DAY + time as f64 / server::SECOND as f64
                }
            },
        })
    }

    /// Whether the value has months, whose length [`Scalar::read`] only guesses.
    #[inline]
    pub fn has_months(self, value: Value) -> bool {
        self == Scalar::Interval && !value.is_null() && interval(value).month != 0
    }

    /// The nearest value of this type.
    pub fn write(self, number: Option<f64>) -> OwnedValue {
        let Some(number) = number else { return OwnedValue::NULL };
        let datum = || match self {
            Scalar::Int2 => Datum::from(number.round() as i16),
            Scalar::Int4 => Datum::from(number.round() as i32),
            Scalar::Int8 => Datum::from(number.round() as i64),
            Scalar::Float4 => Datum::from((number as f32).to_bits()),
            Scalar::Float8 => Datum::from(number.to_bits()),
            // SAFETY: the function takes a `float8`.
            Scalar::Numeric => unsafe { cast(pg_sys::float8_numeric, number.to_bits().into()) },
            Scalar::Interval => {
                let days = (number / DAY).trunc();
                let month = if days.abs() > f64::from(i32::MAX) { (days / MONTH).trunc() } else { 0.0 };
                let time = ((number - days * DAY) * server::SECOND as f64).round() as i64;
                memory::palloc(pg_sys::Interval { time, day: (days - month * MONTH) as i32, month: month as i32 })
                    .into()
            }
        };
        // SAFETY: the datum is of this type.
        unsafe { OwnedValue::made(self.kind(), || Some(datum())) }
    }
}

/// The value is not NULL.
fn interval(value: Value) -> pg_sys::Interval {
    // SAFETY: the value is checked for being of this type.
    unsafe { *value.datum_as(pg_sys::INTERVALOID).cast_mut_ptr() }
}

/// # Safety
/// The function takes one argument of the datum's type, and never returns NULL.
unsafe fn cast(function: unsafe fn(pg_sys::FunctionCallInfo) -> Datum, datum: Datum) -> Datum {
    // SAFETY: as the caller promises.
    unsafe { pgrx::direct_function_call_as_datum(function, &[Some(datum)]) }.unwrap_or(Datum::null())
}

/// # Safety
/// The datum is a `numeric`.
unsafe fn read_numeric(datum: Datum) -> f64 {
    let stored = datum.cast_mut_ptr::<pg_sys::varlena>();
    // SAFETY: a value that is neither compressed nor out of line has its bytes after its header.
    unsafe {
        let is_plain = !pgrx::varatt_is_1b_e(stored) && !pgrx::varatt_is_4b_c(stored);
        let quickly = if is_plain { short_numeric(pgrx::varlena_to_byte_slice(stored)) } else { None };
        quickly.unwrap_or_else(|| {
            memory::scratch(|| f64::from_bits(cast(pg_sys::numeric_float8_no_overflow, datum).value() as u64))
        })
    }
}

/// The server's cast prints a `numeric` and parses that, which takes longer than scanning its row. This reads the short
/// form that is stored on disk (`NumericShort` in numeric.c), where one exact operation gives the same result.
fn short_numeric(bytes: &[u8]) -> Option<f64> {
    const POWERS: [f64; 6] = [1.0, 1e4, 1e8, 1e12, 1e16, 1e20];
    let ([header, digits @ ..], _) = bytes.as_chunks::<2>() else { return None };
    let header = u16::from_ne_bytes(*header);
    if header & 0xc000 != 0x8000 || digits.len() > 4 {
        return None;
    }
    let whole = digits.iter().fold(0, |whole, digit| whole * 10_000 + u64::from(u16::from_ne_bytes(*digit)));
    if whole >= 1 << f64::MANTISSA_DIGITS {
        return None;
    }
    let weight = i32::from(header & 0x3f) - i32::from(header & 0x40);
    let exponent = weight + 1 - digits.len() as i32;
    let power = POWERS.get(exponent.unsigned_abs() as usize)?;
    let size = if exponent < 0 { whole as f64 / power } else { whole as f64 * power };
    Some(if header & 0x2000 == 0 { size } else { -size })
}

/// A [`Scalar`] type, or an array of one.
#[derive(Clone, Copy)]
pub struct Numbers {
    pub scalar: Scalar,
    pub is_array: bool,
}

impl Numbers {
    pub fn of(kind: Type) -> Option<Numbers> {
        // SAFETY: a catalog look-up by value.
        let element = unsafe { pg_sys::get_element_type(kind.oid) };
        let is_array = element != Oid::INVALID;
        Some(Numbers { scalar: Scalar::of(if is_array { Type::by_oid(element) } else { kind })?, is_array })
    }

    pub fn kind(self) -> Type {
        let scalar = self.scalar.kind();
        // SAFETY: a catalog look-up by value. Each of the types has an array type.
        if self.is_array { Type::by_oid(unsafe { pg_sys::get_array_type(scalar.oid) }) } else { scalar }
    }

    /// A NULL array counts as one NULL.
    pub fn read(self, value: Value) -> Vec<Option<f64>> {
        if !self.is_array || value.is_null() {
            return vec![self.scalar.read(value)];
        }
        let read = |array: Array| array.values().into_iter().map(|it| self.scalar.read(it)).collect();
        // SAFETY: the value is an array, of which only numbers are kept.
        unsafe { memory::scratch(|| read(Array::from_datum(value.datum_as(pg_sys::ANYARRAYOID)))) }
    }

    /// The reverse of [`Numbers::read`]. An array of nothing but NULLs is NULL.
    pub fn write(self, mut numbers: impl Iterator<Item = Option<f64>>) -> OwnedValue {
        if !self.is_array {
            return self.scalar.write(numbers.next().flatten());
        }
        let values: Vec<OwnedValue> = numbers.map(|number| self.scalar.write(number)).collect();
        let array = || Array::of(&self.scalar.kind(), values.iter().map(OwnedValue::get)).0.into();
        // SAFETY: the array is of this type.
        unsafe { OwnedValue::made(self.kind(), || values.iter().any(|value| !value.get().is_null()).then(array)) }
    }
}
