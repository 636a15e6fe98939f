//! `sample_explain`.

use crate::error::Result;
use crate::pg::call::{Call, Returned};
use crate::pg::planner::Grouping;
use crate::pg::planner::explain::Query;
use crate::planner::report::{self, Kind};
use crate::shared;

pub fn explain(call: &mut Call) -> Result<()> {
    shared::require()?;
    let mut result = call.rows();
    let Some(query) = call.argument::<String>(0) else { return Ok(()) };
    for line in report::explain(&Query::parse(&query)?) {
        let kind = match line.kind() {
            Kind::Scan => "scan",
            Kind::Join => "join",
            Kind::Grouping(Grouping::GroupBy) => "group by",
            Kind::Grouping(Grouping::Distinct) => "distinct",
        };
        let (hits, examined) = line.evidence.counts.map(|counts| (counts.hits as i64, counts.examined as i64)).unzip();
        result.push([
            line.relations.as_str().into_value(),
            line.stock_rows.into_value(),
            line.rows.into_value(),
            line.evidence.to_string().as_str().into_value(),
            hits.into_value(),
            examined.into_value(),
            kind.into_value(),
        ]);
    }
    Ok(())
}
