//! One throw-away server: its files, its life and its client programs.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::thread::panicking;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::installation::INSTALLATION;
use crate::process::{children_of, is_suspended};
use crate::wait::UNDER_VALGRIND;
use crate::{PATIENCE, Session, output_of, server_tests, wait_until};

/// Autovacuum is off so that nothing but the extension can improve an estimate.
const DEFAULT_SETTINGS: &[&str] = &[
    "shared_preload_libraries = 'pg_livesample'",
    "listen_addresses = ''",
    "port = 5432",
    "fsync = off",
    "autovacuum = off",
    "jit = off",
    "max_wal_size = 1GB",
    "wal_keep_size = 64MB",
    "log_line_prefix = '%m [%p] %b %e '",
];

/// Log text that means a crash, a Rust panic or a leaked resource, none of which any test may cause.
const FAULTS: &[&str] = &[
    // The SQLSTATE of a caught Rust panic, and of any other error that nobody meant a user to see.
    "XX000 ERROR:",
    "XX000 FATAL:",
    "PANIC:",
    "TRAP:",
    "panicked at",
    "terminated by signal",
    "exited with exit code 101",
    "was not closed",
    "reference leak",
    "refcount leak",
    "still active",
    "you don't own a lock",
    // What a server with assertions says of a damaged chunk of memory, and what Valgrind is told to say.
    "detected write past chunk end",
    "problem in alloc set",
    "MEMORY ERROR",
];

/// How much of the log is shown from a fault on: enough for a stack of Valgrind's.
const FAULT_LINES: usize = 16;

/// A server that listens only on a socket in its own directory. Dropping it stops the server, removes its files, and
/// panics if its log shows a fault.
pub struct Cluster {
    directory: PathBuf,
    postmaster: Option<Child>,
    tolerated: Vec<String>,
}

impl Cluster {
    /// A running server with the extension preloaded, and created in the database `postgres`.
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    /// The same with more lines for `postgresql.conf`. `shared_preload_libraries = ''` turns preloading off.
    pub fn start_with(settings: &[&str]) -> Self {
        let mut cluster = Self::stopped(settings);
        cluster.resume();
        cluster.connect().run("CREATE EXTENSION pg_livesample");
        cluster
    }

    /// A cluster as initdb leaves it, not yet started and with the extension in no database.
    pub fn stopped(settings: &[&str]) -> Self {
        let cluster = Self::without_data();
        output_of(INSTALLATION.command("cp").arg("-a").arg(INSTALLATION.empty_data_directory()).arg(cluster.data()));
        cluster.configure(DEFAULT_SETTINGS);
        cluster.configure(settings);
        cluster
    }

    /// A running hot standby that streams from this server.
    pub fn standby(&self) -> Self {
        let mut standby = Self::without_data();
        let options = ["--write-recovery-conf", "--checkpoint=fast", "--no-sync", "--pgdata"];
        output_of(self.program("pg_basebackup").args(options).arg(standby.data()));
        standby.resume();
        standby
    }

    fn without_data() -> Self {
        Self { directory: INSTALLATION.new_directory(), postmaster: None, tolerated: Vec::new() }
    }

    /// Holds the socket, the log and the data directory. Tests may put files of their own here.
    pub fn directory(&self) -> &Path {
        &self.directory
    }

    pub fn data(&self) -> PathBuf {
        self.directory.join("data")
    }

    /// Writes a file in [`Self::directory`] that the server and its programs can read.
    pub fn write_file(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.directory.join(name);
        fs::write(&path, contents).expect("a writable directory");
        INSTALLATION.hand_over(&path);
        path
    }

    /// Appends lines to `postgresql.conf`, for the next start or reload.
    pub fn configure(&self, settings: &[&str]) {
        let mut file = File::options().append(true).open(self.data().join("postgresql.conf")).expect("a cluster");
        writeln!(file, "{}", settings.join("\n")).expect("room for the settings");
    }

    /// A superuser's connection to the database `postgres`.
    #[track_caller]
    pub fn connect(&self) -> Session {
        self.connect_to("postgres")
    }

    #[track_caller]
    pub fn connect_to(&self, database: &str) -> Session {
        Session::try_open(&self.directory, database).expect("a connection")
    }

    /// One of PostgreSQL's programs, such as `psql` or `pg_dump`, set up to connect here. Run it with [`output_of`].
    pub fn program(&self, name: &str) -> Command {
        self.client(INSTALLATION.program(name).get_program())
    }

    /// The same for any other program, by its path or its name in `/usr/bin`.
    pub fn client(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = INSTALLATION.command(program);
        command.current_dir(&self.directory).env("PGHOST", &self.directory).env("PGUSER", "postgres");
        command.env("PGDATA", self.data());
        command
    }

