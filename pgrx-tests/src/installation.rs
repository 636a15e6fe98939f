//! A private copy of PostgreSQL with the extension installed in it, made once per process.
//!
//! PostgreSQL finds its libraries and scripts relative to its own executable, so a copy that keeps the directory
//! layout works anywhere. That leaves the system's directories untouched, and lets root run the server as a user who
//! can read neither the checkout nor the original.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::fs::chown;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;

use nix::unistd::{User, geteuid};

pub(crate) static INSTALLATION: LazyLock<Installation> = LazyLock::new(Installation::stage);

/// Waits for its standard input to close, which happens however this process ends, and then clears up.
const JANITOR: &str = r#"read -r _; for data in "$1"/*/data; do "$2" stop -m immediate -D "$data"; done; rm -rf "$1""#;

pub(crate) struct Installation {
    root: PathBuf,
    bin: PathBuf,
    /// Who runs the servers, when that cannot be the current user.
    user: Option<User>,
    janitor: Option<Child>,
}

impl Installation {
    fn stage() -> Self {
        let root = tempfile::Builder::new().prefix("livesample-").tempdir().expect("a temporary directory");
        let prefix = root.path().join("prefix");
        let bin = copy_server(&prefix);
        copy_private_libraries(&bin, &root.path().join("lib"));
        install(&prefix);

        let user = geteuid().is_root().then(|| User::from_name("nobody").ok().flatten().expect("a user named nobody"));
        if let Some(user) = &user {
            output_of(Command::new("chown").args(["-R", &user.name]).arg(root.path()));
        }
        let mut this = Self { root: root.keep(), bin: relocated(&prefix, &bin), user, janitor: None };
        let mut janitor = this.command("sh");
        janitor.args(["-c", JANITOR, "janitor"]).arg(&this.root).arg(this.bin.join("pg_ctl")).process_group(0);
        janitor.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        this.janitor = Some(janitor.spawn().expect("a shell"));

        let options = ["--username=postgres", "--auth=trust", "--encoding=UTF8", "--locale=C", "--wal-segsize=1"];
        output_of(this.program("initdb").args(options).arg("--no-sync").arg(this.empty_data_directory()));
        this
    }

    /// The result of initdb, which is several times quicker to copy than to repeat.
    pub(crate) fn empty_data_directory(&self) -> PathBuf {
        self.root.join("initdb")
    }

    /// A new directory that only the servers' user can enter.
    pub(crate) fn new_directory(&self) -> PathBuf {
        let directory = tempfile::Builder::new().prefix("c").tempdir_in(&self.root).expect("a directory").keep();
        self.hand_over(&directory);
        directory
    }

    pub(crate) fn hand_over(&self, path: &Path) {
        chown(path, self.user.as_ref().map(|user| user.uid.as_raw()), None).expect("a file of ours");
    }

    /// One of PostgreSQL's programs.
    pub(crate) fn program(&self, name: &str) -> Command {
        self.command(self.bin.join(name))
    }

    /// Any program, run as the servers' user and deaf to the caller's `PGHOST`, `PGOPTIONS` and the like.
    pub(crate) fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.env_clear().env("PATH", "/usr/bin:/bin").env("LD_LIBRARY_PATH", self.root.join("lib"));
        command.current_dir(&self.root).stdin(Stdio::null());
        if let Some(user) = &self.user {
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
        }
        command
    }
}

/// The top of the source tree.
pub fn checkout() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

/// The copy of PostgreSQL's own tests and Valgrind suppressions, which a server from `scripts/build-server` has.
pub fn server_tests() -> PathBuf {
    let libraries = output_of(INSTALLATION.program("pg_config").arg("--pkglibdir"));
    let tests = Path::new(libraries.trim()).join("tests");
    assert!(tests.is_dir(), "this takes a server that scripts/build-server has built");
    tests
}

/// Puts this source tree's extension back in the place of the installed one, for all of this process's servers.
pub fn reinstall() {
    install(&INSTALLATION.root.join("prefix"));
}

fn install(prefix: &Path) {
    output_of(Command::new("make").current_dir(checkout()).arg("install").env("DESTDIR", prefix));
}

/// Runs a command to its end and returns what it printed. Panics if it fails.
#[track_caller]
pub fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {:?}: {error}", command.get_program()));
    let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(output.status.success(), "{command:?} failed:\n{stdout}{}", String::from_utf8_lossy(&output.stderr));
    stdout
}

/// What the chosen server's `pg_config` prints for these options.
pub fn pg_config(options: &[&str]) -> String {
    output_of(Command::new(std::env::var("PG_CONFIG").unwrap_or_else(|_| "pg_config".into())).args(options))
}

/// Copies the server's directories to the same paths under `prefix`, and returns where its programs came from.
fn copy_server(prefix: &Path) -> PathBuf {
    let listing = pg_config(&["--bindir", "--pkglibdir", "--sharedir"]);
    let directories: Vec<&Path> = listing.lines().map(Path::new).collect();
    for directory in &directories {
        let copy = relocated(prefix, directory);
        fs::create_dir_all(&copy).expect("room for a copy of the server");
        output_of(Command::new("cp").arg("-RLT").arg(directory).arg(copy));
    }
    directories[0].to_owned()
}

/// Copies the shared libraries that a server built outside the system's directories brings along, such as its libpq.
fn copy_private_libraries(bin: &Path, destination: &Path) {
    fs::create_dir(destination).expect("room for the server's libraries");
    let listing = output_of(Command::new("ldd").arg(bin.join("psql")).arg(bin.join("postgres")));
    for line in listing.lines() {
        if let [name, "=>", path, _address] = line.split_whitespace().collect::<Vec<_>>()[..]
            && !path.starts_with("/lib")
            && !path.starts_with("/usr/lib")
        {
            fs::copy(path, destination.join(name)).expect("a readable library");
        }
    }
}

fn relocated(prefix: &Path, path: &Path) -> PathBuf {
    prefix.join(path.strip_prefix("/").expect("pg_config prints absolute paths"))
}
