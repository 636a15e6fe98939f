//! The released versions, each built from the repository's history.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use livesample_tests::{Cluster, SqlState, checkout, output_of};

pub struct Release {
    pub version: &'static str,
    commit: &'static str,
    /// A statement that fails with this release's library and with no later one, its SQLSTATE, and part of its message.
    fault: (&'static str, SqlState, &'static str),
}

pub static RELEASES: [Release; 2] = [
    Release {
        version: "0.1.0",
        commit: "8fb9ee8",
        fault: (
            "SET LOCAL ROLE app; INSERT INTO p VALUES (1), (2), (3), (4)",
            SqlState::INSUFFICIENT_PRIVILEGE,
            "permission denied for function",
        ),
    },
    Release {
        version: "0.2.0",
        commit: "1ebb69f",
        fault: (
            "CREATE FUNCTION drift() RETURNS float8 LANGUAGE plpgsql PARALLEL RESTRICTED AS $$BEGIN RETURN sample_drift('t'); END$$;
             SET LOCAL parallel_setup_cost = 0; SET LOCAL min_parallel_table_scan_size = 0; SELECT drift() FROM t WHERE id = 1",
            SqlState::INTERNAL_ERROR,
            "cannot update SecondarySnapshot",
        ),
    },
];

impl Release {
    pub fn has_exclusions(&self) -> bool {
        self.version != "0.1.0"
    }

    pub fn has_quantiles(&self) -> bool {
        self.version != "0.1.0"
    }

    /// Puts the release in the place of the installed extension.
    pub fn install(&self) {
        let cluster = Cluster::start();
        let mut db = cluster.connect();
        let major: i32 = db.value("SELECT current_setting('server_version_num')::int / 10000");
        let mut directory =
            |name| PathBuf::from(db.value::<String>(&format!("SELECT setting FROM pg_config WHERE name = '{name}'")));
        let libraries = directory("PKGLIBDIR");
        let extensions = directory("SHAREDIR").join("extension");
        drop(cluster);

        let source = self.export_source();
        fs::copy(self.build(&source, major), libraries.join("pg_livesample.so")).unwrap();
        fs::copy(source.join("pg_livesample.control"), extensions.join("pg_livesample.control")).unwrap();
        let files = fs::read_dir(source.join("sql")).unwrap().map(|file| file.unwrap().path());
        for script in files.filter(|file| file.extension().is_some_and(|extension| extension == "sql")) {
            let installed = fs::read(extensions.join(script.file_name().unwrap())).unwrap();
            assert!(installed == fs::read(&script).unwrap(), "{} is released, and must not change", script.display());
        }
    }

    /// Asserts that the server, which has the tables of [`crate::released`], has loaded this release's library.
    pub fn assert_is_running(&self, cluster: &mut Cluster) {
        let (statement, code, message) = &self.fault;
        cluster.tolerate(message);
        assert!(cluster.connect().fails(statement, code.clone()).message().contains(message));
    }

    /// Under its own name, the library would overwrite the current one in the target folder that they share.
    fn library(&self) -> String {
        format!("released_{}", self.commit)
    }

    /// The source tree is kept, so that it is only compiled once.
    fn export_source(&self) -> PathBuf {
        let source = Path::new(env!("CARGO_TARGET_TMPDIR")).join(self.library());
        if !source.exists() {
            let partial = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
            let archive = partial.path().join("source.tar");
            let mut git = Command::new("git");
            output_of(git.current_dir(checkout()).args(["archive", self.commit, "--output"]).arg(&archive));
            output_of(Command::new("tar").current_dir(&partial).args(["--extract", "--file"]).arg(&archive));
            let manifest = partial.path().join("Cargo.toml");
            let named = format!("[lib]\nname = \"{}\"\n", self.library());
            fs::write(&manifest, fs::read_to_string(&manifest).unwrap().replace("[lib]\n", &named)).unwrap();
            fs::rename(partial.keep(), &source).unwrap();
        }
        source
    }

    /// With the current library's profile and target folder, so that pgrx and the other dependencies are compiled already.
    /// Only the release's own crates are left, and those need no optimisation.
    fn build(&self, source: &Path, major: i32) -> PathBuf {
        let target = Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap();
        let profile = std::env::var("PROFILE").unwrap_or_else(|_| "release".into());
        let mut cargo = Command::new(env!("CARGO"));
        cargo.current_dir(source).args(["build", "--locked", "--package=pg_livesample", "--no-default-features"]);
        cargo.arg(format!("--features=pg{major}")).args(["--profile", &profile, "--target-dir"]).arg(target);
        for package in ["pg_livesample", "livesample-core", "livesample-pg"] {
            for setting in ["opt-level=0", "debug=false", "incremental=false"] {
                cargo.arg(format!("--config=profile.{profile}.package.{package}.{setting}"));
            }
        }
        output_of(&mut cargo);
        target.join(if profile == "dev" { "debug" } else { &profile }).join(format!("lib{}.so", self.library()))
    }
}
