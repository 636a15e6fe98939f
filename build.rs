//! Has the linker keep pgrx from discarding the server's errors. `pg/src/entry.rs` says how.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-cdylib-link-arg=-Wl,--wrap=FlushErrorState");
}
