//! A certificate authority with an intermediate, run by the `openssl` command.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use keytrail_tests::Output;

pub(crate) const SERVER: &str = "subjectAltName=IP:127.0.0.1";

/// Its directory holds `root.crt` and `ca.crt`, and `NAME.key` and `NAME.crt` for whatever it issues.
pub(crate) struct Pki(PathBuf);

impl Pki {
    pub(crate) fn create(parent: &Path) -> Self {
        let pki = Self(parent.join("pki"));
        fs::create_dir(&pki.0).unwrap();
        pki.sh("new='-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -addext keyUsage=keyCertSign'
            openssl req -x509 $new -subj /CN=Root -days 900 -keyout root.key -out root.crt
            openssl req -x509 $new -subj /CN=Issuing -days 800 -keyout ca.key -out ca.crt -CA root.crt -CAkey root.key");
        pki
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    #[track_caller]
    pub(crate) fn sh(&self, script: &str) -> String {
        Output::of(Command::new("bash").args(["-euc", script]).current_dir(&self.0)).ok()
    }

    /// Certifies the RSA key `NAME.key`, which is made if it is missing. `extensions` are split at spaces.
    pub(crate) fn issue(&self, name: &str, extensions: &str, days: i32) {
        fs::write(self.path("extensions"), extensions.replace(' ', "\n")).unwrap();
        self.sh(&format!(
            "test -f {name}.key || openssl genrsa -out {name}.key 2048
            openssl req -new -key {name}.key -subj /CN={name} |
                openssl x509 -req -CA ca.crt -CAkey ca.key -days {days} -extfile extensions -out {name}.crt"
        ));
    }
}

/// The extensions of an S/MIME certificate.
pub(crate) fn mail(address: &str, key_usage: &str) -> String {
    format!("subjectAltName=email:{address} keyUsage={key_usage} extendedKeyUsage=emailProtection")
}
