//! A real PostgreSQL server, from the system's installation.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::{Port, Scratch, Service, eventually};

const MISSING: &str = "these tests need a PostgreSQL server's programs (initdb and postgres); \
    install them with `apt-get install postgresql`, or put their folder on the PATH";
/// PostgreSQL refuses to run as root. This is `nobody`.
const UNPRIVILEGED: u32 = 65_534;

pub struct Postgres {
    _server: Service,
    programs: PathBuf,
    port: Port,
    dir: Scratch,
    databases: AtomicU32,
}

impl Postgres {
    /// One server for all the tests of a process. It offers TLS, and does not insist on it.
    pub fn shared() -> &'static Self {
        static SHARED: OnceLock<Postgres> = OnceLock::new();
        SHARED.get_or_init(|| Self::start(&["fsync=off"]))
    }

    /// `settings` are the server's, such as `shared_buffers=1GB`.
    pub fn start(settings: &[&str]) -> Self {
        Self::start_as(vec!["127.0.0.1".into()], settings)
    }

    /// Its certificate has these subject alternative names. With none, it has only a common name.
    pub fn start_as(names: Vec<String>, settings: &[&str]) -> Self {
        let (programs, dir, port) = (find_programs().expect(MISSING), Scratch::create(), Port::reserve());
        let is_root = dir.path().metadata().unwrap().uid() == 0;
        let identity = rcgen::generate_simple_self_signed(names).unwrap();
        let (certificate, key) = (dir.path().join("server.crt"), dir.path().join("server.key"));
        fs::write(&certificate, identity.cert.pem()).unwrap();
        fs::write(&key, identity.signing_key.serialize_pem()).unwrap();
        fs::set_permissions(&key, fs::Permissions::from_mode(0o600)).unwrap();
        for path in [dir.path(), &key].into_iter().filter(|_| is_root) {
            std::os::unix::fs::chown(path, Some(UNPRIVILEGED), Some(UNPRIVILEGED)).unwrap();
        }
        let program = |name: &str| {
            let mut command = Command::new(if is_root { "setpriv".into() } else { programs.join(name) });
            if is_root {
                command.args([format!("--reuid={UNPRIVILEGED}"), format!("--regid={UNPRIVILEGED}")]);
                command.arg("--clear-groups").arg(programs.join(name));
            }
            command.arg("-D").arg(dir.path().join("data"));
            command
        };

        let made =
            program("initdb").args(["--no-sync", "--no-locale", "-Atrust", "-Ukeytrail", "-EUTF8"]).output();
        let made = made.expect("as root, these tests need setpriv, from util-linux");
        assert!(made.status.success(), "initdb failed: {}", String::from_utf8_lossy(&made.stderr));
        let files =
            [format!("ssl_cert_file={}", certificate.display()), format!("ssl_key_file={}", key.display())];
        // Shared memory in files goes with the folder, even if the server is killed.
        let fixed = [
            "listen_addresses=127.0.0.1",
            "unix_socket_directories=",
            "dynamic_shared_memory_type=mmap",
            "ssl=on",
        ];
        let mut command = program("postgres");
        command.arg(format!("--port={}", port.number()));
        for setting in
            fixed.into_iter().chain(files.iter().map(String::as_str)).chain(settings.iter().copied())
        {
            command.args(["-c", setting]);
        }
        let mut server = Service::start(&command, &dir.path().join("server.log"));
        eventually("PostgreSQL to start", || {
            assert!(!server.has_ended(), "PostgreSQL did not start: {}", server.output());
            server.output().contains("ready to accept connections").then_some(())
        });
        Self { _server: server, programs, port, dir, databases: AtomicU32::new(0) }
    }

    /// The URL of a new, empty database.
    pub fn fresh_database(&self) -> String {
        let name = format!("trail{}", self.databases.fetch_add(1, Ordering::Relaxed));
        let url = |name: &str| format!("postgres://keytrail@{}/{name}", self.port);
        self.run(&url("postgres"), &format!("CREATE DATABASE {name}"));
        url(&name)
    }

    /// The server's self-signed certificate.
    pub fn certificate(&self) -> PathBuf {
        self.dir.path().join("server.crt")
    }

    /// Runs `sql` with `psql`, and gives what that prints, a row to a line.
    pub fn run(&self, url: &str, sql: &str) -> String {
        let mut psql = Command::new(self.programs.join("psql"));
        let done = psql
            .args(["--no-psqlrc", "--no-align", "--tuples-only", "--command", sql, url])
            .output()
            .expect(MISSING);
        assert!(done.status.success(), "{sql} failed: {}", String::from_utf8_lossy(&done.stderr));
        String::from_utf8_lossy(&done.stdout).trim().to_owned()
    }
}

/// Debian keeps them off the `PATH`, in a folder for each release.
fn find_programs() -> Option<PathBuf> {
    let releases = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let path = std::env::var_os("PATH").unwrap_or_default();
    let has_all = |dir: &Path| ["initdb", "postgres", "psql"].iter().all(|name| dir.join(name).is_file());
    std::env::split_paths(&path)
        .chain(releases.map(|release| release.path().join("bin")))
        .find(|dir| has_all(dir))
}
