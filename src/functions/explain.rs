//! `sample_explain` and `sample_compare`.

use crate::error::Result;
use crate::maintain::PrivateSamples;
use crate::pg::array::Texts;
use crate::pg::call::{Call, Returned};
use crate::pg::parallel;
use crate::pg::planner::explain::Query;
use crate::pg::planner::measure::Measurement;
use crate::planner::{self, report};
use crate::{settings, shared};
use std::time::Duration;

/// The first plan to run fills the caches for the other, so each gets a second turn.
const ROUNDS: usize = 2;

/// The query is the first argument, and the values of its parameters are the one at this position.
fn query(call: &Call, position: usize) -> Result<Option<Query>> {
    let values = call.argument(position).map_or(Vec::new(), |Texts(values)| values);
    call.argument::<String>(0).map(|query| Query::parse(&query, &values)).transpose()
}

/// Where the library is not preloaded, each table of the query gets a sample for the call.
fn private_samples(query: &Query) -> Result<PrivateSamples> {
    if shared::attached().is_some() {
        return Ok(PrivateSamples::default());
    }
    planner::install_privately();
    Ok(PrivateSamples::draw(query.plan()?.into_iter()))
}

pub fn explain(call: &mut Call) -> Result<()> {
    let mut result = call.rows();
    let Some(query) = query(call, 1)? else { return Ok(()) };
    let _samples = private_samples(&query)?;
    for line in report::explain(&query)? {
        let evidence = line.evidence.unwrap_or(line.reason.into());
        let (hits, examined) = evidence.counts.map(|counts| (counts.hits as i64, counts.examined as i64)).unzip();
        result.push([
            line.relations.as_str().into_value(),
            line.stock_rows.into_value(),
            line.rows.into_value(),
            evidence.to_string().as_str().into_value(),
            hits.into_value(),
            examined.into_value(),
            line.kind.name().into_value(),
        ]);
    }
    Ok(())
}

pub fn compare(call: &mut Call) -> Result<()> {
    parallel::forbid("run sample_compare()")?;
    let mut result = call.rows();
    let time_limit = call.duration(2, "time_limit")?;
    let Some(query) = query(call, 1)? else { return Ok(()) };
    let _samples = private_samples(&query)?;
    let mut best: [(bool, Option<Measurement>); 2] = [(false, None), (true, None)];
    for _ in 0..ROUNDS {
        for (has_samples, best) in &mut best {
            if best.as_ref().is_none_or(|best| best.execution.is_some()) {
                let measure =
                    || query.measure(settings::PLANNER_NAME, if *has_samples { c"on" } else { c"off" }, time_limit);
                let new = if *has_samples { report::with_report(measure).0 } else { measure() }?;
                *best = best.take().into_iter().chain([new]).min_by_key(total_time);
            }
        }
    }
    let milliseconds = |time: Duration| time.as_secs_f64() * 1000.0;
    for (has_samples, best) in best {
        let Measurement { planning, plan, execution } = best.unwrap_or_default();
        let execution = execution.as_ref();
        result.push([
            has_samples.into_value(),
            execution.is_none().into_value(),
            planning.map(milliseconds).into_value(),
            execution.map(|it| milliseconds(it.time)).into_value(),
            execution.map(|it| it.rows as i64).into_value(),
            execution.map(|it| it.buffers).into_value(),
            execution.map(|it| it.worst_error).into_value(),
            plan.as_deref().into_value(),
        ]);
    }
    Ok(())
}

fn total_time(measurement: &Measurement) -> Duration {
    let times = measurement.planning.zip(measurement.execution.as_ref());
    times.map_or(Duration::MAX, |(planning, execution)| planning + execution.time)
}
