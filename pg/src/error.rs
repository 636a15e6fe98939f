//! An error in the form that the server reports.

pub use pgrx::PgSqlErrorCode as Code;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A SQLSTATE, a message that names the cause, and a hint that says what to do.
#[derive(Debug)]
pub struct Error {
    pub code: Code,
    pub message: String,
    pub detail: String,
    pub hint: String,
}

impl Error {
    pub fn new(code: Code, message: impl Into<String>, hint: impl Into<String>) -> Error {
        Error { code, message: message.into(), detail: String::new(), hint: hint.into() }
    }

    pub fn because(self, detail: impl Into<String>) -> Error {
        Error { detail: detail.into(), ..self }
    }

    /// All of it, for a place that has room for one text.
    pub fn to_line(&self) -> String {
        let detail = if self.detail.is_empty() { String::new() } else { format!(": {}", self.detail) };
        format!("{}{detail}. {}", self.message, self.hint)
    }

    /// A line for the server's log.
    pub fn note(message: impl std::fmt::Display) -> Error {
        Error::new(Code::ERRCODE_SUCCESSFUL_COMPLETION, format!("pg_livesample: {message}"), "")
    }

    pub fn internal(message: impl std::fmt::Display) -> Error {
        let hint = "This is a fault in pg_livesample. Please report it.";
        Error::new(Code::ERRCODE_INTERNAL_ERROR, format!("pg_livesample {message}"), hint)
    }

    pub fn null_argument(name: &str) -> Error {
        Error::new(
            Code::ERRCODE_NULL_VALUE_NOT_ALLOWED,
            format!("{name} must not be null"),
            format!("Give a value for {name}."),
        )
    }

    pub fn out_of_range(name: &str, value: impl std::fmt::Display, hint: &str) -> Error {
        Error::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, format!("{name} is out of range: {value}"), hint)
    }
}
