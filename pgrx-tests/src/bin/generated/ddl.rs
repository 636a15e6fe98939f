//! The statements that create and fill a schema.

use crate::dice::Dice;
use crate::schema::{DAYS, FIRST_DAY, Layout, Schema, Table, WORDS};

/// The roles, and users' functions, domains, casts and operators that send notices or take locks. A statement a line.
const PRELUDE: &str = include_str!("prelude.sql");

const COLUMNS: &str = "id int NOT NULL, up int, a_id int NOT NULL, b_id int, region int, number int, a_region int, \
    a_number int, kind int NOT NULL, subkind int, status text, flag bool, amount numeric(10, 2), day date, gone date, \
    label text";
const EXTRA_COLUMNS: &str = ", note text, tags int[], doc jsonb, span int4range, spot point";

/// Each with the percentage of the tables that have it.
const INDEXES: &[(usize, &str)] = &[
    (65, "(a_id)"),
    (15, "(a_id, day)"),
    (15, "(a_id) WHERE gone IS NULL"),
    (40, "(b_id)"),
    (10, "(b_id) INCLUDE (amount)"),
    (10, "USING hash (b_id)"),
    (40, "(up)"),
    (40, "(region, number)"),
    (30, "(region)"),
    (20, "(a_region, a_number)"),
    (25, "(a_region)"),
    (30, "(kind)"),
    (20, "(kind, day DESC)"),
    (15, "(subkind, kind)"),
    (25, "(status)"),
    (20, "(day) WHERE status = 'new'"),
    (35, "(day)"),
    (15, "USING brin (day, id) WITH (pages_per_range = 4)"),
    (15, "(amount DESC NULLS LAST)"),
    (15, "(lower(label))"),
    (10, "((id % 100))"),
    (10, "USING spgist (label)"),
];
const EXTRA_INDEXES: &[(usize, &str)] = &[
    (50, "USING gin (tags)"),
    (40, "USING gin (doc jsonb_path_ops)"),
    (30, "((doc ->> 'status'))"),
    (40, "USING gin (to_tsvector('english', note))"),
    (60, "USING gist (span)"),
    (25, "USING gist (spot)"),
    (25, "USING spgist (spot)"),
];

/// For a superuser to run one by one in an empty database.
pub fn statements(schema: &Schema, dice: &Dice) -> Vec<String> {
    let mut sql: Vec<String> = PRELUDE.lines().map(|line| line.trim_end_matches(';').into()).collect();
    sql.push(format!("SELECT setseed(0.{})", dice.number(1..=999_999)));
    for table in &schema.tables {
        sql.extend(life_of(schema, table, dice));
        sql.extend(views(table));
    }
    for table in schema.tables.iter().filter(|table| table.layout == Layout::Plain) {
        let parent = &schema.tables[table.parents[0]];
        // Deletes may have left orphans, and the planner trusts the key all the same.
        if parent.layout == Layout::Plain && dice.chance(0.5) {
            sql.push(format!("ALTER TABLE {} ADD FOREIGN KEY (a_id) REFERENCES {} NOT VALID", table.name, parent.name));
        }
    }
    sql.push("RESET ROLE".into());
    sql
}

