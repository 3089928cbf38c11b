//! A PostgreSQL server of our own, on loopback and in a temporary folder.
#![allow(dead_code, reason = "several test programs share this file, and each uses a part")]

use std::net::TcpListener;
use std::os::unix::{fs::chown, process::CommandExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant};
use tempfile::TempDir;

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65_534;
const PROGRAMS: [&str; 4] = ["initdb", "postgres", "pg_isready", "psql"];

/// Stopped when dropped.
pub struct Database {
    pub url: String,
    programs: PathBuf,
    folder: TempDir,
    port: u16,
    settings: Vec<String>,
    is_root: bool,
    process: Option<Child>,
}

fn find_programs() -> Option<PathBuf> {
    let mut of_debian: Vec<_> = Path::new("/usr/lib/postgresql")
        .read_dir()
        .into_iter()
        .flatten()
        .flatten()
        .map(|v| v.path().join("bin"))
        .collect();
    of_debian.sort();
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path)
        .chain(of_debian.into_iter().rev())
        .find(|folder| PROGRAMS.iter().all(|name| folder.join(name).exists()))
}

/// Below the ports that the system hands out, so that nothing takes it during a restart.
fn free_port() -> u16 {
    static TRIED: AtomicU32 = AtomicU32::new(0);
    let next = || Some((15_000 + (std::process::id() * 37 + TRIED.fetch_add(1, SeqCst)) % 15_000) as u16);
    std::iter::from_fn(next).find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok()).unwrap()
}

impl Database {
    /// `None` where PostgreSQL is not installed.
    pub fn start(settings: &[&str]) -> Option<Self> {
        let Some(programs) = find_programs() else {
            eprintln!("skipped: PostgreSQL is not installed");
            return None;
        };
        let (folder, port) = (tempfile::tempdir().unwrap(), free_port());
        let is_root = chown(&folder, Some(NOBODY), Some(NOBODY)).is_ok();
        let url = format!("postgres://wideband:sesame@127.0.0.1:{port}/postgres");
        let settings = settings.iter().map(|setting| format!("--{setting}")).collect();
        let mut database = Self { url, programs, folder, port, settings, is_root, process: None };
        let password = database.write("password", b"sesame");
        let mut init = database.command("initdb");
        init.args([
            "--no-sync",
            "--wal-segsize=1",
            "--locale=C",
            "-E",
            "UTF8",
            "-U",
            "wideband",
            "-A",
            "scram-sha-256",
            "-D",
            "data",
            "--pwfile",
        ]);
        let output = init.arg(password).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        database.restart();
        Some(database)
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(self.programs.join(program));
        if self.is_root {
            command.uid(NOBODY).gid(NOBODY);
        }
        command.current_dir(&self.folder);
        command
    }

    /// Writes a file that only the server can read.
    pub fn write(&self, name: &str, bytes: &[u8]) -> PathBuf {
        let path = self.folder.path().join(name);
        std::fs::write(&path, bytes).unwrap();
        std::fs::set_permissions(&path, std::os::unix::fs::PermissionsExt::from_mode(0o600)).unwrap();
        if self.is_root {
            chown(&path, Some(NOBODY), Some(NOBODY)).unwrap();
        }
        path
    }

    pub fn restart(&mut self) {
        self.crash();
        let mut server = self.command("postgres");
        server.args(["-D", "data", "-h", "127.0.0.1", "-k", "", "-p", &self.port.to_string()]).args(&self.settings);
        self.process = Some(server.stderr(Stdio::null()).spawn().unwrap());
        let start = Instant::now();
        while !self.command("pg_isready").args(["-q", "-d", &self.url]).status().unwrap().success() {
            assert!(start.elapsed() < Duration::from_secs(120), "PostgreSQL does not start");
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    /// Stops it with no checkpoint, so that it must recover from its log.
    pub fn crash(&mut self) {
        self.signal("CONT");
        if let Some(mut process) = self.process.take() {
            _ = Command::new("kill").args(["-QUIT", &process.id().to_string()]).status();
            _ = process.wait();
        }
    }

    /// Copies its files as they are now, for [`Self::put_back`].
    pub fn take_copy(&mut self) {
        self.replace_folder("copy", "data");
    }

    /// Loses every commit since the copy, as a restore or a failover does.
    pub fn put_back(&mut self) {
        self.replace_folder("data", "copy");
    }

    fn replace_folder(&mut self, old: &str, new: &str) {
        self.crash();
        _ = std::fs::remove_dir_all(self.folder.path().join(old));
        assert!(Command::new("cp").args(["-Rp", new, old]).current_dir(&self.folder).status().unwrap().success());
        self.restart();
    }

    /// Sets the store's clock this far ahead of the machine's.
    pub fn shift_clock(&self, seconds: i64) {
        let now = format!("SELECT ((extract(epoch FROM statement_timestamp()) + {seconds}) * 1000)::bigint");
        self.sql(&format!(
            "CREATE OR REPLACE FUNCTION wideband.now_ms() RETURNS bigint LANGUAGE sql STABLE AS '{now}'"
        ));
    }

    /// Whether `psql` can connect with this URL.
    pub fn admits(&self, url: &str) -> bool {
        Command::new(self.programs.join("psql")).args(["-Xw", "-c", "", "-d", url]).output().unwrap().status.success()
    }

    pub fn sql(&self, statements: &str) -> String {
        self.psql(&["-c", statements])
    }

    /// The ids of the server and its children.
    pub fn processes(&self) -> Vec<String> {
        let Some(id) = self.process.as_ref().map(|process| process.id().to_string()) else { return Vec::new() };
        let children = Command::new("pgrep").args(["-P", &id]).output().unwrap().stdout;
        [id].into_iter().chain(String::from_utf8(children).unwrap().lines().map(str::to_owned)).collect()
    }

    pub fn signal(&self, name: &str) {
        _ = Command::new("kill").arg(format!("-{name}")).args(self.processes()).stderr(Stdio::null()).status();
    }

    /// Runs `psql` with these arguments, and returns what it prints.
    pub fn psql(&self, arguments: &[&str]) -> String {
        let mut psql = Command::new(self.programs.join("psql"));
        let output = psql.args(["-XAtq", "-v", "ON_ERROR_STOP=1", "-d", &self.url]).args(arguments).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap().trim().to_owned()
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        self.crash();
    }
}
