//! Containment: `block`, `unblock`, `lockdown`, `approve` and `controls`.

use std::process::ExitCode;

use jiff::Timestamp;
use keytrail_event::{Control, ControlAction};
use keytrail_files::Span;
use serde::Deserialize;
use serde_json::json;

use crate::admin::AdminArgs;
use crate::config::ConfigFile;
use crate::terminal::{json_line, table, tell};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Refuse a user or a resource, even with valid tokens
    Block {
        #[command(flatten)]
        target: Target,
        /// End it after this long, such as 30m or 2d [default: until it is lifted]
        #[arg(long = "for", value_name = "TIME", alias = "duration")]
        lasts: Option<Span>,
        #[command(flatten)]
        order: OrderArgs,
    },
    /// Lift every block of a user or a resource
    Unblock {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        order: OrderArgs,
    },
    /// Refuse every request by everybody
    Lockdown {
        /// End the lockdown instead
        #[arg(long)]
        lift: bool,
        /// End it after this long [default: until it is lifted]
        #[arg(long = "for", value_name = "TIME", conflicts_with = "lift")]
        lasts: Option<Span>,
        #[command(flatten)]
        order: OrderArgs,
    },
    /// Give one of the two approvals that an administrator's export needs
    Approve {
        /// The administrator
        #[arg(long, value_name = "EMAIL")]
        user: String,
        /// How long the approval lasts
        #[arg(long = "for", value_name = "TIME", default_value = "1h")]
        lasts: Span,
        /// Void all approvals so far instead
        #[arg(long)]
        close: bool,
        #[command(flatten)]
        order: OrderArgs,
    },
    /// List the blocks, lockdowns, approvals and revocations in force
    Controls {
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        connection: AdminArgs,
    },
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub(crate) struct Target {
    #[arg(long, value_name = "EMAIL")]
    user: Option<String>,
    /// As events name it, such as //googleapis.com/drive/files/ID
    #[arg(long, value_name = "NAME")]
    resource: Option<String>,
}

#[derive(clap::Args)]
pub(crate) struct OrderArgs {
    /// Why, for the record
    #[arg(long, default_value = "", hide_default_value = true)]
    reason: String,
    #[command(flatten)]
    connection: AdminArgs,
}

pub(crate) fn run(command: Command, config: &ConfigFile) -> anyhow::Result<ExitCode> {
    use ControlAction::*;
    let pick = |target: Target, for_user, for_resource| match target.user {
        Some(user) => anyhow::Ok((for_user, address(user)?)),
        None => Ok((for_resource, resource_name(target.resource.unwrap_or_default())?)),
    };
    let ((action, target), lasts, order) = match command {
        Command::Block { target, lasts, order } => (pick(target, BlockUser, BlockResource)?, lasts, order),
        Command::Unblock { target, order } => (pick(target, UnblockUser, UnblockResource)?, None, order),
        Command::Lockdown { lift, lasts, order } => {
            ((if lift { LiftLockdown } else { Lockdown }, String::new()), lasts, order)
        }
        Command::Approve { user, close: true, order, .. } => ((CloseExport, address(user)?), None, order),
        Command::Approve { user, lasts, order, .. } => ((ApproveExport, address(user)?), Some(lasts), order),
        Command::Controls { json, connection } => return list(&connection, json, config),
    };
    order.give(&action, &target, lasts, config)
}

impl OrderArgs {
    pub(super) fn give(
        &self,
        action: &ControlAction,
        target: &str,
        lasts: Option<Span>,
        config: &ConfigFile,
    ) -> anyhow::Result<ExitCode> {
        let duration = lasts.map(|span| format!("{}s", span.0.as_secs()));
        let order = json!({"action": action, "target": target, "reason": self.reason, "duration": duration});
        let answer = self.connection.controls(config, Some(&order))?;
        let Control { action, target, until, .. } = Control::deserialize(&answer["control"])?;
        let until = until.map(|until| format!(" until {until:.0}")).unwrap_or_default();
        let reach = if answer["shared"] == true {
            "The other nodes get it through Kafka."
        } else {
            "Without [kafka], it holds on this node only."
        };
        let order = format!("{action} {target}");
        match answer["lifted"].as_u64() {
            None => tell(format!("In force: {}{until}. {reach}", order.trim())),
            Some(0) => tell(format!(
                "warning: {} lifted nothing here; `keytrail controls` lists what is in force.",
                order.trim()
            )),
            Some(_) => tell(format!("Done: {}. {reach}", order.trim())),
        }
        Ok(ExitCode::SUCCESS)
    }
}

/// A name, a list or a pattern would match nobody, and the block would only look like one.
fn address(given: String) -> anyhow::Result<String> {
    let is_plain =
        |part: &str| !["", "*"].contains(&part) && !part.contains(['@', '<', '>', ',', ';', ':', ' ']);
    let is_address =
        given.trim().split_once('@').is_some_and(|(name, domain)| is_plain(name) && is_plain(domain));
    anyhow::ensure!(is_address, "--user must be an email address, and only one, like ann@example.com");
    Ok(given)
}

/// A link or a bare id would match no request, and the block would only look like one.
fn resource_name(given: String) -> anyhow::Result<String> {
    const ADVICE: &str =
        "Google's resource names look like //googleapis.com/drive/files/ID; `keytrail search` shows them";
    anyhow::ensure!(!given.starts_with("http"), "this is a link. {ADVICE}");
    if !given.starts_with("//") {
        tell(format!("warning: {ADVICE}"));
    }
    Ok(given)
}

fn list(connection: &AdminArgs, as_json: bool, config: &ConfigFile) -> anyhow::Result<ExitCode> {
    let answer = connection.controls(config, None)?;
    if as_json {
        json_line(&answer)?;
        return Ok(ExitCode::SUCCESS);
    }
    let row = |control: Control| {
        let until = control.until.map_or_else(|| "no end".to_owned(), |until| format!("{until:.0}"));
        [
            control.action.to_string(),
            control.target,
            format!("{:.0}", control.issued),
            until,
            control.operator,
            control.reason,
        ]
    };
    table(
        ["control", "target", "since", "until", "by", "reason"],
        Vec::deserialize(&answer["controls"])?.into_iter().map(row),
    )?;
    match Option::<Timestamp>::deserialize(&answer["synced"])? {
        _ if answer["shared"] != true => {}
        Some(synced) => tell(format!(
            "This node last had all of Kafka's controls {} s ago.",
            Timestamp::now().duration_since(synced).as_secs()
        )),
        None => tell("This node has never read Kafka's controls, so it may lack some."),
    }
    if let Some(ignored @ 1..) = answer["ignored"].as_u64() {
        tell(format!(
            "warning: it ignored {ignored} of Kafka's records, as forged or under a control key that it lacks or has \
             disabled. Check that it has the newest keyring."
        ));
    }
    Ok(ExitCode::SUCCESS)
}
