//! The extension's functions as the catalog has them, each with arguments that it accepts.

use livesample_tests::Session;

/// The members of the extension, each with whether SQL can give it its arguments.
const MEMBERS: &str = "
    SELECT p.*, NOT 'internal'::regtype = ANY (proargtypes) AS is_callable
    FROM pg_proc p JOIN pg_depend ON (classid, objid, deptype) = ('pg_proc'::regclass, p.oid, 'e')
    WHERE refobjid = (SELECT oid FROM pg_extension WHERE extname = 'pg_livesample')";

pub struct Function {
    pub oid: u32,
    pub name: String,
    pub is_aggregate: bool,
    pub needs_column_list: bool,
    /// Whether it refuses to be called by anything but a trigger.
    pub is_for_triggers: bool,
    /// Whether it goes on with what `livesample_bid` has left in the session.
    pub needs_bid: bool,
    /// An expression for each, of the right type. An aggregate's may name the columns of `t`.
    pub arguments: Vec<String>,
    is_variadic: bool,
}

impl Function {
    /// All that SQL can call. The others must be steps of an aggregate, and are called through that.
    pub fn all(db: &mut Session) -> Vec<Function> {
        let unreachable = db.column::<String>(&format!(
            "SELECT proname::text FROM ({MEMBERS}) p WHERE NOT is_callable AND NOT EXISTS (
                 SELECT FROM pg_aggregate WHERE p.oid IN (aggtransfn, aggfinalfn, aggcombinefn, aggserialfn, aggdeserialfn))"
        ));
        assert!(unreachable.is_empty(), "nothing here calls {unreachable:?}");
        let sql = format!(
            "SELECT oid, proname::text, prokind = 'a', prorettype = 'record'::regtype AND proargmodes IS NULL,
                 prorettype IN ('trigger'::regtype, 'event_trigger'::regtype) OR 'tid'::regtype = ANY (proargtypes),
                 provariadic <> 0, coalesce(proargnames, '{{}}'), proargtypes::regtype[]::text[] || '{{}}'::text[]
             FROM ({MEMBERS}) p WHERE is_callable ORDER BY 2, 1"
        );
        let function = |row: &postgres::Row| {
            let (name, names, types): (String, Vec<String>, Vec<String>) = (row.get(1), row.get(6), row.get(7));
            let argument = |(at, kind): (usize, &String)| example(names.get(at).map_or("", String::as_str), kind);
            Function {
                oid: row.get(0),
                is_aggregate: row.get(2),
                needs_column_list: row.get(3),
                is_for_triggers: row.get(4),
                is_variadic: row.get(5),
                needs_bid: names.iter().any(|name| name == "ticket") && name != "livesample_bid",
                arguments: types.iter().enumerate().map(argument).collect(),
                name,
            }
        };
        db.client.query(&sql, &[]).expect("the catalog").iter().map(function).collect()
    }

    /// The call as an expression.
    pub fn call(&self, arguments: &[String]) -> String {
        let mut arguments = arguments.to_vec();
        if let Some(last) = arguments.last_mut().filter(|_| self.is_variadic) {
            last.insert_str(0, "VARIADIC ");
        }
        format!("{}({})", self.name, arguments.join(", "))
    }

    /// The call as a member of ROWS FROM.
    pub fn member(&self, arguments: &[String]) -> String {
        self.call(arguments) + if self.needs_column_list { " AS (n bigint)" } else { "" }
    }

    /// A query that makes the call.
    pub fn query(&self, arguments: &[String]) -> String {
        if self.is_aggregate {
            format!("SELECT {} FROM t WHERE id <= 300", self.call(arguments))
        } else if self.is_for_triggers {
            format!("SELECT {}", self.call(arguments))
        } else {
            format!("SELECT * FROM {}", self.member(arguments))
        }
    }

    /// The arguments, made to depend on the outer column `g` so that a rescan has to call the function again.
    pub fn correlated(&self) -> Vec<String> {
        self.arguments.iter().map(|argument| format!("CASE WHEN g > 0 THEN {argument} END")).collect()
    }

    /// The arguments with each in turn NULL, and then with all of them NULL.
    pub fn with_nulls(&self) -> Vec<Vec<String>> {
        let nulled = |is_null: &dyn Fn(usize) -> bool| {
            let argument = |(at, argument)| format!("CASE WHEN {} THEN {argument} END", !is_null(at));
            self.arguments.iter().enumerate().map(argument).collect()
        };
        (0..self.arguments.len()).map(|null| nulled(&|at| at == null)).chain([nulled(&|_| true)]).collect()
    }
}

/// A value for an argument with this name and type.
fn example(name: &str, kind: &str) -> String {
    let text = match (name, kind) {
        ("rowtype", _) => return "NULL::t".into(),
        (_, "livesample_exact") => return format!("NULL::{kind}"),
        ("value", _) => return "v::numeric".into(),
        ("summary", _) => return "(SELECT livesample_summary(id, 0.1) FROM t WHERE id <= 300)".into(),
        ("as_type", _) | (_, "\"any\"") => return "1::numeric".into(),
        (_, "regclass") => "t",
        (_, "regnamespace") => "public",
        ("query", _) => "SELECT count(*) AS n FROM t WHERE v < 7",
        ("predicate", _) => "v < 7",
        ("col" | "weight", "text") => "v",
        ("columns", _) => "{v}",
        ("params", _) => "{}",
        ("size", _) => "200",
        ("confidence", _) => "0.9",
        (_, "double precision") => "0.1",
        (_, "double precision[]") => "{0.1, 0.5}",
        (_, "integer" | "bigint" | "oid" | "xid") => "3",
        (_, "interval") => "1 min",
        (_, "tid") => "(0,1)",
        _ => panic!("add an example of the argument \"{name}\" of type {kind}"),
    };
    format!("'{text}'::{kind}")
}
