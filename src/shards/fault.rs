//! Why a shard gave no answer that can be used, and what to do about it.

use super::Route;
use crate::error::{Code, Error};
use crate::pg::libpq::RemoteError;

/// A variant with a text holds the message of the shard or of libpq, which is only ever shown.
#[derive(Clone)]
pub enum Fault {
    /// The connection could not be made, or has ended.
    Disconnected(String),
    /// The shard is short of some resource, or its sample is being drawn.
    Busy(String),
    Locked(String),
    NotSampled(String),
    Denied(String),
    NoFunction(String),
    Overloaded(String),
    Refused(String),
    Silent,
    NeedsPassword,
    NeedsSession,
    NoExtension,
    NotPreloaded,
    Malformed,
    TooLarge,
}

impl From<RemoteError> for Fault {
    fn from(RemoteError { state, message }: RemoteError) -> Fault {
        match state.as_bytes() {
            // Connection exceptions, and the errors with which a server ends a session.
            [b'0', b'8', ..] | [b'5', b'7', b'P', ..] => Fault::Disconnected(message),
            // Rollback, insufficient resources, operator intervention, system error, and object_in_use.
            [b'4', b'0', ..] | [b'5', b'3' | b'7' | b'8', ..] | b"55006" => Fault::Busy(message),
            b"55P03" => Fault::Locked(message),
            b"55000" => Fault::NotSampled(message),
            b"42501" => Fault::Denied(message),
            b"42883" => Fault::NoFunction(message),
            b"42725" => Fault::Overloaded(message),
            _ => Fault::Refused(message),
        }
    }
}

impl Fault {
    /// Whether the shard is only out of reach or busy. Any other fault may mean that its rows are no longer ours to read.
    pub fn is_transient(&self) -> bool {
        matches!(self, Fault::Disconnected(_) | Fault::Busy(_) | Fault::Locked(_) | Fault::Silent)
    }

    pub fn explain(&self, route: &Route) -> Error {
        let Route { name, server, .. } = route;
        let error = |code, cause: &str, hint: &str| {
            Error::new(code, format!("server \"{server}\" of foreign table \"{name}\" {cause}"), hint)
        };
        let table = format!("{}.{}", readable_name(&route.remote_schema), readable_name(&route.remote_table));
        let enable = format!("SELECT sample_enable('{}')", table.replace('\'', "''"));
        let unprepared = Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE;
        match self {
            Fault::Disconnected(message) | Fault::Busy(message) => {
                error(Code::ERRCODE_CONNECTION_FAILURE, "is not available", "Check that server, and try again.")
                    .because(message)
            }
            Fault::Locked(message) => error(
                Code::ERRCODE_LOCK_NOT_AVAILABLE,
                "has the table locked",
                "End the transaction that holds the lock there, which may be this one, or raise \
                 livesample.shard_timeout.",
            )
            .because(message),
            Fault::NotSampled(message) => {
                error(unprepared, "does not sample its table", &format!("On server \"{server}\", run {enable};"))
                    .because(message)
            }
            Fault::Denied(message) => error(
                Code::ERRCODE_INSUFFICIENT_PRIVILEGE,
                "denies access to the sample",
                "The user mapping's role needs SELECT on all rows and columns there, and USAGE on the schemas of \
                 the table and of the extension.",
            )
            .because(message),
            Fault::Overloaded(message) => error(
                Code::ERRCODE_AMBIGUOUS_FUNCTION,
                "has another function with the name of one of pg_livesample's",
                &format!("On server \"{server}\", move that function out of the extension's schema, or rename it."),
            )
            .because(message),
            Fault::NoFunction(message) => error(
                unprepared,
                "has an older release of pg_livesample",
                &format!("On server \"{server}\", install this release, and run ALTER EXTENSION pg_livesample UPDATE;"),
            )
            .because(message),
            Fault::Refused(message) => error(
                Code::ERRCODE_FDW_ERROR,
                "refused the request",
                "Check the options of the foreign table, of its server and of the user mapping.",
            )
            .because(message),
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
            Fault::NeedsSession => error(
                Code::ERRCODE_S_R_E_PROHIBITED_SQL_STATEMENT_ATTEMPTED,
                "is reached by SCRAM pass-through, which needs a session that logged in with SCRAM",
                "For the planner to use its sample, put a password in the user mapping of the table's owner.",
            ),
            Fault::NoExtension => error(
                unprepared,
                "lacks the extension pg_livesample",
                &format!(
                    "On server \"{server}\", add pg_livesample to shared_preload_libraries, and run \
                     CREATE EXTENSION pg_livesample; {enable};"
                ),
            ),
            Fault::NotPreloaded => error(
                unprepared,
                "has not preloaded pg_livesample",
                &format!("On server \"{server}\", add pg_livesample to shared_preload_libraries, and restart."),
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
        }
    }
}

/// Quoted only where it has to be. The server's own routine cannot be used, as the poller is outside any transaction.
fn readable_name(name: &str) -> String {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'_');
    if is_plain { name.into() } else { super::messages::name(name) }
}
