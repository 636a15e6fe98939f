//! The SQL that shards are sent, and reading their answers, which may be anything.

use super::fault::Fault;
use super::pool::{Purpose, Reply, Request};
use super::route::{RemoteColumn, Route};
use crate::calls::{Calls, literal};
use crate::pg::libpq::RemoteRow;
use crate::pg::text_form::BaseType;
use crate::settings;
use livesample_core::distributed::Census;
use livesample_core::odd_sketch::OddSketch;
use livesample_core::sample::MAX_CAPACITY;
use livesample_core::weighted::LogKey;
use rustc_hash::FxHashMap;
use std::str::FromStr;

/// The most memory for an answer that the background worker takes in, and for one that a user has asked for.
const MAX_COPY_BYTES: usize = 64 << 20;
pub(super) const MAX_RESULT_BYTES: usize = 1 << 30;
/// More rows than a table can have, and few enough for the counts of a million shards to add up.
pub(super) const MAX_ROWS: u64 = 1 << 43;

/// Always in quotes, as another version may reserve other words.
pub(super) fn name(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

pub(super) fn table(route: &Route) -> String {
    format!("{}.{}", name(&route.remote_schema), name(&route.remote_table))
}

/// Unqualified, because `r.name` would call a function where the shard has no such column.
fn column_list(columns: &[RemoteColumn]) -> String {
    columns.iter().map(|column| name(&column.name)).collect::<Vec<_>>().join(", ")
}

pub fn to_hex(bytes: &[u8]) -> String {
    bytes
        .iter()
        .flat_map(|byte| [byte >> 4, byte & 15])
        .filter_map(|digit| char::from_digit(digit.into(), 16))
        .collect()
}

pub(super) fn from_hex(text: &str) -> Result<Vec<u8>, Fault> {
    let byte = |at| u8::from_str_radix(text.get(at..at + 2)?, 16).ok();
    (0..text.len()).step_by(2).map(byte).collect::<Option<_>>().ok_or(Fault::Malformed)
}

pub(super) fn parse<T: FromStr>(cell: &Option<String>) -> Result<T, Fault> {
    cell.as_ref().and_then(|text| text.parse().ok()).ok_or(Fault::Malformed)
}

pub(super) fn results<const N: usize>(reply: Reply) -> Result<[Vec<RemoteRow>; N], Fault> {
    reply.results.try_into().map_err(|_| Fault::Malformed)
}

/// Has values printed as postgres_fdw has them, and finds the extension.
pub(super) fn session_setup(purpose: Purpose) -> String {
    let begin = match purpose {
        Purpose::Samples => "",
        Purpose::Scans => "BEGIN ISOLATION LEVEL REPEATABLE READ; SET client_connection_check_interval = 1000; ",
    };
    // The lock may be that of the caller's own postgres_fdw connection, a deadlock that neither server can see. The
    // setting exists only where the library is preloaded.
    let lock_timeout = settings::shard_timeout() / 1000;
    format!(
        "{begin}SET lock_timeout = {lock_timeout}; SET default_transaction_isolation = 'read committed'; \
         SET search_path = pg_catalog; SET timezone = 'GMT'; SET datestyle = ISO; SET intervalstyle = postgres; \
         SET extra_float_digits = 3; \
         SELECT nspname, extversion, 'NO_SHOW_ALL' <> ALL (pg_settings_get_flags('livesample.max_memory')) \
         FROM pg_extension e, pg_namespace n WHERE extname = 'pg_livesample' AND n.oid = extnamespace"
    )
}

pub(super) fn read_session_setup(reply: Reply) -> Result<Calls, Fault> {
    let [rows] = results(reply)?;
    match rows.first().map(Vec::as_slice) {
        None => Err(Fault::NoExtension),
        Some([Some(schema), Some(version), preloaded]) if preloaded.as_deref() == Some("t") => {
            Ok(Calls { schema: name(schema), version: version.clone() })
        }
        Some([Some(_), Some(_), _]) => Err(Fault::NotPreloaded),
        Some(_) => Err(Fault::Malformed),
    }
}

/// A column's type on the shard.
#[derive(Clone, Copy)]
pub struct RemoteType {
    pub base: BaseType,
    /// Whether its collation, if it has one, is deterministic.
    pub deterministic: bool,
}

/// By the shard's names for the columns.
pub type RemoteTypes = FxHashMap<String, RemoteType>;

/// Reads the catalogs alone, so that it works whichever release the shard runs.
pub(super) fn types_statement(table: &str) -> String {
    format!(
        "WITH RECURSIVE c(name, type, modifier, coll) AS (\
         SELECT attname, atttypid, atttypmod, attcollation FROM pg_attribute WHERE attrelid = {}::regclass AND attnum > 0 \
         UNION ALL SELECT name, typbasetype, typtypmod, coll FROM c JOIN pg_type t ON t.oid = type AND typtype = 'd') \
         SELECT name, type, modifier, collisdeterministic IS NOT FALSE \
         FROM c JOIN pg_type t ON t.oid = type AND typtype <> 'd' LEFT JOIN pg_collation l ON l.oid = coll",
        literal(table)
    )
}

pub(super) fn read_types(rows: &[RemoteRow]) -> Result<RemoteTypes, Fault> {
    let read = |row: &RemoteRow| {
        let [Some(name), oid, modifier, deterministic] = &row[..] else { return Err(Fault::Malformed) };
        let base = BaseType { oid: parse::<u32>(oid)?.into(), modifier: parse(modifier)? };
        Ok((name.clone(), RemoteType { base, deterministic: parse::<char>(deterministic)? == 't' }))
    };
    rows.iter().map(read).collect()
}

fn poll_statement(calls: &Calls, table: &str, known: Option<i64>) -> String {
    let known = known.map_or("NULL".into(), |version| format!("'{version}'"));
    format!("SELECT * FROM {}", calls.exact("livesample_poll", &format!("{}::regclass, {known}::int8", literal(table))))
}

/// Asks for the census, and for the sketch of the sample unless that is still at this version.
pub(super) fn poll(route: &Route, known: Option<i64>) -> Request {
    let table = table(route);
    Request { sql: Box::new(move |calls| poll_statement(calls, &table, known)), max_bytes: MAX_COPY_BYTES }
}

pub(super) fn read_poll(reply: Reply) -> Result<(Census, Option<OddSketch>), Fault> {
    let [rows] = results(reply)?;
    read_census(&rows)
}

fn read_census(rows: &[RemoteRow]) -> Result<(Census, Option<OddSketch>), Fault> {
    let [row] = rows else { return Err(Fault::Malformed) };
    let [rows, exact, pages, sampled, version, sketched, sketch, ..] = &row[..] else { return Err(Fault::Malformed) };
    let census = Census {
        rows: parse(rows)?,
        exact: parse::<char>(exact)? == 't',
        pages: parse(pages)?,
        sampled: parse(sampled)?,
        version: parse(version)?,
        sketched: parse(sketched)?,
    };
    let sketch = sketch.as_ref().map(|hex| OddSketch::import(&from_hex(hex)?).ok_or(Fault::Malformed)).transpose()?;
    let plausible = census.rows <= MAX_ROWS && census.sampled as u64 <= census.rows.min(MAX_CAPACITY as u64);
    if plausible { Ok((census, sketch)) } else { Err(Fault::Malformed) }
}

fn rows_statement(calls: &Calls, table: &str, columns: &str, count: usize) -> String {
    format!("SELECT {columns} FROM {} ORDER BY random() LIMIT {count}", calls.rows(table))
}

/// Asks for these columns of so many random rows of the shard's sample.
pub(super) fn rows(route: &Route, columns: &[RemoteColumn], count: usize) -> Request {
    let table = table(route);
    let columns = column_list(columns);
    Request { sql: Box::new(move |calls| rows_statement(calls, &table, &columns, count)), max_bytes: MAX_RESULT_BYTES }
}

pub(super) fn read_rows(reply: Reply, columns: &[RemoteColumn], count: usize) -> Result<Vec<RemoteRow>, Fault> {
    let [rows] = results(reply)?;
    checked(rows, columns.len(), count)
}

fn checked(rows: Vec<RemoteRow>, width: usize, count: usize) -> Result<Vec<RemoteRow>, Fault> {
    if rows.len() <= count && rows.iter().all(|row| row.len() == width) { Ok(rows) } else { Err(Fault::Malformed) }
}

/// The distinct-count sketch of one column.
pub struct RemoteSketch {
    pub column: String,
    /// How its values were hashed.
    pub method: i64,
    pub bytes: Vec<u8>,
}

/// All that a copy is made of.
pub struct FetchedSample {
    pub census: Census,
    pub sketch: OddSketch,
    pub sketches: Vec<RemoteSketch>,
    pub types: RemoteTypes,
    /// Of the route's analyzed columns.
    pub rows: Vec<RemoteRow>,
    pub used_password: bool,
}

/// The sample's sketch comes first, so that a change in between is taken for drift and not missed.
pub(super) fn fetch(route: &Route, count: usize) -> Request {
    let table = table(route);
    let columns = column_list(&route.analyzed());
    let sql = move |calls: &Calls| {
        let sketches =
            format!("SELECT * FROM {}", calls.exact("livesample_sketches", &format!("{}::regclass", literal(&table))));
        let rows = rows_statement(calls, &table, &columns, count);
        [poll_statement(calls, &table, None), sketches, types_statement(&table), rows].join("; ")
    };
    Request { sql: Box::new(sql), max_bytes: MAX_COPY_BYTES }
}

pub(super) fn read_fetch(reply: Reply, route: &Route, count: usize) -> Result<FetchedSample, Fault> {
    let used_password = reply.used_password;
    let [census, sketches, types, rows] = results(reply)?;
    let (census, sketch) = read_census(&census)?;
    let read_sketch = |row: &RemoteRow| match &row[..] {
        [Some(column), method, Some(sketch), ..] => {
            Ok(RemoteSketch { column: column.clone(), method: parse(method)?, bytes: from_hex(sketch)? })
        }
        _ => Err(Fault::Malformed),
    };
    Ok(FetchedSample {
        census,
        sketch: sketch.ok_or(Fault::Malformed)?,
        sketches: sketches.iter().map(read_sketch).collect::<Result<_, _>>()?,
        types: read_types(&types)?,
        rows: checked(rows, route.analyzed().len(), count)?,
        used_password,
    })
}

/// Has the shard draw `k` rows by a column's weights and keep them under the ticket, and asks for their milestones.
pub(super) fn milestones(route: &Route, ticket: i64, weight: &str, k: usize) -> Request {
    let arguments = format!("{}::regclass, '{ticket}'::int8, {}::text, {k}", literal(&table(route)), literal(weight));
    let types = types_statement(&table(route));
    let sql =
        move |calls: &Calls| format!("SELECT rank, key FROM {}; {types}", calls.exact("livesample_bid", &arguments));
    Request { sql: Box::new(sql), max_bytes: MAX_COPY_BYTES }
}

#[derive(Default)]
pub struct Milestones {
    /// Each with its rank.
    pub keys: Vec<(usize, LogKey)>,
    pub types: RemoteTypes,
}

pub(super) fn read_milestones(reply: Reply) -> Result<Milestones, Fault> {
    let [rows, types] = results(reply)?;
    let rows = checked(rows, 2, usize::BITS as usize)?;
    let keys = rows.iter().map(|row| Ok((parse(&row[0])?, parse(&row[1])?))).collect::<Result<_, Fault>>()?;
    Ok(Milestones { keys, types: read_types(&types)? })
}

pub(super) fn keys(route: &Route, ticket: i64, bound: LogKey) -> Request {
    let arguments = format!("{}::regclass, '{ticket}'::int8, '{bound}'::float8", literal(&table(route)));
    let sql = move |calls: &Calls| format!("SELECT key FROM {}", calls.exact("livesample_keys", &arguments));
    Request { sql: Box::new(sql), max_bytes: MAX_RESULT_BYTES }
}

pub(super) fn read_keys(reply: Reply, k: usize) -> Result<Vec<LogKey>, Fault> {
    let [rows] = results(reply)?;
    checked(rows, 1, k)?.iter().map(|row| parse(&row[0])).collect()
}

pub(super) fn winners(route: &Route, ticket: i64, count: usize) -> Request {
    let columns = column_list(&route.columns);
    let table = table(route);
    let sql = move |calls: &Calls| format!("SELECT {columns} FROM {}", calls.winners(&table, ticket, count));
    Request { sql: Box::new(sql), max_bytes: MAX_RESULT_BYTES }
}
