//! Calls of the extension's own functions in SQL, here or on a shard, that no overload in its schema can take over.
//!
//! SQL cannot name a function by its OID. The server prefers the function whose argument types match best, so a call
//! with the exact types is safe. But one for any type would lose to anyone's overload for the very type of the call. So
//! those have twins with two more arguments, of a type that only a superuser may use in a function's signature. One such
//! argument makes up for the overload's better match, and the other wins.

use crate::error::{Error, Result};
use crate::pg::{catalog, text};

/// The extension in one database.
pub struct Calls {
    /// Quoted.
    pub schema: String,
    /// That of its SQL, which may be older than the library.
    pub version: String,
}

impl Calls {
    pub fn here() -> Result<Calls> {
        let extension = catalog::extension().ok_or_else(|| Error::internal("is not installed in this database"))?;
        Ok(Calls { schema: text::quote(&catalog::schema_name(extension.schema)), version: extension.version() })
    }

    /// Each of the arguments must be of exactly the declared type.
    pub fn exact(&self, function: &str, arguments: &str) -> String {
        format!("{}.{function}({arguments})", self.schema)
    }

    /// The call of `sample_rows`.
    pub fn rows(&self, table: &str) -> String {
        self.for_any_type("sample_rows", "livesample_exact_rows", "", &format!("NULL::{table}"))
    }

    pub fn winners(&self, table: &str, ticket: i64, count: usize) -> String {
        let first = format!("NULL::{table}, '{ticket}'::pg_catalog.int8, ");
        self.for_any_type("livesample_winners", "livesample_exact_winners", &first, &count.to_string())
    }

    /// The call of the aggregate that builds a summary of quantiles.
    pub fn summary(&self, column: &str, max_error: f64) -> String {
        let max_error = format!("'{max_error}'::pg_catalog.float8");
        if self.version == "0.1.0" {
            // That release has none, so one in its schema would be someone else's. This fails as a missing function.
            return format!("pg_catalog.livesample_summary({column}, {max_error})");
        }
        self.for_any_type("livesample_summary", "livesample_exact_summary", &format!("{column}, "), &max_error)
    }

    /// `first` has the arguments before the last, each with its comma.
    fn for_any_type(&self, function: &str, twin: &str, first: &str, last: &str) -> String {
        let schema = &self.schema;
        if !["0.1.0", "0.2.0"].contains(&self.version.as_str()) {
            let exact = format!("NULL::{schema}.livesample_exact");
            return self.exact(twin, &format!("{first}{last}, {exact}, {exact}"));
        }
        // These have no twins, so the call is made to fail if there is an overload: `regproc` refuses a name that two
        // functions have. The server reads the last argument right before it chooses the function.
        let name = literal(&format!("{schema}.{function}"));
        self.exact(function, &format!("{first}CASE WHEN {name}::pg_catalog.regproc IS NOT NULL THEN {last} END"))
    }
}

pub fn literal(text: &str) -> String {
    format!("E'{}'", text.replace('\\', "\\\\").replace('\'', "''"))
}
