//! `keytrail token`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, anyhow, ensure};
use jiff::Timestamp;
use keytrail_access::operator::{self, Action, Narrowing, Role};
use keytrail_auditor::{Period, Zone};
use keytrail_event::ControlAction;
use keytrail_files::Span;
use zeroize::Zeroizing;

use super::controls::OrderArgs;
use crate::admin::read_token;
use crate::config::ConfigFile;
use crate::public_keys;
use crate::terminal::{say, tell};

const LONGEST_LIFE_DAYS: u64 = 366;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Print a new token. This needs the keyring
    Mint {
        /// admin, responder or auditor
        #[arg(long)]
        role: Role,
        /// Whose it is, as events will name them; best their email address
        #[arg(long, value_name = "NAME")]
        subject: String,
        /// How long it lasts, up to a year
        #[arg(long = "for", value_name = "TIME", default_value = "12h", visible_alias = "ttl")]
        lasts: Span,
    },
    /// Print a narrower copy of a token. This needs no key and no configuration
    #[command(group = clap::ArgGroup::new("narrowing").required(true).multiple(true))]
    Attenuate {
        #[command(flatten)]
        token: Token,
        /// Let it last only this long from now
        #[arg(long = "for", value_name = "TIME", visible_alias = "ttl", group = "narrowing")]
        lasts: Option<Span>,
        /// Leave only these actions, such as read,export or block
        #[arg(long, value_name = "ACTIONS", value_delimiter = ',', group = "narrowing")]
        only: Vec<Action>,
        /// Leave only this period of the trail, in UTC: 2026-11, 2026-Q4, "last month", "2026-10 to 2027-03"
        #[arg(long, value_name = "WHEN", group = "narrowing")]
        period: Option<String>,
        /// Leave only orders that end within this time
        #[arg(long, value_name = "TIME", group = "narrowing")]
        longest: Option<Span>,
        /// Leave only blocking users, and this many in an hour
        #[arg(long, value_name = "USERS", group = "narrowing")]
        per_hour: Option<u32>,
    },
    /// Show whose a token is, what it allows, and its ids
    Inspect {
        #[command(flatten)]
        token: Token,
    },
    /// End a token, and every copy narrowed from it
    Revoke {
        /// An id from `keytrail token inspect`, or an event's `root_token_id`
        #[arg(required_unless_present = "operator")]
        id: Option<String>,
        /// End every token that was minted under this name so far
        #[arg(long, value_name = "NAME", conflicts_with = "id")]
        operator: Option<String>,
        #[command(flatten)]
        order: OrderArgs,
    },
}

#[derive(clap::Args)]
pub(crate) struct Token {
    /// A file that holds the token, or - for standard input [default: KEYTRAIL_TOKEN]
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
}

impl Token {
    fn read(&self) -> anyhow::Result<Zeroizing<String>> {
        read_token(self.token_file.as_deref(), "KEYTRAIL_TOKEN")
    }
}

pub(crate) fn run(command: Command, config: &ConfigFile) -> anyhow::Result<ExitCode> {
    let now = Timestamp::now();
    let after = |span: Span| now.checked_add(span.0).context("that is too long");
    let token = match command {
        Command::Mint { role, subject, lasts } => {
            ensure!(
                (1..=LONGEST_LIFE_DAYS * 86_400).contains(&lasts.0.as_secs()),
                "a token lasts a second at least, and {LONGEST_LIFE_DAYS} days at most"
            );
            operator::mint(
                &config.load()?.keys.load()?.expose_operator_seed(),
                &subject,
                role,
                after(lasts)?,
            )?
        }
        Command::Attenuate { token, lasts, only, period, longest, per_hour } => {
            let period = period.map(|text| Period::parse(&text, &Zone::default(), now)?.if_not_empty());
            let mut narrowing = Narrowing::default();
            narrowing.expires = lasts.map(after).transpose()?;
            narrowing.period =
                period.transpose().map_err(|why| anyhow!(why))?.map(|period| period.start..period.end);
            (narrowing.actions, narrowing.longest) = (only, longest.map(|span| span.0));
            narrowing.per_hour = per_hour;
            let token = token.read()?;
            warn_of_widening(&token, &narrowing)?;
            operator::attenuate(&token, &narrowing)?
        }
        Command::Inspect { token } => return inspect(&token.read()?, config),
        Command::Revoke { id, operator, order } => {
            let action =
                if id.is_some() { ControlAction::RevokeToken } else { ControlAction::RevokeOperator };
            return order.give(action, &id.or(operator).unwrap_or_default(), None, config);
        }
    };
    say(&*token)?;
    // Minting leaves no event, so this is the moment to note the id.
    let (id, _) = operator::blocks(&token)?.pop().unwrap_or_default();
    tell(format!("Its id, which `keytrail token revoke` takes, is {id}."));
    Ok(ExitCode::SUCCESS)
}

/// What is asked for beyond the token is silently not given.
fn warn_of_widening(token: &str, narrowing: &Narrowing) -> anyhow::Result<()> {
    let blocks = operator::blocks(token)?;
    let stated = |name: &'static str| {
        let lines = blocks.iter().flat_map(|(_, datalog)| datalog.lines());
        lines.filter_map(move |line| {
            Some(line.strip_prefix(name)?.strip_prefix('(')?.strip_suffix(");")?.trim_matches('"'))
        })
    };
    let end = stated("expires").filter_map(|time| time.parse::<Timestamp>().ok()).min();
    if let Some(end) = end.filter(|&end| narrowing.expires.is_some_and(|asked| asked > end)) {
        tell(format!(
            "warning: it ends at {end:.0}, with the token that it is made from; mint a longer one first."
        ));
    }
    if let Some(role) = stated("role").find_map(|role| role.parse::<Role>().ok()) {
        for action in narrowing.actions.iter().filter(|&&action| !role.allows(action)) {
            tell(format!("warning: the role {role} may not {action}, so neither may this token."));
        }
    }
    Ok(())
}

fn inspect(token: &str, config: &ConfigFile) -> anyhow::Result<ExitCode> {
    for (id, datalog) in operator::blocks(token)? {
        say(format!("id {id}"))?;
        datalog.lines().try_for_each(|line| say(format!("  {line}")))?;
    }
    if !config.path.exists() {
        tell(format!("Its signature was not checked, as there is no {}.", config.path.display()));
        return Ok(ExitCode::SUCCESS);
    }
    let operator = public_keys::operators(&config.load()?)?.identify(token)?;
    ensure!(Timestamp::now() < operator.expires, operator::TokenError::Expired(operator.expires));
    tell(format!(
        "It is genuine: {}, {}, until {:.0}. `keytrail controls` lists revoked ids.",
        operator.name, operator.role, operator.expires
    ));
    Ok(ExitCode::SUCCESS)
}
