//! `keytrail gmail wrap-keys`. It goes through the service, so that each key is authorized and recorded.

mod chain;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, ensure};
use keytrail_access::KaclsUrl;
use keytrail_files::Visibility;
use keytrail_keys::PrivateKey;
use serde::Serialize;
use serde_json::json;
use zeroize::Zeroizing;

use crate::admin::{Caller, read_answer, read_token};
use crate::config::ConfigFile;
use crate::terminal::tell;

const MAX_PEM_BYTES: usize = 256 * 1024;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Wrap users' private keys, and write what GAM and the Gmail API take
    #[command(
        after_help = "For each ann@example.com.key or .pem, it writes ann@example.com.wrap. If the certificate \
        chain is in that file, or beside it as .crt, .cer or .p7pem, it also writes .p7pem, and .json for the Gmail API. \
        Users who are done already are skipped, so a run can be repeated."
    )]
    WrapKeys(Args),
}

#[derive(clap::Args)]
pub(crate) struct Args {
    /// PEM files named after their users, or folders of them
    #[arg(required = true)]
    keys: Vec<PathBuf>,
    /// The folder to write to
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// A file with a listed administrator's ID token from the IdP [default: KEYTRAIL_ID_TOKEN]
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The perimeter to seal with each key
    #[arg(long, default_value = "", hide_default_value = true)]
    perimeter_id: String,
    /// Reach the service here instead of at its configured url
    #[arg(long, value_name = "URL")]
    service: Option<KaclsUrl>,
}

struct Job<'a> {
    args: &'a Args,
    url: KaclsUrl,
    caller: Caller,
    token: Zeroizing<String>,
}

/// A failure that every other key would meet too.
#[derive(Debug, thiserror::Error)]
#[error("stopped; what is done is kept, so run it again once this is mended")]
struct Fatal;

pub(crate) fn run(Command::WrapKeys(args): Command, config: &ConfigFile) -> anyhow::Result<ExitCode> {
    let (config, files) = (config.load()?, key_files(&args.keys)?);
    let token = read_token(args.token_file.as_deref(), "KEYTRAIL_ID_TOKEN")?;
    let job =
        Job { args: &args, url: config.service()?.access.url, caller: Caller::new(&config.outbound)?, token };
    keytrail_files::create_dir(&args.out, Visibility::Owner)
        .with_context(|| format!("cannot make {}", args.out.display()))?;

    let (mut wrapped, mut skipped, mut failed) = (0, 0, 0);
    for file in &files {
        match job.wrap(file) {
            Ok(true) => wrapped += 1,
            Ok(false) => skipped += 1,
            Err(error) if error.is::<Fatal>() => return Err(error),
            Err(error) => {
                tell(format!("{}: {error:#}", file.display()));
                failed += 1;
            }
        }
    }
    tell(format!("{wrapped} wrapped into {}, {skipped} done before, {failed} failed.", args.out.display()));
    Ok(if failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn key_files(given: &[PathBuf]) -> anyhow::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for path in given {
        if !path.is_dir() {
            files.push(path.clone());
            continue;
        }
        let entries = fs::read_dir(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
        let paths = entries
            .with_context(|| format!("cannot read {}", path.display()))?
            .into_iter()
            .map(|entry| entry.path());
        // Beside a .key, the .pem is the certificate.
        let is_key = |path: &PathBuf| match path.extension().map(|it| it.to_ascii_lowercase()) {
            Some(ending) if ending == "pem" => chain::beside(path, "key").is_none(),
            ending => ending.is_some_and(|it| it == "key"),
        };
        files.extend(paths.filter(is_key));
    }
    ensure!(!files.is_empty(), "there is no .key or .pem file there");
    files.sort();
    Ok(files)
}

impl Job<'_> {
    /// Returns false if there was nothing left to do for the user.
    fn wrap(&self, file: &Path) -> anyhow::Result<bool> {
        let user = file.file_stem().and_then(|stem| stem.to_str()).filter(|stem| stem.contains('@'));
        let user = user.context("name it after its user, like ann@example.com.key")?;
        let output = |ending: &str| self.args.out.join(format!("{user}.{ending}"));
        let pem = keytrail_files::read_text(file, MAX_PEM_BYTES)?;
        let key = PrivateKey::from_pem(&pem)?;
        let spki_hash = hex::encode(key.spki_hash());
        let pkcs7 = chain::find(file, &pem, &key)?;
        if pkcs7.is_none() && !output("json").exists() {
            tell(format!(
                "warning: {user} has no certificate, which Gmail needs too; add it, and run this again"
            ));
        }
        let blob = match self.wrapped_before(&output("wrap"), &spki_hash)? {
            Some(_) if pkcs7.is_none() || output("json").exists() => return Ok(false),
            Some(blob) => blob,
            None => self.call(user, &pem)?,
        };

        let write = |ending, text: String| {
            keytrail_files::replace(&output(ending), text.as_bytes(), Visibility::Owner).context(Fatal)
        };
        if let Some(pkcs7) = pkcs7 {
            let metadata = json!({"kaclsKeyMetadata": {"kaclsUri": self.url.as_str(), "kaclsData": blob}});
            write("p7pem", pkcs7.clone())?;
            write("json", format!("{:#}\n", json!({"pkcs7": pkcs7, "privateKeyMetadata": [metadata]})))?;
        }
        // Last, as it marks the user as done.
        let wrap = json!({
            "kacls_url": self.url.as_str(),
            "wrapped_private_key": blob,
            "spki_sha256": spki_hash,
            "perimeter_id": self.args.perimeter_id,
        });
        write("wrap", format!("{wrap:#}\n")).map(|()| true)
    }

    fn wrapped_before(&self, path: &Path, spki_hash: &str) -> anyhow::Result<Option<String>> {
        if !path.exists() {
            return Ok(None);
        }
        let done: serde_json::Value = serde_json::from_str(&keytrail_files::read_text(path, MAX_PEM_BYTES)?)?;
        for (field, wanted, what) in [
            ("spki_sha256", spki_hash, "key"),
            ("perimeter_id", &self.args.perimeter_id, "perimeter"),
            ("kacls_url", self.url.as_str(), "key service"),
        ] {
            ensure!(done[field] == wanted, "{} is for another {what}; move it aside", path.display());
        }
        Ok(done["wrapped_private_key"].as_str().map(str::to_owned))
    }

    fn call(&self, user: &str, private_key: &str) -> anyhow::Result<String> {
        #[derive(Serialize)]
        struct Request<'a> {
            authentication: &'a str,
            private_key: &'a str,
            perimeter_id: &'a str,
            reason: String,
        }
        let request = Request {
            authentication: &self.token,
            private_key,
            perimeter_id: &self.args.perimeter_id,
            reason: format!("key of {user}"),
        };
        let url = self.args.service.as_ref().unwrap_or(&self.url).method("wrapprivatekey");
        let answer =
            self.caller.call(&url, &[], Some(serde_json::to_vec(&request)?.into())).context(Fatal)?;
        match read_answer(&answer) {
            Ok(json) => Ok(json["wrapped_private_key"]
                .as_str()
                .context("the answer holds no wrapped key")?
                .to_owned()),
            Err(error) if matches!(answer.status, 400 | 413) => Err(error),
            Err(error) => Err(error.context(Fatal)),
        }
    }
}
