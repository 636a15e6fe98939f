//! The way to a shard's table for one user, as postgres_fdw would take it.

use crate::error::{self, Code, Error, Result};
use crate::pg::foreign::{self, Foreign, Options, ScramKeys};
use crate::pg::relation::Attribute;
use crate::pg::{Oid, Relation, acl, catalog, text, text_form};
use crate::shared;

/// What a connection is made with.
#[derive(Clone, Hash, PartialEq, Eq)]
pub struct Login {
    /// The server's, and then the user mapping's.
    pub options: Options,
    /// Without one a user would connect as the server's own account, which postgres_fdw leaves to superusers.
    pub needs_password: bool,
    /// Whether `use_scram_passthrough` is on.
    pub passthrough: bool,
    /// The session's own keys, if they are passed through.
    pub scram_keys: Option<ScramKeys>,
}

impl Login {
    pub fn has_password(&self) -> bool {
        foreign::option(&self.options, "password").is_some_and(|password| !password.is_empty())
    }

    /// Whether it brings credentials of its own, or need not.
    pub fn is_allowed(&self) -> bool {
        !self.needs_password || self.has_password() || self.scram_keys.is_some()
    }

    /// Whether only a session can log in, and so no background worker.
    pub fn needs_session(&self) -> bool {
        self.passthrough && !self.has_password()
    }

    pub fn keeps_connection(&self) -> bool {
        foreign::flag(&self.options, "keep_connections").unwrap_or(true)
    }
}

/// A stored column of the foreign table.
#[derive(Clone, Hash)]
pub struct RemoteColumn {
    pub attribute: Attribute,
    /// The shard's name for it.
    pub name: String,
}

pub struct Route {
    pub login: Login,
    /// The names of the foreign table and of its server.
    pub name: String,
    pub server: String,
    /// The shard's names for the schema and the table.
    pub remote_schema: String,
    pub remote_table: String,
    pub columns: Vec<RemoteColumn>,
    /// The same for two routes only if they read the same columns of the same table, as the same types and with the same
    /// user mapping options.
    pub key: u64,
}

impl Route {
    pub fn of(relation: &Relation, user: Oid) -> Result<Route> {
        let foreign = Foreign::of(relation).ok_or_else(|| error::not_a_table(relation))?;
        let server = foreign.server_name();
        let mapping = foreign.mapping_options(user).ok_or_else(|| {
            let role = acl::role_name(user);
            let hint = format!("Run CREATE USER MAPPING FOR {} SERVER {}.", text::quote(&role), text::quote(&server));
            Error::new(Code::ERRCODE_UNDEFINED_OBJECT, format!("user mapping not found for \"{role}\""), hint)
        })?;
        let needs_password = !acl::is_superuser(user) && foreign::flag(&mapping, "password_required").unwrap_or(true);
        let mut options = [foreign.server_options(), mapping].concat();
        let passthrough = foreign::flag(&options, "use_scram_passthrough").unwrap_or(false);
        let scram_keys = foreign::scram_keys().filter(|_| passthrough);

        let named = |options: &Options, option, own| foreign::option(options, option).map_or(own, String::from);
        let table_options = foreign.table_options();
        let remote_schema = named(&table_options, "schema_name", catalog::schema_name(relation.schema()));
        let remote_table = named(&table_options, "table_name", relation.name());
        let column = |attribute: Attribute| {
            let options = foreign.column_options(attribute.number);
            RemoteColumn { attribute, name: named(&options, "column_name", relation.column_name(attribute.number)) }
        };
        let columns: Vec<_> = relation.attributes().filter(|it| relation.stores(it.number)).map(column).collect();
        let types: Vec<u64> = columns.iter().map(|column| text_form::definition(column.attribute.kind)).collect();
        let key = shared::get().fingerprint((&options, &remote_schema, &remote_table, &columns, types));

        // It may differ for each session, and so is no part of the key.
        let application_name = foreign::application_name(&options);
        options.retain(|(name, _)| name != "application_name");
        options.extend(application_name.map(|name| ("application_name".into(), name)));
        let login = Login { options, needs_password, passthrough, scram_keys };
        Ok(Route { login, name: relation.name(), server, remote_schema, remote_table, columns, key })
    }

    /// The route that the shared copy is fetched by: the owner's, without the credentials of any session.
    pub(super) fn of_copy(relation: &Relation) -> Result<Route> {
        let mut route = Route::of(relation, relation.owner())?;
        route.login.scram_keys = None;
        Ok(route)
    }

    /// The columns that a shared copy has: all but those with SET STATISTICS 0.
    pub(super) fn analyzed(&self) -> Vec<RemoteColumn> {
        self.columns.iter().filter(|column| column.attribute.analyzed).cloned().collect()
    }
}

/// Whether `use_remote_estimate` is on for it.
pub fn asks_for_estimates(relation: &Relation) -> bool {
    let flag = |options| foreign::flag(&options, "use_remote_estimate");
    Foreign::of(relation).and_then(|it| flag(it.table_options()).or_else(|| flag(it.server_options()))) == Some(true)
}
