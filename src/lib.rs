//! Live, uniform samples of tables for the PostgreSQL planner. `docs/architecture.md` is the map.
//!
//! Rows flow one way: [`capture`] feeds the samples in [`shared`] memory, [`maintain`] keeps them full and compressed, and
//! [`read`] serves them to the [`planner`]. The server calls in through [`hooks`], [`worker`] and [`functions`] alone, and
//! the `pg` crate is the only way back to it. The only unsafe code here is what the macros that export symbols expand to.
#![forbid(unsafe_code)]

mod approximate;
mod calls;
mod capture;
mod error;
mod functions;
mod hooks;
mod lifecycle;
mod maintain;
mod planner;
mod read;
mod registration;
mod release;
mod rows;
mod settings;
mod shards;
mod shared;
mod walk;
mod worker;

use livesample_pg as pg;

pgrx::pg_module_magic!();

// `cargo pgrx install` writes the install script from what it finds in the library.
pgrx::extension_sql_file!("../sql/pg_livesample--0.1.0.sql", name = "install");
pgrx::extension_sql_file!("../sql/pg_livesample--0.1.0--0.2.0.sql", name = "to_0_2_0", requires = ["install"]);
pgrx::extension_sql_file!("../sql/pg_livesample--0.2.0--0.3.0.sql", name = "to_0_3_0", requires = ["to_0_2_0"]);

pg::export_init!(init);

/// Runs once in each process that loads the library, or once in the postmaster if that preloads it.
fn init() -> error::Result<()> {
    release::check()?;
    settings::define();
    pg::label::install(lifecycle::labels::follow);
    if pg::server::is_preloading() {
        hooks::install();
        worker::install();
    } else {
        // A restore has loaded the library for CREATE EXTENSION, and no hook will see its labels coming.
        pg::label::provide();
    }
    Ok(())
}
