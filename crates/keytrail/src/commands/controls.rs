//! Containment: `block`, `unblock`, `lockdown`, `approve` and `controls`.

use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, bail};
use jiff::Timestamp;
use keytrail_admin::{Listing, MAX_WAIT, NodeStatus, Order, Receipt};
use keytrail_event::{Control, ControlAction, names};
use keytrail_files::Span;

use crate::admin::AdminArgs;
use crate::config::ConfigFile;
use crate::terminal::{json_line, table, tell};

/// Without --wait, the answer still says how far the order has come in this time.
const BRIEF_WAIT: Duration = Duration::from_secs(2);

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
    /// Stop waiting for a node that is gone for good
    ForgetNode {
        /// Its log, as `keytrail controls` shows it
        log: String,
        #[command(flatten)]
        order: OrderArgs,
    },
    /// List the blocks, lockdowns, approvals and revocations in force, and the nodes that have not confirmed them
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
    /// A Drive link or file id, or a name as events have it
    #[arg(long, value_name = "NAME")]
    resource: Option<String>,
}

#[derive(clap::Args)]
pub(crate) struct OrderArgs {
    /// Why, for the record
    #[arg(long, default_value = "", hide_default_value = true)]
    reason: String,
    /// Fail unless every known node confirms it within this time [default: 30s]
    #[arg(long, value_name = "TIME", num_args = 0..=1, default_missing_value = "30s")]
    wait: Option<Span>,
    /// Take the target letter for letter, as for an odd name that an event has
    #[arg(long)]
    exact: bool,
    #[command(flatten)]
    connection: AdminArgs,
}

pub(crate) fn run(command: Command, config: &ConfigFile) -> anyhow::Result<ExitCode> {
    use ControlAction::*;
    let pick = |target: Target, for_user, for_resource| match target.user {
        Some(user) => (for_user, user),
        None => (for_resource, target.resource.unwrap_or_default()),
    };
    let ((action, target), lasts, order) = match command {
        Command::Block { target, lasts, order } => (pick(target, BlockUser, BlockResource), lasts, order),
        Command::Unblock { target, order } => (pick(target, UnblockUser, UnblockResource), None, order),
        Command::Lockdown { lift, lasts, order } => {
            ((if lift { LiftLockdown } else { Lockdown }, String::new()), lasts, order)
        }
        Command::Approve { user, close: true, order, .. } => ((CloseExport, user), None, order),
        Command::Approve { user, lasts, order, .. } => ((ApproveExport, user), Some(lasts), order),
        Command::ForgetNode { log, order } => ((ForgetNode, log), None, order),
        Command::Controls { json, connection } => return list(&connection, json, config),
    };
    order.give(action, &target, lasts, config)
}

impl OrderArgs {
    pub(super) fn give(
        &self,
        action: ControlAction,
        target: &str,
        lasts: Option<Span>,
        config: &ConfigFile,
    ) -> anyhow::Result<ExitCode> {
        // The node reads the target too, but one of the first release would take it as it is written.
        let target = match action {
            _ if self.exact => target.to_owned(),
            ControlAction::BlockUser | ControlAction::ApproveExport => {
                names::person(target).context("--user")?
            }
            ControlAction::BlockResource => names::resource(target).context("--resource")?,
            _ => target.to_owned(),
        };
        let mut order = Order::new(action, &target);
        order.reason.clone_from(&self.reason);
        order.duration = lasts.map(|span| span.0);
        order.is_exact = self.exact;
        order.wait = self.wait.map_or(BRIEF_WAIT, |span| span.0);
        if order.wait > MAX_WAIT {
            bail!(
                "--wait can be {} s at most; `keytrail controls` shows later confirmations",
                MAX_WAIT.as_secs()
            );
        }
        let (client, token) = self.connection.connect(config)?;
        let mut receipt = client.order(&token, &order)?;
        // A lift goes as it is written, as a block may have that very target. The first release reads it no further.
        let understood = match order.action {
            ControlAction::UnblockUser | ControlAction::CloseExport => names::person(&target).ok(),
            ControlAction::UnblockResource => names::resource(&target).ok(),
            _ => None,
        };
        if let Some(name) = understood.filter(|it| *it != target && receipt.nodes.is_empty() && !self.exact) {
            order.target = name;
            receipt = client.order(&token, &order)?;
        }
        describe(&receipt).into_iter().for_each(tell);
        if self.wait.is_some() && !receipt.is_everywhere() {
            bail!("not every node has confirmed the order. It stands, and reaches them when they are back");
        }
        Ok(ExitCode::SUCCESS)
    }
}

