//! Exporting the symbols that the server looks for in the library.

pub use pgrx::pg_sys::{Datum, Pg_finfo_record};

/// Exports `function() -> Result<()>` as what runs when the library is loaded.
#[macro_export]
macro_rules! export_init {
    ($function:path) => {
        #[unsafe(no_mangle)]
        extern "C-unwind" fn _PG_init() {
            $crate::entry::enter($function)
        }
    };
}

/// Exports each `function(&mut Call) -> Result<impl IntoDatum>` under a C name that the SQL scripts use.
#[macro_export]
macro_rules! export_sql_functions {
    ($($symbol:ident => $function:path;)*) => {$(
        $crate::export_raw_function!($symbol => |info| $crate::call::dispatch(info, $function));
    )*};
}

/// Exports `function(Info) -> Datum`, which catches its own errors, for SQL to call.
#[macro_export]
macro_rules! export_raw_function {
    ($symbol:ident => $function:expr) => {
        const _: () = {
            #[unsafe(export_name = concat!("pg_finfo_", stringify!($symbol)))]
            extern "C" fn info() -> &'static $crate::library::Pg_finfo_record {
                &$crate::library::Pg_finfo_record { api_version: 1 }
            }
            #[unsafe(export_name = stringify!($symbol))]
            extern "C-unwind" fn function(info: $crate::call::Info) -> $crate::library::Datum {
                $function(info)
            }
        };
    };
}

/// Exports `function(u64)` as a background worker's entry point.
#[macro_export]
macro_rules! export_worker {
    ($symbol:ident => $function:path) => {
        const _: () = {
            #[unsafe(export_name = stringify!($symbol))]
            extern "C-unwind" fn main(argument: u64) {
                $crate::background::run(|| $function(argument))
            }
        };
    };
}
