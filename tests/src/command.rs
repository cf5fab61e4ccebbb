use std::path::{Path, PathBuf};
use std::process::Command;

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// The binary that was built with these tests, or the one that `KEYTRAIL_TEST_BINARY` names.
pub fn binary() -> PathBuf {
    let sibling = || std::env::current_exe().unwrap().ancestors().nth(2).unwrap().join("keytrail");
    let path = std::env::var_os("KEYTRAIL_TEST_BINARY").map_or_else(sibling, PathBuf::from);
    assert!(path.exists(), "{} is missing; run `cargo build -p keytrail`, or scripts/test", path.display());
    path
}

/// A file that `scripts/test` installs.
pub fn tool(name: &str) -> PathBuf {
    let path = repository().join("target/test-tools").join(name);
    assert!(path.exists(), "{} is missing; scripts/test installs it", path.display());
    path
}

/// The binary, with none of the caller's own settings.
pub fn keytrail() -> Command {
    let mut command = Command::new(binary());
    for name in ["KEYTRAIL_CONFIG", "KEYTRAIL_TOKEN", "KEYTRAIL_LOG", "HTTPS_PROXY", "https_proxy"] {
        command.env_remove(name);
    }
    command
}

#[derive(Debug)]
pub struct Output {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    pub fn of(command: &mut Command) -> Self {
        let output = command
            .output()
            .unwrap_or_else(|error| panic!("{command:?}: {error}; scripts/test installs what tests need"));
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self { code: output.status.code(), stdout: text(&output.stdout), stderr: text(&output.stderr) }
    }

    /// The standard output of a command that succeeded.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{}{}", self.stdout, self.stderr);
        self.stdout
    }

    /// Demands exit status 1, with `words` in what it said.
    #[track_caller]
    pub fn fails_with(self, words: &str) {
        let said = format!("{}{}", self.stdout, self.stderr);
        assert!(
            self.code == Some(1) && said.contains(words),
            "expected {words:?}, got {:?}: {said}",
            self.code
        );
    }
}
