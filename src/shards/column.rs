//! Asking shards about all the values of one column, in two rounds: how many they have, and then a summary of a size that
//! follows from the total. Both are queries of the user mapping's role, under one snapshot.

use super::Route;
use super::fault::Fault;
use super::messages::{self, MAX_RESULT_BYTES, MAX_ROWS, parse, results};
use super::pool::{Pool, Purpose, Reply, Request};
use crate::calls::Calls;
use crate::error::Result;
use crate::pg::data_type::Type;
use crate::pg::libpq::RemoteRow;
use crate::pg::text_form::{self, BaseType};
use crate::pg::{Readable, acl};
use livesample_core::Random;
use livesample_core::quantiles::Summary;
use rand::Rng;

/// The query for the number of values that are not NULL.
pub fn count_query(table: &str, column: &str) -> String {
    format!("SELECT pg_catalog.count({column}) FROM {table}")
}

/// The query for each value and its count `x`, with the chance `x / threshold`.
pub fn reports_query(table: &str, column: &str, threshold: u64) -> String {
    let count = format!("pg_catalog.count({column})");
    let bar = format!("{threshold} OPERATOR(pg_catalog.*) pg_catalog.random()");
    format!("SELECT {column}, {count} FROM {table} GROUP BY 1 HAVING {count} OPERATOR(pg_catalog.>) ({bar})")
}

struct Shard {
    route: Route,
    /// An expression for the shard.
    column: String,
    values: u64,
}

impl AsRef<Route> for Shard {
    fn as_ref(&self) -> &Route {
        &self.route
    }
}

/// The shards that have any value.
pub struct ShardedColumn {
    pool: Pool<usize>,
    shards: Vec<Shard>,
}

impl ShardedColumn {
    /// The first round. `None` if a shard would sort or group the values otherwise than this server does with `kind`.
    pub fn count(members: &[Readable], name: &str, kind: Type) -> Result<Option<ShardedColumn>> {
        let local = BaseType::of(kind);
        let mut pool = Pool::new(Purpose::Scans);
        let mut shards = Vec::new();
        let mut remote_names = Vec::new();
        for member in members {
            let route = Route::of(member, acl::user())?;
            let number = member.column_named(name);
            let Some(remote) = route.columns.iter().find(|it| Some(it.attribute.number) == number) else {
                return Ok(None);
            };
            // The shard's type may be any whose text is a label.
            let cast = if local.is_enum() { "::text COLLATE \"C\"" } else { "" };
            let column = format!("{}{cast}", messages::name(&remote.name));
            let table = messages::table(&route);
            let sql = format!("{}; {}", messages::types_statement(&table), count_query(&table, &column));
            pool.send(&route.login, shards.len(), request(move |_| sql.clone()));
            remote_names.push(remote.name.clone());
            shards.push(Shard { route, column, values: 0 });
        }
        let counts = pool.answers(&shards, |at, reply| {
            let [types, count] = results(reply)?;
            let remote = *messages::read_types(&types)?.get(&remote_names[at]).ok_or(Fault::Malformed)?;
            let is_alike = local.preserves(remote.base) && remote.deterministic && text_form::is_deterministic(kind);
            let count = read_count(only_cell(&count)?)?;
            Ok((is_alike || local.is_enum()).then_some(count))
        })?;
        for (shard, count) in shards.iter_mut().zip(counts) {
            let Some(count) = count else { return Ok(None) };
            shard.values = count;
        }
        shards.retain(|shard| shard.values > 0);
        Ok(Some(ShardedColumn { pool, shards }))
    }

    pub fn shards(&self) -> usize {
        self.shards.len()
    }

    pub fn values(&self) -> u64 {
        self.shards.iter().map(|shard| shard.values).sum()
    }

    /// Each shard's summary, thinned to this level.
    pub fn summaries(&mut self, max_error: f64, level: u32, rng: &mut Random) -> Result<Vec<Summary>> {
        let query = move |calls: &Calls, table: &str, column: &str| {
            let thinned =
                calls.exact("livesample_summary_thin", &format!("{}, {level}", calls.summary(column, max_error)));
            format!("SELECT encode({thinned}, 'hex') FROM {table}")
        };
        self.ask(query, rng, |rows| match only_cell(&rows)? {
            Some(hex) => Summary::from_bytes(&messages::from_hex(hex)?).ok_or(Fault::Malformed),
            None => Ok(Summary::default()),
        })
    }

    /// The text of each value that a shard reports, with its count there.
    pub fn reports(&mut self, threshold: u64, rng: &mut Random) -> Result<Vec<(String, u64)>> {
        let read = |row: &RemoteRow| match &row[..] {
            [Some(value), count] => Ok((value.clone(), read_count(count)?)),
            _ => Err(Fault::Malformed),
        };
        let query = move |_: &Calls, table: &str, column: &str| reports_query(table, column, threshold);
        let reports: Vec<Vec<_>> = self.ask(query, rng, |rows| rows.iter().map(read).collect())?;
        Ok(reports.into_iter().flatten().collect())
    }

    /// The second round. `query` is given the shard's functions, the table and the column. Each shard has its own seed.
    fn ask<A: Default>(
        &mut self,
        query: impl Fn(&Calls, &str, &str) -> String + Copy + 'static,
        rng: &mut Random,
        read: impl Fn(Vec<RemoteRow>) -> Result<A, Fault>,
    ) -> Result<Vec<A>> {
        for (at, shard) in self.shards.iter().enumerate() {
            let seed: f64 = rng.random();
            let table = messages::table(&shard.route);
            let column = shard.column.clone();
            let sql = move |calls: &Calls| format!("SELECT setseed({seed}); {}", query(calls, &table, &column));
            self.pool.send(&shard.route.login, at, request(sql));
        }
        self.pool.answers(&self.shards, |_, reply: Reply| results(reply).and_then(|[_, rows]| read(rows)))
    }
}

fn request(sql: impl Fn(&Calls) -> String + 'static) -> Request {
    Request { sql: Box::new(sql), max_bytes: MAX_RESULT_BYTES }
}

fn only_cell(rows: &[RemoteRow]) -> Result<&Option<String>, Fault> {
    match rows {
        [row] if row.len() == 1 => Ok(&row[0]),
        _ => Err(Fault::Malformed),
    }
}

fn read_count(cell: &Option<String>) -> Result<u64, Fault> {
    Some(parse(cell)?).filter(|&count| count <= MAX_ROWS).ok_or(Fault::Malformed)
}