/// "In force" and "Done" stand alone only if every known node has confirmed the order.
fn describe(receipt: &Receipt) -> Vec<String> {
    let Control { action, target, until, .. } = &receipt.control;
    let until = until.map(|until| format!(" until {until:.0}")).unwrap_or_default();
    let order = format!("{}{until}", format!("{action} {target}").trim());
    let state =
        if receipt.lifted.is_some() || *action == ControlAction::ForgetNode { "Done" } else { "In force" };
    let known = receipt.nodes.len();
    let confirmed = known - receipt.lagging().count();
    let mut lines = vec![match receipt.lifted {
        Some(0) => {
            format!("warning: {order} lifted nothing here; `keytrail controls` lists what is in force.")
        }
        _ if !receipt.shared => format!("{state}: {order}. Without [kafka], it holds on this node only."),
        _ if known == 0 => {
            format!("{state} on this node: {order}. It is of an earlier release, and cannot tell of others.")
        }
        _ if receipt.is_everywhere() => {
            format!("{state}: {order}. Confirmed by {known} of {known} known nodes.")
        }
        _ if confirmed == known && known == 1 => format!("{state} on this node only: {order}."),
        _ => format!("{state} on {confirmed} of {known} known nodes only: {order}."),
    }];
    if receipt.shared && known > 0 {
        let line = |node: &NodeStatus| {
            format!(
                "  {}  {}",
                if node.unconfirmed.is_empty() { "confirmed    " } else { "NOT CONFIRMED" },
                node.name()
            )
        };
        lines.extend(receipt.nodes.iter().map(line));
        lines.extend((!receipt.current).then(|| {
            "warning: this node is out of touch with Kafka. Give the order to each other node with --admin.".into()
        }));
    }
    lines.extend(receipt.warning.iter().map(|warning| format!("warning: {warning}.")));
    lines
}

fn list(connection: &AdminArgs, as_json: bool, config: &ConfigFile) -> anyhow::Result<ExitCode> {
    let (client, token) = connection.connect(config)?;
    let listing = client.list(&token)?;
    if as_json {
        json_line(&listing)?;
        return Ok(ExitCode::SUCCESS);
    }
    let Listing { controls, shared, synced, ignored, nodes } = listing;
    let row = |control: Control| {
        let confirmed = nodes.iter().filter(|node| !node.unconfirmed.contains(&control.id)).count();
        [
            control.action.to_string(),
            control.target,
            format!("{:.0}", control.issued),
            control.until.map_or_else(|| "no end".to_owned(), |until| format!("{until:.0}")),
            control.operator,
            control.reason,
            if nodes.is_empty() { "unknown".into() } else { format!("{confirmed} of {}", nodes.len()) },
        ]
    };
    table(["control", "target", "since", "until", "by", "reason", "nodes"], controls.into_iter().map(row))?;
    if !shared {
        return Ok(ExitCode::SUCCESS);
    }
    for node in &nodes {
        tell(match node.unconfirmed.len() {
            0 => format!("{} has confirmed all of them.", node.name()),
            lacking => format!("warning: {} has NOT CONFIRMED {lacking} of them.", node.name()),
        });
    }
    match synced {
        Some(synced) => tell(format!(
            "This node last had all of Kafka's controls {} s ago.",
            Timestamp::now().duration_since(synced).as_secs()
        )),
        None => tell("This node has never read Kafka's controls, so it may lack some."),
    }
    if ignored > 0 {
        tell(format!(
            "warning: it ignored {ignored} of Kafka's records, as forged or under a control key that it lacks or has \
             disabled. Check that it has the newest keyring."
        ));
    }
    Ok(ExitCode::SUCCESS)
}
