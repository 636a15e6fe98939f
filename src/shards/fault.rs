//! Why a shard gave no answer that can be used, and what to do about it.

use super::Route;
use crate::error::{Code, Error};
use crate::pg::libpq::Failure;

#[derive(Clone)]
pub enum Fault {
    Failed(Failure),
    Silent,
    NeedsPassword,
    NoExtension,
    Malformed,
    TooLarge,
}

impl From<Failure> for Fault {
    fn from(failure: Failure) -> Fault {
        Fault::Failed(failure)
    }
}

impl Fault {
    /// Whether the shard is only out of reach or busy. Any other fault may mean that its rows are no longer ours to read.
    pub fn is_passing(&self) -> bool {
        const STATES: [&str; 7] = ["08", "40", "53", "55006", "55P03", "57", "58"];
        match self {
            Fault::Failed(failure) => STATES.iter().any(|start| failure.state.starts_with(start)),
            other => matches!(other, Fault::Silent),
        }
    }

    pub fn explain(&self, route: &Route) -> Error {
        let Route { name, server, table: [schema, table], .. } = route;
        let error = |code, cause: &str, hint: &str| {
            Error::new(code, format!("server \"{server}\" of foreign table \"{name}\" {cause}"), hint)
        };
        let is_plain =
            |name: &str| name.bytes().all(|byte| byte.is_ascii_lowercase() || b"_0123456789".contains(&byte));
        let [schema, table] =
            [schema, table].map(|it| if is_plain(it) { it.clone() } else { super::messages::name(it) });
        let enable = format!("SELECT sample_enable('{}')", format!("{schema}.{table}").replace('\'', "''"));
        let unprepared = Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE;
        match self {
            Fault::Silent => error(
                Code::ERRCODE_CONNECTION_FAILURE,
                "did not answer in time",
                "Check that server and the network, or raise livesample.shard_timeout.",
            ),
            Fault::NeedsPassword => error(
                Code::ERRCODE_S_R_E_PROHIBITED_SQL_STATEMENT_ATTEMPTED,
                "must be reached with a password",
                "Put a password in the user mapping and have that server ask for it, or have a superuser set \
                 password_required to false in the mapping.",
            ),
            Fault::NoExtension => error(
                unprepared,
                "lacks the extension pg_livesample",
                &format!(
                    "On server \"{server}\", add pg_livesample to shared_preload_libraries, and run \
                     CREATE EXTENSION pg_livesample; {enable};"
                ),
            ),
            Fault::Malformed => error(
                Code::ERRCODE_PROTOCOL_VIOLATION,
                "gave an answer that pg_livesample would not",
                "Install the same release of pg_livesample on both servers.",
            ),
            Fault::TooLarge => error(
                Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED,
                "sent more than can be kept",
                "Use a smaller sample, or leave wide columns out with ALTER FOREIGN TABLE ... SET STATISTICS 0.",
            ),
            Fault::Failed(Failure { state, message }) => match state.as_str() {
                "55000" if message.contains("shared_preload_libraries") => error(
                    unprepared,
                    "has not preloaded pg_livesample",
                    &format!("On server \"{server}\", add pg_livesample to shared_preload_libraries, and restart."),
                ),
                "55000" => {
                    error(unprepared, "does not sample its table", &format!("On server \"{server}\", run {enable};"))
                }
                "42501" => error(
                    Code::ERRCODE_INSUFFICIENT_PRIVILEGE,
                    "denies access to the sample",
                    "The user mapping's role needs SELECT on all rows and columns there, and USAGE on the schemas of \
                     the table and of the extension.",
                ),
                _ if self.is_passing() => {
                    error(Code::ERRCODE_CONNECTION_FAILURE, "is not available", "Check that server, and try again.")
                }
                _ => error(
                    Code::ERRCODE_FDW_ERROR,
                    "refused the request",
                    "Check the options of the foreign table, of its server and of the user mapping.",
                ),
            }
            .because(message),
        }
    }
}