/// A table is loaded, indexed, analyzed and sampled, and may then change.
fn life_of(schema: &Schema, table: &Table, dice: &Dice) -> Vec<String> {
    let name = &table.name;
    let analyzed_rows = if dice.chance(0.35) { table.rows * dice.number(50..=98) / 100 } else { table.rows };
    let select = rows(schema, table, analyzed_rows, dice);
    let insert = |target: &str, first: usize, last: usize| {
        format!("INSERT INTO {target} {select} FROM generate_series({first}, {last}) g) drawn")
    };

    let mut sql = create(table);
    let mut indexed = vec![name.clone()];
    if table.layout == Layout::Inheritance {
        indexed.push(format!("{name}_old"));
        sql.push(insert(&indexed[1], 1, table.rows / 3));
        sql.push(insert(name, table.rows / 3 + 1, analyzed_rows));
    } else {
        sql.push(insert(name, 1, analyzed_rows));
    }
    sql.extend(indexed.iter().flat_map(|target| indexes(table, target, dice)));
    if dice.chance(0.15) {
        sql.push(format!("CREATE STATISTICS {name}_kinds ON kind, subkind, flag FROM {name}"));
    }
    if dice.chance(0.3) {
        sql.push(format!("ALTER TABLE {name} ENABLE ROW LEVEL SECURITY"));
        let visible =
            dice.pick(&["region % 2 = 0", "gone IS NULL", "kind < 3", "a_id IN (SELECT generate_series(1, 99))"]);
        sql.push(format!("CREATE POLICY visible ON {name} USING ({visible})"));
    }
    if dice.chance(0.95) {
        sql.push(format!("{} {}", dice.pick_weighted(&[(3, "VACUUM ANALYZE"), (1, "ANALYZE")]), indexed.join(", ")));
    }
    if dice.chance(0.85) {
        sql.push(format!("SELECT sample_enable('{name}'{})", dice.pick_weighted(&[(9, ""), (1, ", 300")])));
    }

    if analyzed_rows < table.rows {
        sql.push(insert(name, analyzed_rows + 1, table.rows));
    }
    if dice.chance(0.15) {
        sql.push(format!("UPDATE {name} SET status = 'failed', flag = NOT flag WHERE region = 1"));
    }
    if dice.chance(0.15) {
        let condition = dice.pick(&["kind = 1".into(), "status = 'new'".into(), format!("id < {}", table.rows / 5)]);
        sql.push(format!("DELETE FROM {name} WHERE {condition}"));
    }
    sql
}

fn create(table: &Table) -> Vec<String> {
    let name = &table.name;
    let extras = if table.has_extras { EXTRA_COLUMNS } else { "" };
    let parent = format!("CREATE TABLE {name} ({COLUMNS}{extras})");
    let partitioned = |method: &str, bound: &dyn Fn(usize) -> String| {
        let partitions = (0..4).map(|n| format!("CREATE TABLE {name}_{n} PARTITION OF {name} {}", bound(n)));
        [format!("{parent} PARTITION BY {method}")].into_iter().chain(partitions).collect()
    };
    let step = table.rows / 4 + 1;
    match table.layout {
        Layout::Plain => vec![parent],
        Layout::RangePartitions => {
            partitioned("RANGE (id)", &|n| format!("FOR VALUES FROM ({}) TO ({})", n * step, (n + 1) * step))
        }
        Layout::HashPartitions => partitioned("HASH (id)", &|n| format!("FOR VALUES WITH (MODULUS 4, REMAINDER {n})")),
        Layout::ListPartitions => {
            partitioned("LIST (kind)", &|n| if n < 3 { format!("FOR VALUES IN ({n})") } else { "DEFAULT".into() })
        }
        Layout::Inheritance => {
            vec![parent, format!("CREATE TABLE {name}_old (CHECK (id <= {})) INHERITS ({name})", table.rows / 3)]
        }
    }
}

fn indexes(table: &Table, target: &str, dice: &Dice) -> Vec<String> {
    let mut sql = vec![match table.layout {
        // A unique index would have to hold the partition key.
        Layout::ListPartitions => format!("CREATE INDEX ON {target} (id)"),
        _ => format!("ALTER TABLE {target} ADD PRIMARY KEY (id)"),
    }];
    if table.layout == Layout::Plain && dice.chance(0.2) {
        sql.push(format!("ALTER TABLE {target} ADD UNIQUE (region, number)"));
    }
    let extras = if table.has_extras { EXTRA_INDEXES } else { &[] };
    for (percentage, definition) in INDEXES.iter().chain(extras) {
        if dice.number(1..=100) <= *percentage {
            sql.push(format!("CREATE INDEX ON {target} {definition}"));
        }
    }
    sql
}

