//! What several of these tests need.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use keytrail_http::{Certificate, Security};
use keytrail_standin::Site;
use keytrail_tests::*;
use rcgen::{CertificateParams, KeyPair, date_time_ymd};
use serde_json::json;

/// What one run of the doctor said.
pub(crate) struct Diagnosis(pub(crate) Output);

impl Diagnosis {
    /// Also demands that the exit status follows the lines.
    #[track_caller]
    pub(crate) fn of(command: &mut Command) -> Self {
        let output = Output::of(command);
        let has_failed = output.stdout.lines().any(|line| line.starts_with("FAIL"));
        assert_eq!(output.code, Some(has_failed.into()), "{}{}", output.stdout, output.stderr);
        Self(output)
    }

    /// Demands a line that starts with the words of `head`, such as "warn clock", and holds `words`.
    #[track_caller]
    pub(crate) fn says(&self, head: &str, words: &str) -> &Self {
        let mut lines =
            self.0.stdout.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "));
        let is_said = lines.any(|line| line.starts_with(head) && line.contains(words));
        assert!(is_said, "no {head:?} with {words:?} in\n{}", self.0.stdout);
        self
    }

    #[track_caller]
    pub(crate) fn passes(&self) -> &Self {
        assert_eq!(self.0.code, Some(0), "{}", self.0.stdout);
        self
    }

    #[track_caller]
    pub(crate) fn keeps_secret(&self, secret: &str) -> &Self {
        assert!(!self.0.stdout.contains(secret) && !self.0.stderr.contains(secret), "{}", self.0.stdout);
        self
    }
}

/// `flags` is split at spaces.
#[track_caller]
pub(crate) fn doctor(node: &Node, flags: &str) -> Diagnosis {
    Diagnosis::of(node.command(["doctor"]).args(flags.split_whitespace()))
}

pub(crate) fn sections(sections: &str) -> Setup<'_> {
    Setup { sections, ..Setup::default() }
}

pub(crate) fn top(top: &str) -> Setup<'_> {
    Setup { top, ..Setup::default() }
}

pub(crate) fn chmod(path: impl AsRef<Path>, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

pub(crate) fn await_ready(node: &Node) {
    eventually("readiness", || (node.admin("/readyz").status == 200).then_some(()));
}

/// Writes a self-signed `tls.crt` and `tls.key`, valid between these numbers of days from now.
pub(crate) fn certify(dir: &Path, name: &str, days: [i64; 2]) {
    let [from, until] = days.map(|days| {
        let time = jiff::Timestamp::now() + jiff::SignedDuration::from_hours(24 * days);
        let date = jiff::tz::Offset::UTC.to_datetime(time);
        date_time_ymd(date.year().into(), date.month() as u8, date.day() as u8)
    });
    let (mut params, key) =
        (CertificateParams::new([name.to_owned()]).unwrap(), KeyPair::generate().unwrap());
    (params.not_before, params.not_after) = (from, until);
    fs::write(dir.join("tls.crt"), params.self_signed(&key).unwrap().pem()).unwrap();
    fs::write(dir.join("tls.key"), key.serialize_pem()).unwrap();
    chmod(dir.join("tls.key"), 0o600);
}

/// An HTTPS site under `name`, whose certificate is left in `dir`.
pub(crate) fn secure_site(dir: &Path, name: &str) -> Site {
    certify(dir, name, [-1, 90]);
    let tls =
        serde_json::from_value(json!({"cert": dir.join("tls.crt"), "key": dir.join("tls.key")})).unwrap();
    Site::start_with(Security::Tls(Certificate::load(&tls).unwrap())).unwrap()
}

/// Runs a shell command at the top of the repository, with the tools of `scripts/test` and the binary in its path.
#[track_caller]
pub(crate) fn shell(script: &str) -> Output {
    let path = format!(
        "{}:{}:{}",
        binary().parent().unwrap().display(),
        tool("deploy/bin").display(),
        std::env::var("PATH").unwrap()
    );
    let output =
        Output::of(Command::new("bash").args(["-euc", script]).current_dir(repository()).env("PATH", path));
    assert_ne!(output.code, Some(127), "{}scripts/test installs what tests need", output.stderr);
    output
}

pub(crate) fn shipped(path: &str) -> String {
    fs::read_to_string(repository().join(path)).unwrap()
}
