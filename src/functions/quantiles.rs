//! The steps of the aggregates `sample_quantile` and `sample_quantiles`, and of the one that shards run.

use crate::approximate::quantiles::read;
use crate::error::{Code, Error, Result};
use crate::pg::aggregate::{Serialized, State};
use crate::pg::array::Array;
use crate::pg::call::{Bytes, Call, Polymorphic, Returned};
use crate::pg::data_type::Type;
use crate::pg::ordinal::Ordinal;
use crate::pg::{OwnedValue, server};
use livesample_core::quantiles::{Key, PairedSampler, SHARD_ERROR_SHARE, Summary};
use livesample_core::random;
use livesample_core::tuning::summaries::{MAX_RESULTS, MIN_ERROR};

#[inline]
pub fn max_error(call: &Call, position: usize) -> Result<f64> {
    let error = call.argument(position).ok_or_else(|| Error::null_argument("max_error"))?;
    if !(MIN_ERROR..1.0).contains(&error) {
        let hint = format!("Give a fraction of the rows from {MIN_ERROR} to below 1, such as 0.001.");
        return Err(Error::out_of_range("max_error", error, &hint));
    }
    Ok(error)
}

#[inline]
pub fn fractions<'c>(call: &'c Call, position: usize) -> Result<&'c [f64]> {
    checked(unchecked_fractions(call, position)?)
}

#[inline]
fn unchecked_fractions<'c>(call: &'c Call, position: usize) -> Result<&'c [f64]> {
    call.floats(position).ok_or_else(|| Error::null_argument("fractions"))
}

#[inline]
fn checked(fractions: &[f64]) -> Result<&[f64]> {
    check_results("the number of fractions", fractions.len())?;
    match fractions.iter().find(|fraction| !(0.0..=1.0).contains(*fraction)) {
        Some(fraction) => Err(Error::out_of_range("fraction", fraction, "Give a fraction from 0 to 1.")),
        None => Ok(fractions),
    }
}

#[inline]
pub fn check_results(name: &str, count: usize) -> Result<()> {
    if count > MAX_RESULTS {
        return Err(Error::out_of_range(name, count, &format!("Ask for {MAX_RESULTS} at most.")));
    }
    Ok(())
}

pub fn ordinal(kind: Type) -> Result<Ordinal> {
    Ordinal::of(kind).ok_or_else(|| {
        let hint = "Give a number, a date, a time, a timestamp or an interval, or use percentile_disc.";
        Error::new(Code::ERRCODE_DATATYPE_MISMATCH, format!("cannot estimate quantiles of type {}", kind.name()), hint)
    })
}

pub fn value_of(ordinal: Ordinal, key: Key) -> Result<OwnedValue> {
    ordinal.write(key).ok_or_else(|| {
        let message = format!("a quantile is out of range for type {}", ordinal.kind.name());
        let hint = "Give a foreign table's column the shard's type, and leave out intervals of over 292,000 years.";
        Error::new(Code::ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE, message, hint)
    })
}

pub struct Quantiles {
    fractions: Vec<f64>,
    max_error: f64,
    sampler: PairedSampler,
    /// Known once it has been given a row.
    ordinal: Option<Ordinal>,
    /// How many keys the group has been charged for, and how many it has been given.
    charged: usize,
    given: usize,
    /// Where the next row's fractions are compared from.
    compared: usize,
}

type GroupState = Option<State<Quantiles>>;

impl Quantiles {
    fn start(fractions: &[f64], max_error: f64) -> State<Quantiles> {
        let sampler = PairedSampler::new(max_error, random::seeded(server::session_seed()));
        State::new(Quantiles {
            fractions: fractions.into(),
            max_error,
            sampler,
            ordinal: None,
            charged: 0,
            given: 0,
            compared: 0,
        })
    }

    /// The state of the call's group, which has these arguments in each row.
    #[inline]
    fn of_group(call: &Call, fractions: &[f64], max_error: f64) -> Result<State<Quantiles>> {
        let mut group = match call.argument(0) {
            Some(group) => group,
            None => {
                call.charge_group(size_of_val(checked(fractions)?));
                call.in_group_memory(|| Quantiles::start(fractions, max_error))
            }
        };
        if !group.get().has_fractions(fractions) || group.get().max_error != max_error {
            let message = "the fractions or max_error vary between rows";
            let hint = "Give the same for every row of a group.";
            return Err(Error::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, message, hint));
        }
        Ok(group)
    }

    /// Of a long array each row compares the next few, or the time would be that of all rows times all fractions.
    #[inline]
    fn has_fractions(&mut self, fractions: &[f64]) -> bool {
        const AT_ONCE: usize = 16;
        let some = self.compared..(self.compared + AT_ONCE).min(self.fractions.len());
        self.compared = if some.end < self.fractions.len() { some.end } else { 0 };
        fractions.len() == self.fractions.len() && fractions[some.clone()] == self.fractions[some]
    }

    /// Keeps the group's memory in step with the summary, which has just been given so many keys.
    #[inline]
    fn charge(&mut self, call: &Call, keys: usize) {
        self.given += keys;
        if self.given > self.charged {
            self.given = self.sampler.summary().size();
            // As the summary's vectors do, this grows by doubling.
            let wanted = self.given.next_power_of_two();
            if wanted > self.charged {
                call.charge_group((wanted - self.charged) * size_of::<Key>());
                self.charged = wanted;
            }
        }
    }

    /// `None` if the group has no value.
    fn values(&self, ordinal: Ordinal) -> Result<Option<Vec<OwnedValue>>> {
        let quantiles = self.sampler.summary().quantiles(&self.fractions);
        quantiles
            .map(|quantiles| quantiles.iter().map(|quantile| value_of(ordinal, quantile.key)).collect())
            .transpose()
    }
}

