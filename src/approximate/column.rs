//! Where the values of a table's column are, for summaries that read them all.

use crate::error::{self, Error, Result};
use crate::pg::data_type::Type;
use crate::pg::number::Scalar;
use crate::pg::relation::{Attno, Attribute, Kind};
use crate::pg::tree::Query;
use crate::pg::{Lock, Memory, Permit, Relation, Value, catalog, foreign, text};
use crate::registration::is_shard;
use crate::shards::column::{ShardedColumn, count_query};

/// A column that the caller may read.
pub struct Column<'m> {
    memory: Memory<'m>,
    root: Relation,
    number: Attno,
    name: String,
    pub kind: Type,
}

/// The parts of a sharded table that have any value, each of which makes its own summary.
pub struct Sites {
    /// Its partitions or children on this server.
    pub local: Vec<Relation>,
    pub remote: ShardedColumn,
    pub values: u64,
}

impl Sites {
    pub fn count(&self) -> usize {
        self.local.len() + self.remote.shards()
    }
}

impl<'m> Column<'m> {
    pub fn new(memory: Memory<'m>, root: Relation, attribute: Attribute) -> Self {
        Column {
            memory,
            number: attribute.number,
            name: root.column_name(attribute.number),
            kind: attribute.kind,
            root,
        }
    }

    /// The caller's query on the whole table. `sql` makes it from the table's and the column's names.
    pub fn query(&self, sql: impl Fn(&str, &str) -> String) -> Result<Query<'_>> {
        let query = Query::parse(self.memory, &sql(&self.root.qualified_name(), &text::quote(&self.name)));
        query.map_err(|_| Error::internal("wrote a statement that is no query"))
    }

    /// The same on one of the local sites.
    pub fn query_on(&self, member: &Relation, sql: impl Fn(&str, &str) -> String) -> Result<Query<'_>> {
        let sql = sql(&format!("ONLY {}", member.qualified_name()), &text::quote(&self.name));
        Query::parse_on_child(self.memory, &sql, member.oid()).ok_or_else(|| error::no_such_relation(member.oid()))
    }

    /// `None` if the table has to be read by one query: it has no shards, or they cannot answer as that query would.
    pub fn sites(&self) -> Result<Option<Sites>> {
        let family = self.root.family(Lock::AccessShare).into_iter().filter(|&oid| !catalog::is_others_temporary(oid));
        let members = family.filter_map(|oid| Relation::open(oid, Lock::Held));
        let (shards, others): (Vec<_>, Vec<_>) =
            members.filter(|it| it.kind() != Kind::Partitioned).partition(is_shard);
        // Only postgres_fdw's own connection sees this transaction's writes, and only a query applies policies.
        let needs_query = shards.is_empty()
            || shards.iter().any(foreign::may_have_written)
            || others.iter().any(|member| !member.kind().has_rows());
        let Some(Ok(permit)) = (!needs_query).then(|| Permit::check(&self.root, &[self.number])) else {
            return Ok(None);
        };
        let shards: Vec<_> = shards.into_iter().filter_map(|shard| permit.admit(shard)).collect();
        let Some(remote) = ShardedColumn::count(&shards, &self.name, self.kind)? else { return Ok(None) };
        let mut sites = Sites { local: Vec::new(), values: remote.values(), remote };
        for member in others {
            let mut values = 0;
            self.query_on(&member, count_query)?.plan().run(|row| values = read_count(row[0]));
            if values > 0 {
                sites.values += values;
                sites.local.push(member);
            }
        }
        Ok(Some(sites))
    }
}

/// The result of `count`.
pub(super) fn read_count(count: Value) -> u64 {
    Scalar::Int8.read(count).unwrap_or(0.0) as u64
}
