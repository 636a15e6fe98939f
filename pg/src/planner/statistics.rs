//! Column statistics in the form that the server's estimators read: a row of `pg_statistic`.

use crate::data_type::Type;
use crate::heap::RowCopy;
use crate::relation::Attribute;
use crate::{Lock, Relation, Value};
use pgrx::pg_sys::{self, Datum, Oid};

const SLOTS: usize = pg_sys::STATISTIC_NUM_SLOTS as usize;

/// What a sample says of a column.
pub struct Figures<'a> {
    pub null_fraction: f64,
    pub width: i32,
    /// A count, or if negative a share of the rows.
    pub distinct: f64,
    /// With their shares of the rows, the commonest first.
    pub common: Vec<(Value<'a>, f64)>,
    /// The bounds of equally full buckets of the other values.
    pub histogram: Vec<Value<'a>>,
    pub correlation: Option<f64>,
}

pub struct Statistics(pub(super) RowCopy);

/// The row that ANALYZE wrote.
pub struct Analyzed(RowCopy);

impl Analyzed {
    pub fn of(table: Oid, column: i16, with_members: bool) -> Option<Analyzed> {
        let cache = pg_sys::SysCacheIdentifier::STATRELATTINH as i32;
        // SAFETY: a catalog look-up by value, whose row is released once it has been copied.
        unsafe {
            let row = pg_sys::SearchSysCache3(cache, table.into(), column.into(), with_members.into());
            let copy = RowCopy::of(row.as_ref()?);
            pg_sys::ReleaseSysCache(row);
            Some(Analyzed(copy))
        }
    }

    /// To be read only.
    pub(crate) fn tuple(&self) -> pg_sys::HeapTuple {
        (&raw const self.0.tuple).cast_mut()
    }

    /// As in [`Figures`], or 0 for unknown.
    pub fn distinct(&self) -> f64 {
        // SAFETY: the row is one of pg_statistic.
        unsafe { stadistinct(&self.0) }
    }
}

/// # Safety
/// The row is one of pg_statistic.
unsafe fn stadistinct(row: &RowCopy) -> f64 {
    let tuple = (&raw const row.tuple).cast_mut();
    // SAFETY: as the caller promises.
    unsafe { (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_statistic>(tuple)).stadistinct.into() }
}

/// A slot's kind, operator, collation, numbers and values, in the order of the catalog's columns.
type Slot = [Option<Datum>; 5];

impl Statistics {
    /// Of `analyzed`, it keeps what samples are not asked for, such as an array column's common elements.
    pub fn new(
        table: Oid,
        attribute: &Attribute,
        figures: &Figures,
        analyzed: Option<&Analyzed>,
    ) -> Option<Statistics> {
        // SAFETY: the result is a copy.
        unsafe { crate::memory::scratch(|| Statistics::form(table, attribute, figures, analyzed)) }
    }

