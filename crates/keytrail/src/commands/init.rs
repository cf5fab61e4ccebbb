//! `keytrail init`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, bail, ensure};
use keytrail_access::KaclsUrl;
use keytrail_files::Visibility;
use keytrail_keys::Root;

use crate::config::{Config, ConfigFile};
use crate::public_keys;
use crate::terminal::tell_lines;

const TEMPLATE: &str = include_str!("keytrail.toml");

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The folder for the configuration, the keys and the journal
    dir: PathBuf,
    /// The address that you will register with Google, such as https://kacls.example.com/v1
    #[arg(long, value_parser = public_url)]
    url: KaclsUrl,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let config = create(&args.dir, &args.url)?;
    let (file, keyring) = (args.dir.join("keytrail.toml"), config.keys.keyring.display());
    tell_lines(format!(
        "Made {file} and new keys.

Back up these two files now, in separate places. Without both, no document can ever be opened again.
  {keyring}  (again after each rotation)
  {root}

Give {public} to your auditors. It checks the audit trail and is no secret.

Next, add your IdP to {file}, and run:
  keytrail doctor --config {file}
  keytrail serve --config {file}",
        file = file.display(),
        root = args.dir.join("keys/root.key").display(),
        public = config.journal.verifier_keys.display(),
    ));
    Ok(ExitCode::SUCCESS)
}

pub(crate) fn create(dir: &Path, url: &KaclsUrl) -> anyhow::Result<Config> {
    let ours = ["keytrail.toml", "keys/root.key", "keys/keyring.json", "log.pub", "operators.pub"]
        .map(|name| dir.join(name));
    if let Some(found) = ours.iter().find(|path| path.symlink_metadata().is_ok()) {
        bail!("{} exists, and init never overwrites; choose another folder", found.display());
    }
    let [file, root, ..] = ours;
    let cannot_write = || format!("cannot write in {}", dir.display());
    keytrail_files::create_dir(&dir.join("keys"), Visibility::Owner).with_context(cannot_write)?;
    let text = TEMPLATE.replace("{url}", url.as_str());
    keytrail_files::create_new(&file, text.as_bytes(), Visibility::Group).with_context(cannot_write)?;
    Root::generate_file(&root).with_context(cannot_write)?;

    let config = ConfigFile { path: file }.load()?;
    let ring = config.keys.create(url.url().host_str().unwrap_or_default())?;
    public_keys::write(&config, &ring)?;
    Ok(config)
}

fn public_url(text: &str) -> anyhow::Result<KaclsUrl> {
    let url: KaclsUrl = text.parse().map_err(anyhow::Error::msg)?;
    keytrail_http::Client::check(url.url())?;
    // It starts the name of every log.
    let host = url.url().host_str().unwrap_or_default();
    ensure!(keytrail_journal::Signer::from_seed(host, &[0; 32]).is_ok(), "its host is not a usable name");
    Ok(url)
}
