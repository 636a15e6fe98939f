//! What is installed and packaged, and the servers that are refused.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use livesample_tests::{checkout, output_of};

use crate::fixtures::*;

const VERSION: &str = env!("CARGO_PKG_VERSION");

fn make(target: &str) -> Command {
    let mut command = Command::new("make");
    command.current_dir(checkout()).args(["--silent", "--no-print-directory", target]);
    command
}

/// The names of the files in a listing of paths, less documents.
fn installed_files(listing: &str) -> BTreeSet<String> {
    let names = listing.lines().filter_map(|path| path.rsplit('/').next());
    names.filter(|name| name.starts_with("pg_livesample")).map(String::from).collect()
}

fn expected_files() -> BTreeSet<String> {
    let scripts = fs::read_dir(checkout().join("sql")).unwrap().map(|file| file.unwrap().file_name());
    let scripts = scripts.map(|name| name.into_string().unwrap()).filter(|name| name.ends_with(".sql"));
    scripts.chain(["pg_livesample.so".into(), "pg_livesample.control".into()]).collect()
}

#[test]
fn the_sql_declares_exactly_the_functions_that_the_library_exports() {
    let (_cluster, mut db) = server(&[]);
    let library: String = db.value("SELECT setting || '/pg_livesample.so' FROM pg_config WHERE name = 'PKGLIBDIR'");
    let symbols = output_of(Command::new("nm").args(["--dynamic", "--defined-only", &library]));
    let exported: BTreeSet<String> =
        symbols.lines().filter_map(|line| Some(line.split_once(" pg_finfo_")?.1.into())).collect();
    // An upgrade script declares this one only while it runs.
    let mut declared = BTreeSet::from(["livesample_convert".to_string()]);
    // A function that an upgrade drops stays exported, for the databases that have not been updated yet.
    for version in
        db.column::<String>("SELECT version FROM pg_available_extension_versions WHERE name = 'pg_livesample'")
    {
        db.run(&format!("DROP EXTENSION pg_livesample; CREATE EXTENSION pg_livesample VERSION '{version}'"));
        declared.extend(db.column::<String>("SELECT prosrc FROM pg_proc WHERE probin LIKE '%pg_livesample'"));
    }
    assert!(exported.contains("sample_enable"));
    assert_eq!(declared, exported);
}

#[test]
fn every_file_gives_the_same_version() {
    let (_cluster, mut db) = server(&[]);
    assert_eq!(db.value::<String>("SELECT extversion FROM pg_extension WHERE extname = 'pg_livesample'"), VERSION);
    let meta: serde_json::Value = serde_json::from_slice(&fs::read(checkout().join("META.json")).unwrap()).unwrap();
    let provided = &meta["provides"]["pg_livesample"];
    assert_eq!([&meta["version"], &provided["version"]], [VERSION; 2]);
    for file in ["file", "docfile"] {
        assert!(checkout().join(provided[file].as_str().unwrap()).is_file(), "{provided}");
    }
}

#[test]
fn uninstall_undoes_install() {
    let root = tempfile::tempdir().unwrap();
    let files = || output_of(Command::new("find").arg(root.path()).args(["-type", "f"]));
    output_of(make("install").env("DESTDIR", root.path()));
    assert_eq!(installed_files(&files()), expected_files());
    output_of(make("uninstall").env("DESTDIR", root.path()));
    assert_eq!(files(), "");
}

#[test]
fn the_packages_hold_what_is_installed() {
    let packages = output_of(&mut make("package"));
    let package = |extension| packages.lines().find(|path| path.ends_with(extension));
    let listing = output_of(Command::new("tar").args(["--list", "--file", package(".tar.gz").unwrap()]));
    assert_eq!(installed_files(&listing), expected_files());
    let deb = package(".deb").expect("a Debian package, which takes dpkg-deb");
    let name = output_of(Command::new("dpkg-deb").args(["--field", deb, "Package"]));
    let major = name.trim().strip_prefix("postgresql-").and_then(|rest| rest.strip_suffix("-livesample")).unwrap();
    let listing = output_of(Command::new("dpkg-deb").args(["--contents", deb]));
    assert_eq!(installed_files(&listing), expected_files());
    assert!(listing.contains(&format!("./usr/lib/postgresql/{major}/lib/pg_livesample.so")), "{listing}");
    assert!(listing.contains(&format!("./usr/share/postgresql/{major}/extension/pg_livesample.control")), "{listing}");
}

#[test]
fn building_for_an_unsupported_server_says_so() {
    let directory = tempfile::tempdir().unwrap();
    let complaint = |version: &str| {
        let pg_config = directory.path().join(version);
        write_program(&pg_config, &format!("echo 'PostgreSQL {version} (Debian {version}-1)'"));
        let mut build = make("all");
        // The argument outranks a PG_CONFIG that the make which runs the tests passes down.
        build.arg(format!("PG_CONFIG={}", pg_config.display())).env("CARGO_TARGET_DIR", directory.path());
        let output = build.output().unwrap();
        assert!(!output.status.success());
        String::from_utf8(output.stderr).unwrap()
    };
    for version in ["9.6.24", "14.19", "19beta1"] {
        assert!(complaint(version).contains(&format!("does not support PostgreSQL {version}")), "{version}");
    }
    for (version, needed) in [("15.2", "15.14"), ("15.13", "15.14"), ("16.9", "16.10"), ("17.5", "17.6")] {
        assert!(complaint(version).contains(&format!("Update it to {needed} or later")), "{version}");
    }
}

/// Through a shell, as a file that this process had open for writing could be "busy" in another test's child.
fn write_program(path: &Path, body: &str) {
    output_of(Command::new("sh").args(["-c", r#"printf '#!/bin/sh\n%s\n' "$1" >"$0""#]).arg(path).arg(body));
    fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
}
