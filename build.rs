//! Has the linker keep pgrx from discarding the server's errors, as `pg/src/entry.rs` explains, and follow `layout.ld`.

use std::env::var;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rerun-if-changed=layout.ld");
    println!("cargo::rustc-cdylib-link-arg=-Wl,--wrap=FlushErrorState");
    // Only GNU ld and lld, which are the defaults, read such a script.
    let linker = [var("RUSTC_LINKER"), var("CARGO_ENCODED_RUSTFLAGS")].map(Result::unwrap_or_default).concat();
    if !linker.contains("mold") && !linker.contains("gold") {
        println!("cargo::rustc-cdylib-link-arg=-T{}/layout.ld", env!("CARGO_MANIFEST_DIR"));
    }
}