/// Each has all of the table's columns, so that a query can read it in the table's place.
fn views(table: &Table) -> [String; 3] {
    let name = &table.name;
    [
        format!("CREATE VIEW {name}_current AS SELECT * FROM {name} WHERE gone IS NULL"),
        format!("CREATE VIEW {name}_barrier WITH (security_barrier) AS SELECT * FROM {name} WHERE region <> 2"),
        format!(
            "CREATE VIEW {name}_union AS SELECT * FROM {name} WHERE flag UNION ALL SELECT * FROM {name} WHERE NOT flag"
        ),
    ]
}

/// A query for the table's rows, up to where its subquery names the series of ids `g`.
fn rows(schema: &Schema, table: &Table, analyzed_rows: usize, dice: &Dice) -> String {
    let [first_parent, second_parent] = table.parents.map(|position| &schema.tables[position]);
    let kinds = table.kinds;
    let a = format!("1 + {}", distribution(table, first_parent.rows, dice));
    let b = format!("1 + {}", distribution(table, second_parent.rows, dice));
    let b = format!("CASE WHEN random() >= {} THEN {b} END", dice.pick(&["0", "0", "0.1", "0.9"]));
    let age = distribution(table, DAYS, dice);
    let age = format!("CASE WHEN g > {analyzed_rows} THEN {DAYS} + g % 30 ELSE {age} END");

    let own_kind = distribution(table, kinds, dice);
    let parents_kind = format!("(a - 1) * {kinds} / {}", first_parent.rows);
    let mut kind = dice.pick_weighted(&[(2, "k".into()), (1, parents_kind)]);
    if dice.chance(0.5) {
        kind = format!("CASE WHEN g > {analyzed_rows} THEN {kinds} ELSE {kind} END");
    }
    let is_new = dice.pick(&["u < 0.05".into(), format!("g > {}", table.rows * 95 / 100), format!("{kind} = 2")]);
    let status =
        format!("CASE WHEN {is_new} THEN 'new' WHEN u > 0.998 THEN 'failed' WHEN u > 0.85 THEN 'open' ELSE 'done' END");
    let mut columns = vec![
        format!("g, nullif(g / {}, 0), a, b", dice.number(2..=10)),
        table.composite_key("g"),
        first_parent.composite_key("a"),
        format!("{kind}, {kind} * 10 + g % 10, {status}"),
        dice.pick(&["u < 0.5".into(), "u > 0.98".into(), format!("{kind} % 2 = 0")]),
        dice.pick(&["1000 * random()", "1000 * random() ^ 6", "1000 * u"]).into(),
        format!("{FIRST_DAY} + age"),
        format!("CASE WHEN {} THEN {FIRST_DAY} + age + 30 END", dice.pick(&["u < 0.1", "u < 0.9", "age < 1000"])),
        format!("'Item-' || {} || repeat('.', {})", distribution(table, 1000, dice), dice.number(0..=40)),
    ];
    if table.has_extras {
        let words = format!("('{{{}}}'::text[])", WORDS.join(","));
        columns.extend([
            format!("{words}[1 + k % 8] || ' ' || {words}[1 + floor(8 * u ^ 2)]"),
            "ARRAY[k, g % 50, floor(500 * u ^ 3)]".into(),
            format!("jsonb_build_object('n', k, 'status', {status})"),
            format!("int4range(g * 10, g * 10 + 1 + floor({} * u)::int)", dice.magnitude(5..=100)),
            "point(1000 * u, age)".into(),
        ]);
    }
    format!(
        "SELECT {} FROM (SELECT g, {a} AS a, {b} AS b, {own_kind} AS k, {age} AS age, random() AS u",
        columns.join(", ")
    )
}

/// An expression for an integer from 0 to below `values`: uniform, skewed, with one hot value, or following the id.
fn distribution(table: &Table, values: usize, dice: &Dice) -> String {
    dice.pick_weighted(&[
        (3, format!("floor({values} * random())::int")),
        (3, format!("floor({values} * random() ^ {})::int", dice.number(2..=5))),
        (1, format!("CASE WHEN random() < 0.3 THEN {} ELSE floor({values} * random())::int END", values / 2)),
        (2, format!("((g - 1)::int8 * {values} / {})::int", table.rows)),
        (1, format!("g % {values}")),
    ])
}
