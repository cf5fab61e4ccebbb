//! `keytrail gmail wrap-keys`. It goes through the service, so that each key is authorized and recorded.
//!
//! `inputs` reads the files and sorts them by user, `enrol` decides what becomes of each key, `profile` holds
//! Gmail's rules for certificates, and `output` owns the directory that GAM reads.

mod enrol;
mod inputs;
mod names;
pub(super) mod output;
pub(super) mod profile;
mod tally;
mod wrapper;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use keytrail_access::KaclsUrl;
use keytrail_files::{Secret, Visibility};

use self::enrol::Enrolment;
use self::inputs::Inputs;
use self::tally::Tally;
use self::wrapper::Wrapper;
use crate::config::ConfigFile;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Check and wrap users' S/MIME keys, and write what GAM and the Gmail API take
    #[command(
        after_help = "Keys are named after their users, like ann@example.com.p12 or ann@example.com.sign.key, and \
        may be PEM, DER or PKCS#12. Certificates may be in any of the files. For each user it writes \
        ann@example.com.wrap and .p7pem for GAM, and .json for the Gmail API. A separate signing key goes under \
        signing/, and a replaced key under previous/. A run can be repeated: it does only what has changed."
    )]
    WrapKeys(Args),
}

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Files of keys and certificates, or directories of them
    #[arg(required = true)]
    keys: Vec<PathBuf>,
    /// The directory to write to
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// A file with a listed administrator's ID token from the IdP [default: KEYTRAIL_ID_TOKEN]
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Opens encrypted files that have no .pass file beside them [default: KEYTRAIL_KEY_PASSPHRASE]
    #[arg(long, value_name = "FILE")]
    passphrase_file: Option<PathBuf>,
    /// The perimeter to seal with each key
    #[arg(long, default_value = "", hide_default_value = true)]
    perimeter_id: String,
    /// Reach the service here instead of at its configured url
    #[arg(long, value_name = "URL")]
    service: Option<KaclsUrl>,
    /// Only warn of a certificate that breaks Gmail's rules, such as an expired or self-signed one
    #[arg(long)]
    allow_nonconforming: bool,
    /// Check the files, and neither call the service nor write. It needs no token
    #[arg(long)]
    dry_run: bool,
}

/// A failure that every other key would meet too.
#[derive(Debug, thiserror::Error)]
#[error("stopped; what is done is kept, so run it again once this is fixed")]
struct Fatal;

pub(crate) fn run(Command::WrapKeys(args): Command, config: &ConfigFile) -> anyhow::Result<ExitCode> {
    let config = config.load()?;
    let url = config.service()?.access.url;
    let wrapper = (!args.dry_run).then(|| Wrapper::new(&args, &config, &url)).transpose()?;
    let passphrase = match &args.passphrase_file {
        Some(path) => Some(Secret::File(path.clone()).reveal()?),
        None => Secret::Env("KEYTRAIL_KEY_PASSPHRASE".into()).reveal().ok(),
    };

    let mut tally = Tally::default();
    let inputs = Inputs::read(&args.keys, &args.out, passphrase.as_ref().map(|it| it.as_str()), &mut tally)?;
    if !args.dry_run {
        keytrail_files::create_dir(&args.out, Visibility::Owner)
            .with_context(|| format!("cannot make {}", args.out.display()))?;
    }
    let enrolment = Enrolment { args: &args, url: &url, wrapper: wrapper.as_ref(), pool: &inputs.pool };
    for (index, (user, files)) in inputs.users.iter().enumerate() {
        tally.begin(index + 1, inputs.users.len());
        match enrolment.enrol(user, files, &mut tally) {
            Ok(()) => {}
            Err(error) if error.is::<Fatal>() => return Err(error),
            Err(error) => tally.fail(user, format!("{error:#}")),
        }
    }
    Ok(tally.finish(&args))
}
