//! Blocking and unblocking a user, from a finding or from their timeline.

use askama::Template;
use keytrail_access::operator::Action;
use keytrail_event::{Control, ControlAction};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

use super::words;
use crate::call::Fields;
use crate::controls::{self, Order};
use crate::failure::Result;
use crate::reply::{self, Reply};
use crate::visitor::Visitor;

const DURATIONS: [(&str, &str); 5] =
    [("1h", "1 hour"), ("12h", "12 hours"), ("24h", "24 hours"), ("7d", "7 days"), ("", "Until unblocked")];

const IN_FORM: &AsciiSet = &CONTROLS.add(b'%').add(b' ');

#[derive(Template)]
#[template(path = "parts/containment.html")]
pub(super) struct Containment {
    /// Percent-encoded, as a page spells out invisible characters, and the order must name the real address.
    user: String,
    finding: String,
    /// Unknown to a token that may not list controls.
    /// With each, the nodes that have confirmed it.
    blocks: Option<Vec<(Control, String)>>,
    /// Those that the token may order.
    durations: Vec<(&'static str, &'static str)>,
    may_unblock: bool,
    has_node: bool,
    form_key: String,
}

impl Containment {
    /// `None` if the token may neither see nor change whether the user is blocked.
    pub(super) fn new(visitor: &Visitor<'_>, user: &str, finding: Option<&str>) -> Option<Self> {
        let is_theirs = |it: &Control| it.action == ControlAction::BlockUser && it.target == user;
        let may_block_for =
            |(length, _): &(&str, &str)| visitor.may(controls::block_for(length.parse().ok()));
        let standing = &visitor.app.standing;
        let with_reach = |block| {
            let reach = standing.reach(&block);
            (block, reach)
        };
        let panel = Self {
            user: utf8_percent_encode(user, IN_FORM).to_string(),
            finding: finding.unwrap_or_default().into(),
            blocks: visitor
                .may(Action::List)
                .then(|| standing.in_force(is_theirs).into_iter().map(with_reach).collect()),
            durations: DURATIONS.into_iter().filter(may_block_for).collect(),
            may_unblock: visitor.may(Action::Unblock),
            has_node: visitor.app.admin.is_some(),
            form_key: visitor.form_key.clone(),
        };
        (panel.blocks.is_some() || panel.may_unblock || !panel.durations.is_empty()).then_some(panel)
    }

    fn is_blocked(&self) -> bool {
        self.blocks.iter().flatten().next().is_some()
    }

    /// A block that ends can still be made longer.
    fn offers_block(&self) -> bool {
        !self.durations.is_empty() && self.blocks.iter().flatten().all(|(block, _)| block.until.is_some())
    }

    fn offers_unblock(&self) -> bool {
        self.may_unblock && (self.blocks.is_none() || self.is_blocked())
    }
}

pub(crate) fn order(visitor: &Visitor<'_>, form: &Fields) -> Result<Reply> {
    let action = ControlAction::from(form.required("action")?);
    let user = &*percent_decode_str(form.required("user")?).decode_utf8_lossy();
    let finding = form.get("finding").filter(|id| id.bytes().all(|byte| byte.is_ascii_alphanumeric()));
    let reason = [form.owned("reason"), finding.map(|id| format!("(finding {id})"))];
    let is_block = action == ControlAction::BlockUser;
    let order = Order {
        action,
        target: user.into(),
        reason: reason.into_iter().flatten().collect::<Vec<_>>().join(" "),
        duration: form.parsed("duration")?.filter(|_| is_block),
        exact: true,
    };
    let receipt = controls::give(visitor, order)?;
    let done = match (is_block, receipt.shared, receipt.is_everywhere()) {
        (true, false, _) => "block-here",
        (true, true, true) => "block",
        (true, true, false) => "block-partly",
        (false, true, false) => "unblock-partly",
        (false, ..) => "unblock",
    };
    Ok(reply::redirect(&match finding {
        Some(id) => format!("/findings/{id}?done={done}"),
        None => format!("{}&done={done}", words::person_link(user)),
    }))
}

/// Only fixed words, so that a link cannot put its own on the page.
pub(super) fn what_was_done(query: &Fields) -> Option<&'static str> {
    Some(match query.get("done")? {
        "triage" => "Your verdict is on record.",
        "block" => "The block is in force. Every known node has confirmed it.",
        "block-partly" => "The block holds on one node at least, but not every node has confirmed it yet.",
        "unblock-partly" => {
            "The block is lifted on one node at least, but not every node has confirmed that yet."
        }
        "block-here" => "The block is in force. Without Kafka, it holds on that one node.",
        "unblock" => "The block is lifted.",
        _ => return None,
    })
}