    /// Starts the stopped server and waits until it accepts connections.
    #[track_caller]
    pub fn resume(&mut self) {
        if *UNDER_VALGRIND {
            let suppressions = format!("--suppressions={}", server_tests().join("valgrind.supp").display());
            self.resume_under(&["valgrind", "--quiet", "--error-markers=MEMORY ERROR", &suppressions]);
        } else {
            self.resume_under(&[]);
        }
    }

    /// The same, with a program such as Valgrind and its options in front of the server's command line.
    #[track_caller]
    pub fn resume_under(&mut self, wrapper: &[&str]) {
        assert!(self.postmaster.is_none(), "the server is already running");
        let log = File::options().create(true).append(true).open(self.directory.join("log")).expect("a log file");
        let mut command = INSTALLATION.command("env");
        command.current_dir(&self.directory).args(wrapper).arg(INSTALLATION.program("postgres").get_program());
        let command = command.arg("-D").arg(self.data()).arg("-k").arg(&self.directory).stderr(log).spawn();
        let postmaster = self.postmaster.insert(command.expect("a server"));
        wait_until(PATIENCE, || {
            assert!(matches!(postmaster.try_wait(), Ok(None)), "the server did not start");
            Session::try_open(&self.directory, "postgres").map_err(|error| error.to_string())
        });
    }

    /// Shuts down cleanly.
    pub fn stop(&mut self) {
        self.end_with(Signal::SIGINT);
    }

    #[track_caller]
    pub fn restart(&mut self) {
        self.stop();
        self.resume();
    }

    /// Ends every process of the server as `kill -9` does.
    pub fn kill(&mut self) {
        let postmaster = self.suspend_postmaster();
        for child in children_of(postmaster) {
            kill(child, Signal::SIGKILL).ok();
        }
        wait_until(PATIENCE, || {
            children_of(postmaster).first().map_or(Ok(()), |child| Err(format!("{child} survives")))
        });
        self.end_with(Signal::SIGKILL);
    }

    /// Suspends every process of the server until the result is dropped. The kernel still accepts connections for it.
    pub fn hang(&self) -> impl Sized + use<> {
        struct Hung(Vec<Pid>);
        impl Drop for Hung {
            fn drop(&mut self) {
                self.0.iter().for_each(|&process| _ = kill(process, Signal::SIGCONT));
            }
        }
        let postmaster = self.suspend_postmaster();
        let processes = [children_of(postmaster), vec![postmaster]].concat();
        processes.iter().for_each(|&process| _ = kill(process, Signal::SIGSTOP));
        Hung(processes)
    }

    /// So that it neither starts new children nor reacts to their death. It may still fork until the signal has arrived.
    fn suspend_postmaster(&self) -> Pid {
        let postmaster = Pid::from_raw(self.postmaster.as_ref().expect("a running server").id() as i32);
        kill(postmaster, Signal::SIGSTOP).expect("a running server");
        wait_until(PATIENCE, || is_suspended(postmaster).then_some(postmaster).ok_or("the server is running".into()))
    }

    fn end_with(&mut self, signal: Signal) {
        let Some(postmaster) = &mut self.postmaster else { return };
        if matches!(postmaster.try_wait(), Ok(None)) {
            kill(Pid::from_raw(postmaster.id() as i32), signal).expect("a running server");
            wait_until(PATIENCE, || postmaster.try_wait().ok().flatten().ok_or("the server is running".into()));
        }
        self.postmaster = None;
    }

    /// Everything that the server has logged, across restarts.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.directory.join("log")).unwrap_or_default()).into_owned()
    }

    /// Lets log lines that contain `text` pass the final check, for a test that kills a process on purpose.
    pub fn tolerate(&mut self, text: &str) {
        self.tolerated.push(text.into());
    }

    /// The faults in the log so far, each with the lines after it, for a caller that reports them itself.
    pub fn take_faults(&mut self) -> Vec<String> {
        let log = self.log();
        let lines: Vec<&str> = log.lines().collect();
        let mut faults = Vec::new();
        for (number, line) in lines.iter().enumerate() {
            if self.is_fault(line) {
                let shown = lines[number..].iter().take(FAULT_LINES);
                faults.push(shown.map(|line| format!("{line:.300}\n")).collect());
                self.tolerate(line);
            }
        }
        faults
    }

    fn is_fault(&self, line: &str) -> bool {
        FAULTS.iter().any(|fault| line.contains(fault)) && !self.tolerated.iter().any(|text| line.contains(text))
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.end_with(Signal::SIGQUIT);
        let log = self.log();
        let fault = self.take_faults().into_iter().next();
        fs::remove_dir_all(&self.directory).ok();
        if fault.is_some() || panicking() {
            let lines: Vec<&str> = log.lines().collect();
            eprintln!("The server's log ends:");
            lines[lines.len().saturating_sub(30)..].iter().for_each(|line| eprintln!("  {line:.300}"));
        }
        if let Some(fault) = fault {
            assert!(panicking(), "the server logged a fault: {fault}");
            eprintln!("The server logged a fault: {fault}");
        }
    }
}
