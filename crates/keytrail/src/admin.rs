//! Calls from the command line to a running service.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail};
use keytrail_admin::AdminClient;
use keytrail_http::{Client, Fetched, Outbound};
use serde_json::Value;
use tokio::runtime::Runtime;
use url::Url;
use zeroize::Zeroizing;

use crate::config::ConfigFile;

const MAX_TOKEN_FILE_BYTES: usize = 64 * 1024;
const MAX_ANSWER_BYTES: usize = 64 << 20;

/// A blocking client.
pub(crate) struct Caller {
    runtime: Runtime,
    client: Client,
}

impl Caller {
    pub(crate) fn new(outbound: &Outbound) -> anyhow::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        Ok(Self { runtime, client: Client::new(outbound)? })
    }

    /// A POST if there is a body.
    pub(crate) fn call(
        &self,
        url: &Url,
        headers: &[(&str, &str)],
        json: Option<Zeroizing<Vec<u8>>>,
    ) -> anyhow::Result<Fetched> {
        let method = if json.is_some() { "POST" } else { "GET" };
        let answer = self.runtime.block_on(self.client.call(method, url, headers, json, MAX_ANSWER_BYTES));
        answer.with_context(|| format!("cannot reach {url}; check that the service is running there"))
    }
}

/// The JSON of a success, or else the service's own words.
pub(crate) fn read_answer(answer: &Fetched) -> anyhow::Result<Value> {
    match (answer.status, serde_json::from_slice::<Value>(&answer.body)) {
        (200, Ok(json)) => Ok(json),
        (status, Ok(json)) => {
            bail!("{} ({status})", json["details"].as_str().unwrap_or("the service refused"))
        }
        (status, Err(_)) => bail!("the answer ({status}) is not from Keytrail; check the address"),
    }
}

/// A token from `file` (`-` is standard input), or else from the environment variable `name`.
pub(crate) fn read_token(file: Option<&Path>, name: &str) -> anyhow::Result<Zeroizing<String>> {
    let text = match file {
        Some(path) if path == Path::new("-") => {
            let mut text = Zeroizing::new(String::new());
            keytrail_files::decode(io::stdin())?
                .take(MAX_TOKEN_FILE_BYTES as u64)
                .read_to_string(&mut text)?;
            text
        }
        Some(path) => keytrail_files::read_text(path, MAX_TOKEN_FILE_BYTES)?,
        None => std::env::var(name)
            .map_err(|_| anyhow!("no token was given; set {name}, or use --token-file"))?
            .into(),
    };
    // Mail and terminals break long lines, and no token holds white space.
    let token: Zeroizing<String> = text.split_whitespace().collect::<String>().into();
    anyhow::ensure!(
        token.bytes().all(|byte| byte.is_ascii_graphic()) && !token.is_empty(),
        "the token is empty or not plain text"
    );
    Ok(token)
}

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub(crate) struct AdminArgs {
    /// A node's admin listener, such as https://node1.example.com:9443 [default: the configured one]
    #[arg(long, value_name = "URL", env = "KEYTRAIL_ADMIN")]
    admin: Option<Url>,
    /// Read your token from this file instead of KEYTRAIL_TOKEN
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Trust these PEM certificates too
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
}

impl AdminArgs {
    /// The client of the node, and the operator's token.
    pub(crate) fn connect(&self, config: &ConfigFile) -> anyhow::Result<(AdminClient, Zeroizing<String>)> {
        let token = read_token(self.token_file.as_deref(), "KEYTRAIL_TOKEN")?;
        let (admin, mut outbound) = match &self.admin {
            Some(url) => (url.clone(), Outbound::default()),
            None => config.load().and_then(|config| Ok((config.admin_url()?, config.outbound)))?,
        };
        outbound.ca = self.ca.clone().or(outbound.ca);
        Ok((AdminClient::new(&admin, &outbound)?, token))
    }
}
