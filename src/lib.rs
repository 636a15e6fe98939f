//! Live, uniform samples of tables for the PostgreSQL planner. `docs/architecture.md` is the map.
//!
//! Rows flow one way: [`capture`] feeds the samples in [`shared`] memory, [`maintain`] keeps them full and compressed on
//! behalf of the [`worker`], and [`read`] serves them to the [`planner`] and the SQL [`functions`]. [`registration`] says which tables take
//! part, [`shards`] brings in the samples of other servers, and [`pg`] is the only way to the server.
#![deny(unsafe_code)]

mod approximate;
mod capture;
mod error;
mod functions;
mod maintain;
#[allow(unsafe_code)]
mod pg;
mod planner;
mod read;
mod registration;
mod settings;
mod shards;
mod shared;
mod walk;
mod worker;

/// Runs once in each process that loads the library, or once in the postmaster if that preloads it.
fn init() {
    settings::define();
    if pg::server::is_preloading() {
        shared::install();
        capture::install();
        registration::install();
        planner::install();
        pg::catalog::on_invalidation(|table| {
            read::forget(table);
            planner::forget(table);
        });
        worker::install();
    }
}
