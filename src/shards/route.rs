//! The way to a shard's table for one user, as postgres_fdw would take it.

use crate::error::{Code, Error, Result};
use crate::pg::foreign::{self, Foreign, Options};
use crate::pg::relation::Attribute;
use crate::pg::{Oid, Relation, acl, catalog, text};
use crate::shared;

/// What a connection is made with.
#[derive(Clone, Hash, PartialEq, Eq)]
pub struct Login {
    /// The server's, and then the user mapping's.
    pub options: Options,
    /// Without one a user would connect as the server's own account, which postgres_fdw leaves to superusers.
    pub needs_password: bool,
}

impl Login {
    pub fn has_password(&self) -> bool {
        foreign::option(&self.options, "password").is_some_and(|password| !password.is_empty())
    }

    pub fn keeps_connection(&self) -> bool {
        foreign::flag(&self.options, "keep_connections").unwrap_or(true)
    }
}

pub struct Route {
    pub login: Login,
    /// The names of the foreign table and of its server.
    pub name: String,
    pub server: String,
    /// The shard's names for the schema and the table.
    pub table: [String; 2],
    /// The columns that are stored, with the shard's name for each.
    pub columns: Vec<(Attribute, String)>,
    /// The same for two routes only if they read the same columns of the same table with the same credentials.
    pub key: u64,
}

impl Route {
    pub fn of(relation: &Relation, user: Oid) -> Result<Route> {
        let foreign = Foreign::of(relation).ok_or_else(|| Error::not_a_table(relation))?;
        let server = foreign.server_name();
        let mapping = foreign.mapping_options(user).ok_or_else(|| {
            let role = acl::role_name(user);
            let hint = format!("Run CREATE USER MAPPING FOR {} SERVER {}.", text::quote(&role), text::quote(&server));
            Error::new(Code::ERRCODE_UNDEFINED_OBJECT, format!("user mapping not found for \"{role}\""), hint)
        })?;
        let needs_password = !acl::is_superuser(user) && foreign::flag(&mapping, "password_required").unwrap_or(true);
        let login = Login { options: [foreign.server_options(), mapping].concat(), needs_password };
        let named = |options: &Options, option, own| foreign::option(options, option).map_or(own, String::from);
        let options = foreign.table_options();
        let table = [
            named(&options, "schema_name", catalog::schema_name(relation.schema())),
            named(&options, "table_name", relation.name()),
        ];
        let column = |attribute: Attribute| {
            let options = foreign.column_options(attribute.number);
            (attribute, named(&options, "column_name", relation.column_name(attribute.number)))
        };
        let columns: Vec<_> = relation.attributes().filter(|it| relation.stores(it.number)).map(column).collect();
        let key = shared::get().fingerprint((&login.options, &table, &columns));
        Ok(Route { login, name: relation.name(), server, table, columns, key })
    }

    /// The columns that a shared copy has: all but those with SET STATISTICS 0.
    pub fn analyzed(&self) -> Vec<(Attribute, String)> {
        self.columns.iter().filter(|(attribute, _)| attribute.analyzed).cloned().collect()
    }
}

/// Whether `use_remote_estimate` is on for it.
pub fn asks_for_estimates(relation: &Relation) -> bool {
    let flag = |options| foreign::flag(&options, "use_remote_estimate");
    Foreign::of(relation).and_then(|it| flag(it.table_options()).or_else(|| flag(it.server_options()))) == Some(true)
}