fn value_type(call: &Call) -> Result<Ordinal> {
    ordinal(Type::by_oid(call.argument_type(1)))
}

#[inline]
fn add(call: &Call, fractions: &[f64], max_error: f64) -> Result<GroupState> {
    let mut group = Quantiles::of_group(call, fractions, max_error)?;
    let state = group.get();
    let ordinal = match state.ordinal {
        Some(ordinal) => ordinal,
        None => *state.ordinal.insert(value_type(call)?),
    };
    if let Some(key) = ordinal.read(call.value(1)) {
        state.sampler.add(key);
        state.charge(call, 1);
    }
    Ok(Some(group))
}

pub fn add_for_fraction(call: &mut Call) -> Result<GroupState> {
    let fraction = call.argument(2).ok_or_else(|| Error::null_argument("fraction"))?;
    add(call, &[fraction], max_error(call, 3)?)
}

pub fn add_for_fractions(call: &mut Call) -> Result<GroupState> {
    add(call, unchecked_fractions(call, 2)?, max_error(call, 3)?)
}

pub fn add_for_summary(call: &mut Call) -> Result<GroupState> {
    add(call, &[], SHARD_ERROR_SHARE * max_error(call, 2)?)
}

pub fn combine(call: &mut Call) -> Result<GroupState> {
    let other: GroupState = call.argument(1);
    let Some(mut other) = other else { return Ok(call.argument(0)) };
    let Quantiles { fractions, max_error, sampler, .. } = other.get();
    let mut group = Quantiles::of_group(call, fractions, *max_error)?;
    group.get().sampler.merge(sampler.summary());
    group.get().charge(call, sampler.summary().size());
    Ok(Some(group))
}

pub fn serialize(call: &mut Call) -> Result<Option<Serialized>> {
    Ok(call.argument(0).map(|mut group: State<Quantiles>| {
        let Quantiles { fractions, max_error, sampler, .. } = group.get();
        let summary = Bytes(sampler.summary().to_bytes()).into_value();
        let values = Array::of(&Type::by_oid(Bytes::TYPE), [summary.get()]);
        Serialized { values, numbers: [fractions, &[*max_error][..]].concat() }
    }))
}

pub fn deserialize(call: &mut Call) -> Result<GroupState> {
    let Some(Serialized { values, numbers }) = call.argument(0) else { return Ok(None) };
    let summary = values.values().pop().and_then(Bytes::of);
    let Some((summary, (&max_error, fractions))) = summary.zip(numbers.split_last()) else { return Ok(None) };
    let mut group = Quantiles::start(fractions, max_error);
    group.get().sampler.merge(&read(summary)?);
    Ok(Some(group))
}

fn group_values(call: &Call, ordinal: Ordinal) -> Result<Option<Vec<OwnedValue>>> {
    call.argument(0).map_or(Ok(None), |mut group: State<Quantiles>| group.get().values(ordinal))
}

pub fn finish_fraction(call: &mut Call) -> Result<Option<Polymorphic>> {
    let ordinal = value_type(call)?;
    Ok(group_values(call, ordinal)?.and_then(|mut values| Some(Polymorphic(ordinal.kind, values.pop()?))))
}

pub fn finish_fractions(call: &mut Call) -> Result<Option<Array>> {
    let ordinal = value_type(call)?;
    Ok(group_values(call, ordinal)?.map(|values| Array::of(&ordinal.kind, values.iter().map(OwnedValue::get))))
}

pub fn finish_summary(call: &mut Call) -> Result<Option<Bytes>> {
    Ok(call.argument(0).map(|mut group: State<Quantiles>| Bytes(group.get().sampler.summary().to_bytes())))
}

pub fn thin(call: &mut Call) -> Result<Bytes> {
    let mut summary: Summary = read(call.argument(0).ok_or_else(|| Error::null_argument("summary"))?)?;
    summary.thin(call.count(1, "level")? as u32, &mut random::seeded(server::session_seed()));
    Ok(Bytes(summary.to_bytes()))
}
