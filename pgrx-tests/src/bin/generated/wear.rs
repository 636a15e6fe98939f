//! What years of use do to the larger tables of a schema, for the test of approximate answers.

use crate::dice::Dice;
use crate::schema::{Layout, Schema, Table};

/// The largest tables, which alone are worth sampling.
pub const LARGE_TABLES: usize = 3;

/// Columns of the types that the tables lack, each with its expression.
const TYPED_COLUMNS: [(&str, &str); 6] = [
    ("small smallint", "kind"),
    ("big bigint", "id::int8 * 1000003"),
    ("single real", "amount"),
    ("price price", "amount + 1"),
    ("wait interval", "(id % 97) * interval '41 min' + kind % 3 * interval '1 day'"),
    ("term interval", "(1 + id % 30) * interval '1 month'"),
];

/// For a superuser to run after the schema's own.
pub fn statements(schema: &Schema, dice: &Dice) -> Vec<String> {
    let mut sql = vec!["SET ROLE app".into(), "CREATE DOMAIN price AS numeric CHECK (VALUE > 0)".into()];
    // An interval as `sample_estimate` gives it, which has no years of 365 days.
    sql.push(
        "CREATE FUNCTION number(i interval) RETURNS float8 RETURN extract(epoch FROM i) - extract(year FROM i) * 453600".into(),
    );
    sql.push("CREATE FUNCTION number(n float8) RETURNS float8 RETURN n".into());
    // They would forbid the deletes.
    sql.extend(
        schema.tables.iter().map(|it| format!("ALTER TABLE {0} DROP CONSTRAINT IF EXISTS {0}_a_id_fkey", it.name)),
    );
    for table in schema.tables.iter().rev().take(LARGE_TABLES) {
        sql.push(free_space(table, dice));
        sql.extend(new_columns(table, dice));
        sql.extend(other_layout(table));
        sql.extend(bloat(table, dice));
    }
    sql.push("RESET ROLE".into());
    sql
}

/// It gives so few rows enough pages to sample from, once the new columns have had the table rewritten.
fn free_space(table: &Table, dice: &Dice) -> String {
    format!(
        "DO $$DECLARE member regclass; BEGIN
             FOR member IN SELECT oid FROM pg_class WHERE relkind = 'r' AND relname ~ '^{}(_|$)' LOOP
                 EXECUTE format('ALTER TABLE %s SET (fillfactor = {})', member);
             END LOOP;
         END$$",
        table.name,
        dice.pick(&[100, 30, 15])
    )
}

/// They follow one that is dropped. From 18 on some are virtual.
fn new_columns(table: &Table, dice: &Dice) -> [String; 2] {
    let column = |&(column, expression): &(&str, &str)| {
        let storage = if dice.chance(0.5) && column != "price price" { "%1$s" } else { "STORED" };
        format!("ADD {column} GENERATED ALWAYS AS ({}) {storage}", expression.replace('%', "%%"))
    };
    let (name, columns) = (&table.name, TYPED_COLUMNS.iter().map(column).collect::<Vec<_>>().join(", "));
    [
        format!(
            "DO $$BEGIN EXECUTE format($sql$ALTER TABLE {name} ADD junk text DEFAULT 'x', {columns}$sql$,
                 CASE WHEN current_setting('server_version_num')::int >= 180000 THEN 'VIRTUAL' ELSE 'STORED' END); END$$"
        ),
        format!("ALTER TABLE {name} DROP junk, ADD tier int DEFAULT 3"),
    ]
}

/// Gives one partition other numbers for its columns, and a child a column of its own.
fn other_layout(table: &Table) -> Vec<String> {
    let name = &table.name;
    match table.layout {
        Layout::Plain => Vec::new(),
        Layout::Inheritance => vec![format!("ALTER TABLE {name}_old ADD own int DEFAULT 7")],
        _ => vec![format!(
            "DO $$DECLARE bound text; columns text; BEGIN
                 SELECT pg_get_expr(relpartbound, oid) INTO bound FROM pg_class WHERE relname = '{name}_1';
                 SELECT string_agg(attname, ', ') INTO columns FROM pg_attribute
                     WHERE attrelid = '{name}'::regclass AND attnum > 0 AND NOT attisdropped AND attgenerated = '';
                 CREATE TABLE {name}_moved (first int, second text, LIKE {name} INCLUDING GENERATED);
                 ALTER TABLE {name}_moved DROP first, DROP second;
                 EXECUTE format('INSERT INTO {name}_moved (%1$s) SELECT %1$s FROM {name}_1', columns);
                 DROP TABLE {name}_1;
                 EXECUTE 'ALTER TABLE {name} ATTACH PARTITION {name}_moved ' || bound;
             END$$"
        )],
    }
}

/// Thins out all but the newest rows, or leaves dead versions of some.
fn bloat(table: &Table, dice: &Dice) -> Vec<String> {
    let name = &table.name;
    let newest = table.rows - dice.magnitude(100..=table.rows / 10);
    let mut sql = dice.pick_weighted(&[
        (3, Vec::new()),
        (2, vec![format!("DELETE FROM {name} WHERE id < {newest} AND id % {} > 0", dice.magnitude(2..=50))]),
        (1, vec![format!("UPDATE {name} SET tier = id % 5 WHERE region % 3 = 0")]),
    ]);
    sql.extend(dice.pick(&[None, None, Some("VACUUM"), Some("VACUUM ANALYZE")]).map(|it| format!("{it} {name}")));
    sql
}