    fn form(table: Oid, attribute: &Attribute, figures: &Figures, analyzed: Option<&Analyzed>) -> Option<Statistics> {
        let catalog = Relation::open_briefly(pg_sys::StatisticRelationId, Lock::AccessShare)?;
        let (descriptor, first_slot) = (catalog.data().rd_att, pg_sys::Anum_pg_statistic_stakind1 as usize - 1);
        let float = |number: f64| Datum::from((number as f32).to_bits() as i32);
        // SAFETY: the arrays are built with their elements' own types, and the row with a value for each of the columns.
        unsafe {
            let types = &*pg_sys::lookup_type_cache(
                attribute.kind.oid,
                (pg_sys::TYPECACHE_EQ_OPR | pg_sys::TYPECACHE_LT_OPR) as i32,
            );
            let array = |mut elements: Vec<Datum>, oid, length: i16, by_value, alignment| {
                let count = elements.len() as i32;
                (count > 0).then(|| {
                    pg_sys::construct_array(elements.as_mut_ptr(), count, oid, length.into(), by_value, alignment)
                        .into()
                })
            };
            let slot = |kind: u32, operator: Oid, numbers: Vec<f64>, values: Vec<Value>| -> Option<Slot> {
                let numbers = array(
                    numbers.into_iter().map(float).collect(),
                    pg_sys::FLOAT4OID,
                    4,
                    true,
                    pg_sys::TYPALIGN_INT as _,
                );
                let values = values.iter().map(|value| value.datum_as(types.type_id)).collect();
                let values = array(values, types.type_id, types.typlen, types.typbyval, types.typalign);
                let slot = [
                    Some((kind as i16).into()),
                    Some(operator.into()),
                    Some(attribute.kind.collation.into()),
                    numbers,
                    values,
                ];
                (operator != Oid::INVALID && numbers.or(values).is_some()).then_some(slot)
            };
            let (common, shares) = figures.common.iter().copied().unzip();
            let mut slots: Vec<Slot> = [
                slot(pg_sys::STATISTIC_KIND_MCV, types.eq_opr, shares, common),
                slot(pg_sys::STATISTIC_KIND_HISTOGRAM, types.lt_opr, Vec::new(), figures.histogram.clone()),
                slot(
                    pg_sys::STATISTIC_KIND_CORRELATION,
                    types.lt_opr,
                    figures.correlation.into_iter().collect(),
                    Vec::new(),
                ),
            ]
            .into_iter()
            .flatten()
            .collect();
            for (analyzed, number) in
                analyzed.into_iter().flat_map(|analyzed| (0..SLOTS).map(move |number| (analyzed, number)))
            {
                let slot: Slot = std::array::from_fn(|field| {
                    let (column, mut null) = (first_slot + field * SLOTS + number + 1, false);
                    let datum = pg_sys::heap_getattr(analyzed.tuple(), column as i32, descriptor, &mut null);
                    (!null)
                        .then(|| if field < 3 { datum } else { pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).into() })
                });
                let kind = slot[0].map_or(0, |kind| kind.value() as u32);
                // Where the sample has no order to go by, an old histogram is better than none.
                let unordered = figures.correlation.is_none() && kind > pg_sys::STATISTIC_KIND_MCV;
                slots.extend((kind > pg_sys::STATISTIC_KIND_CORRELATION || unordered).then_some(slot));
            }
            let empty: Slot = [Some(0.into()), Some(0.into()), Some(0.into()), None, None];
            let fixed = [
                table.into(),
                attribute.number.into(),
                false.into(),
                float(figures.null_fraction),
                figures.width.into(),
                float(figures.distinct),
            ];
            let slots = &slots;
            let variable =
                (0..5).flat_map(|field| (0..SLOTS).map(move |number| slots.get(number).unwrap_or(&empty)[field]));
            let columns = fixed.into_iter().map(Some).chain(variable);
            let (mut datums, mut nulls): (Vec<Datum>, Vec<bool>) =
                columns.map(|datum| (datum.unwrap_or(0.into()), datum.is_none())).unzip();
            (datums.len() == (*descriptor).natts as usize).then(|| {
                Statistics(RowCopy::of(&*pg_sys::heap_form_tuple(descriptor, datums.as_mut_ptr(), nulls.as_mut_ptr())))
            })
        }
    }

    /// A row that says nothing but that there are so many distinct values.
    pub fn claiming(distinct: f64) -> Option<Statistics> {
        let figures = Figures {
            null_fraction: 0.0,
            width: 0,
            distinct,
            common: Vec::new(),
            histogram: Vec::new(),
            correlation: None,
        };
        let attribute = Attribute { number: 0, kind: Type::by_oid(pg_sys::INT4OID), analyzed: true };
        Statistics::new(Oid::INVALID, &attribute, &figures, None)
    }

    /// Its n_distinct in a table of so many rows, if that is known.
    pub fn distinct(&self, rows: f64) -> Option<f64> {
        // SAFETY: the row is one of pg_statistic.
        let distinct = unsafe { stadistinct(&self.0) };
        (distinct != 0.0).then_some(if distinct < 0.0 { -distinct * rows } else { distinct })
    }

    pub fn bytes(&self) -> usize {
        self.0.tuple.t_len as usize
    }
}
