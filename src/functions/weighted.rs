//! `sample_weighted_rows`, and the steps of the aggregate `sample_weighted`.

use super::access;
use crate::error::{self, Code, Error, Result};
use crate::pg::aggregate::{Kept, Serialized, State};
use crate::pg::array::Array;
use crate::pg::call::Call;
use crate::pg::data_type::Type;
use crate::pg::relation::Attno;
use crate::pg::{Relation, Value, entry, server};
use crate::read::family;
use crate::{registration, shards};
use livesample_core::random;
use livesample_core::tuning::sampling::MAX_RESERVOIR_ITEMS;
use livesample_core::weighted::{LogKey, WeightedReservoir};

/// The arguments `weight` and `k`, from this position on.
pub fn column_and_size(call: &Call, position: usize, relation: &Relation) -> Result<(Attno, usize)> {
    let name: String = call.argument(position).ok_or_else(|| Error::null_argument("weight"))?;
    let column = relation.column_named(&name).ok_or_else(|| error::no_such_column(relation, &name))?;
    Ok((column, call.count(position + 1, "k")?))
}

pub fn rows(call: &mut Call) -> Result<()> {
    let root = access::table_of_row_type(call)?;
    registration::check_supported_or_shard(&root)?;
    let members = family::readable(&root)?;
    let (weight, size) = column_and_size(call, 1, &root)?;
    if !family::has_supplied_rows(&root, members.iter().map(|member| &**member))
        && let Some(rows) = shards::weighted::by_selection(&root, &members, weight, size)?
    {
        return super::query::push_rows(call, &root, &members, rows);
    }
    let mut result = call.rows_of_table(&root.name())?;
    shards::weighted::by_query(&root, weight, size)?.draw(|row| result.push(row.iter().copied()));
    Ok(())
}

pub struct Weighted {
    kind: Type,
    reservoir: WeightedReservoir<Kept>,
    /// How many items the group has been charged for.
    charged: usize,
}

type GroupState = Option<State<Weighted>>;

impl Weighted {
    fn start(kind: Type, size: usize) -> State<Weighted> {
        let reservoir = WeightedReservoir::new(size, random::seeded(server::session_seed()));
        State::new(Weighted { kind, reservoir, charged: 0 })
    }

    /// Keeps the group's memory in step with the reservoir, which grows by doubling.
    #[inline]
    fn charge(&mut self, call: &Call) -> Result<()> {
        let count = self.reservoir.count();
        if count > MAX_RESERVOIR_ITEMS {
            return Err(error::reservoir_too_large());
        } else if count > self.charged {
            let wanted = count.next_power_of_two();
            call.charge_group((wanted - self.charged) * WeightedReservoir::<Kept>::ITEM_BYTES);
            self.charged = wanted;
        }
        Ok(())
    }

    fn check_size(&self, size: usize) -> Result<()> {
        let hint = "Give the same k for every row of a group.";
        let varies = || Error::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, "k varies between rows", hint);
        if size == self.reservoir.capacity() { Ok(()) } else { Err(varies()) }
    }

    fn contents(&self) -> (Vec<LogKey>, Array) {
        let (keys, values): (Vec<LogKey>, Vec<Value>) =
            self.reservoir.drawn(entry::check_for_interrupts).into_iter().map(|(key, kept)| (key, kept.get())).unzip();
        (keys, Array::of(&self.kind, values))
    }
}

pub fn add(call: &mut Call) -> Result<GroupState> {
    let group = call.argument(0);
    let size = call.count(3, "k")?;
    let Some(weight) = call.argument::<f64>(2).filter(|&weight| weight != 0.0) else { return Ok(group) };
    if !(weight > 0.0 && weight.is_finite()) {
        return Err(error::bad_weight(weight));
    }
    let mut group =
        group.unwrap_or_else(|| call.in_group_memory(|| Weighted::start(Type::by_oid(call.argument_type(1)), size)));
    group.get().check_size(size)?;
    let reservoir = &mut group.get().reservoir;
    let value = || call.in_group_memory(|| Kept::new(call.value(1)));
    if let Some(displaced) = reservoir.offer(weight, value) {
        displaced.free();
    }
    group.get().charge(call)?;
    Ok(Some(group))
}

pub fn combine(call: &mut Call) -> Result<GroupState> {
    let (group, other): (GroupState, GroupState) = (call.argument(0), call.argument(1));
    let Some(mut other) = other else { return Ok(group) };
    let Weighted { kind, reservoir, .. } = other.get();
    call.in_group_memory(|| {
        let mut group = group.unwrap_or_else(|| Weighted::start(*kind, reservoir.capacity()));
        group.get().check_size(reservoir.capacity())?;
        for (key, value) in reservoir.drawn(entry::check_for_interrupts) {
            entry::check_for_interrupts();
            if let Some(displaced) = group.get().reservoir.merge(key, || Kept::new(value.get())) {
                displaced.free();
            }
        }
        group.get().charge(call)?;
        Ok(Some(group))
    })
}

pub fn serialize(call: &mut Call) -> Result<Option<Serialized>> {
    Ok(call.argument(0).map(|mut group: State<Weighted>| {
        let (mut numbers, values) = group.get().contents();
        numbers.push(group.get().reservoir.capacity() as f64);
        Serialized { values, numbers }
    }))
}

pub fn deserialize(call: &mut Call) -> Result<GroupState> {
    Ok(call.argument(0).and_then(|Serialized { values, mut numbers }| {
        let kind = values.element();
        let mut group = Weighted::start(kind, numbers.pop()? as usize);
        for (key, value) in numbers.into_iter().zip(values.values()) {
            entry::check_for_interrupts();
            group.get().reservoir.merge(key, || Kept::new(value));
        }
        Some(group)
    }))
}

pub fn finish(call: &mut Call) -> Result<Option<Array>> {
    Ok(call.argument(0).map(|mut group: State<Weighted>| group.get().contents().1))
}
