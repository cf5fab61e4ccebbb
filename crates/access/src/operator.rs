//! Operators' tokens, which are biscuits. A holder can narrow one offline, and can never widen it.
//!
//! The first block, which only the keyring can sign, holds `keytrail(1)`, `operator(name)`, `role(role)`,
//! `minted(microseconds)` and a check on `time`. A request adds `time(now)`, `action(name)`, and where they apply `reads(from, until)`,
//! `lasts(seconds)` and `blocked_this_hour(users)`. Later blocks can only add checks on those.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;
use std::time::Duration;

use biscuit_auth::builder::{Term, fact, string};
use biscuit_auth::format::schema::{self, op::Content, op_binary::Kind};
use biscuit_auth::macros::{authorizer, biscuit, block_merge};
use biscuit_auth::{
    Algorithm, Authorizer, AuthorizerBuilder, AuthorizerLimits, Biscuit, BlockBuilder, KeyPair,
};
use biscuit_auth::{PrivateKey, PublicKey, UnverifiedBiscuit};
use jiff::Timestamp;
use ring::digest::{SHA256, digest};
use zeroize::Zeroizing;

pub(crate) const KEY_ID_PREFIX: &str = "key:";
const MAX_TOKEN_BYTES: usize = 8 * 1024;
const MAX_FACTS: usize = 64;
const MAX_NAME_BYTES: usize = 128;
const LIMITS: AuthorizerLimits =
    AuthorizerLimits { max_facts: 200, max_iterations: 10, max_time: Duration::from_secs(2) };

macro_rules! words {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $word:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum $name { $($(#[$variant_doc])* $variant,)* }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $word,)* }
            }
        }

        impl FromStr for $name {
            type Err = String;

            fn from_str(word: &str) -> Result<Self, String> {
                let found = Self::ALL.iter().find(|known| known.as_str() == word).copied();
                found.ok_or_else(|| format!("choose from {}", [$($word,)*].join(", ")))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(self.as_str())
            }
        }
    };
}

words! {
    Role {
        Admin = "admin",
        Responder = "responder",
        Auditor = "auditor",
    }
}

words! {
    Action {
        /// Look at events, findings and reports.
        Read = "read",
        /// Download them.
        Export = "export",
        /// See the controls in force.
        List = "list",
        Triage = "triage",
        Block = "block",
        Unblock = "unblock",
        BlockResource = "block-resource",
        UnblockResource = "unblock-resource",
        Lockdown = "lockdown",
        LiftLockdown = "lift-lockdown",
        /// Approve an administrator's export, or close the window.
        Approve = "approve",
        /// Revoke tokens, or forget a node.
        Revoke = "revoke",
    }
}

impl Role {
    pub fn allows(self, action: Action) -> bool {
        match self {
            Self::Admin => true,
            Self::Responder => !matches!(action, Action::LiftLockdown | Action::Approve | Action::Revoke),
            Self::Auditor => matches!(action, Action::Read | Action::Export | Action::List),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TokenError {
    #[error("this is not an operator's token; `keytrail token mint` makes one")]
    Malformed,
    #[error("the token was not made by this deployment, or its signing key is disabled")]
    Foreign,
    #[error("the token expired at {0:.0}; ask for a new one")]
    Expired(Timestamp),
    #[error("the token was revoked")]
    Revoked,
    #[error("the role {0} may not {1}")]
    Role(Role, Action),
    #[error("the token was narrowed, and does not cover this")]
    Narrowed,
    #[error("an operator's name is 1 to {MAX_NAME_BYTES} visible ASCII characters, such as an email address")]
    BadName,
    #[error("this is not a list of operator keys, each of which looks like ed25519/<64 hex digits>")]
    BadKey,
}

/// Signs a token with the Ed25519 key that `seed` makes.
pub fn mint(
    seed: &[u8],
    name: &str,
    role: Role,
    expires: Timestamp,
) -> Result<Zeroizing<String>, TokenError> {
    // Plain names only, so that one person cannot pass for two, or for another.
    if !(1..=MAX_NAME_BYTES).contains(&name.len()) || !name.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(TokenError::BadName);
    }
    let key = PrivateKey::from_bytes(seed, Algorithm::Ed25519).map_err(|_| TokenError::BadKey)?;
    let (role, expires) = (role.as_str(), date(expires));
    let minted = Timestamp::now().as_microsecond();
    let first = biscuit!(
        "keytrail(1); operator({name}); role({role}); minted({minted}); expires({expires}); check if time($now), $now < {expires};"
    );
    let token = first.build(&KeyPair::from(&key)).and_then(|token| token.to_base64());
    token.map(Into::into).map_err(|_| TokenError::BadKey)
}

/// What to take away from a token.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Narrowing {
    pub expires: Option<Timestamp>,
    /// If any, the only actions left.
    pub actions: Vec<Action>,
    /// The only part of the trail left. The token is then good for nothing but the trail.
    pub period: Option<Range<Timestamp>>,
    /// The longest that an order may last. The token is then good only for orders that end.
    pub longest: Option<Duration>,
    /// The most users that may be blocked in an hour. The token is then good only for blocking users.
    pub per_hour: Option<u32>,
}

/// Needs no key. The facts beside the checks only tell a reader what the checks will accept.
pub fn attenuate(token: &str, narrowing: &Narrowing) -> Result<Zeroizing<String>, TokenError> {
    let mut block = BlockBuilder::new();
    if let Some(expires) = narrowing.expires.map(date) {
        block = block_merge!(block, "expires({expires}); check if time($now), $now < {expires};");
    }
    if !narrowing.actions.is_empty() {
        let actions = Term::Set(narrowing.actions.iter().map(|action| string(action.as_str())).collect());
        block = block_merge!(block, "check if action($action), {actions}.contains($action);");
    }
    if let Some(period) = &narrowing.period {
        let (from, until) = (date(period.start), date(period.end));
        block = block_merge!(
            block,
            "period({from}, {until}); check if reads($a, $b), $a >= {from}, $b <= {until};"
        );
    }
    if let Some(longest) = narrowing.longest.map(seconds) {
        block = block_merge!(block, "check if lasts($seconds), $seconds <= {longest};");
    }
    if let Some(most) = narrowing.per_hour.map(i64::from) {
        block = block_merge!(block, "check if blocked_this_hour($users), $users <= {most};");
    }
    let narrowed = unverified(token)?.append(block).and_then(|token| token.to_base64());
    narrowed.map(Into::into).map_err(|_| TokenError::Malformed)
}

/// Each block's id and Datalog, first to last, with no check of who signed them.
/// Revoking an id ends every token that has that block.
pub fn blocks(token: &str) -> Result<Vec<(String, String)>, TokenError> {
    let token = unverified(token)?;
    let read = |(index, id): (usize, Vec<u8>)| Some((block_id(&id), token.print_block_source(index).ok()?));
    token
        .revocation_identifiers()
        .into_iter()
        .enumerate()
        .map(read)
        .collect::<Option<_>>()
        .ok_or(TokenError::Malformed)
}

/// The public keys that operators' tokens are checked with. Its text form has one a line.
#[derive(Clone, Debug)]
pub struct OperatorKeys(Vec<PublicKey>);

impl OperatorKeys {
    pub fn from_ed25519(keys: &[Vec<u8>]) -> Self {
        Self(keys.iter().filter_map(|key| PublicKey::from_bytes(key, Algorithm::Ed25519).ok()).collect())
    }

    /// What [`Operator::key_id`] is for each.
    pub fn ids(&self) -> impl Iterator<Item = String> {
        self.0.iter().map(key_id)
    }

    /// Says whose the token is. What it may do, and whether it still counts, is up to [`Operator::may`].
    pub fn identify(&self, token: &str) -> Result<Operator, TokenError> {
        let unverified = unverified(token)?;
        let verified = self.0.iter().find_map(|key| Some((key, unverified.clone().verify(key).ok()?)));
        let (key, token) = verified.ok_or(TokenError::Foreign)?;
        let read = || {
            let mut world = AuthorizerBuilder::new().set_limits(LIMITS).build(&token).ok()?;
            is_simple(&world).then_some(())?;
            // `query` sees the first block only; `query_all` the holder's too, which can only shorten.
            let (name, role): (String, String) = world
                .query_exactly_one("is($name, $role) <- keytrail(1), operator($name), role($role)")
                .ok()?;
            let minted: Vec<(i64,)> = world.query("was($at) <- minted($at)").ok()?;
            let ends: Vec<(Date,)> = world.query_all("ends($at) <- expires($at)").ok()?;
            let periods: Vec<(Date, Date)> =
                world.query_all("covers($from, $until) <- period($from, $until)").ok()?;
            let periods = periods.into_iter().map(|(from, until)| from.0..until.0);
            Some(Operator {
                name,
                role: role.parse().ok()?,
                expires: ends.into_iter().map(|(end,)| end.0).min()?,
                period: periods.reduce(|a, b| a.start.max(b.start)..a.end.min(b.end)),
                ids: token.revocation_identifiers().iter().map(|id| block_id(id)).collect(),
                key_id: key_id(key),
                minted: minted.first().and_then(|&(micros,)| Timestamp::from_microsecond(micros).ok()),
                token: token.clone(),
            })
        };
        read().ok_or(TokenError::Malformed)
    }
}

impl FromStr for OperatorKeys {
    type Err = TokenError;

    fn from_str(text: &str) -> Result<Self, TokenError> {
        let lines = text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
        let read = |line: &str| hex::decode(line.strip_prefix("ed25519/")?).ok();
        let keys: Vec<_> = lines.map(read).collect::<Option<_>>().ok_or(TokenError::BadKey)?;
        Some(Self::from_ed25519(&keys))
            .filter(|it| !keys.is_empty() && it.0.len() == keys.len())
            .ok_or(TokenError::BadKey)
    }
}

impl fmt::Display for OperatorKeys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|key| writeln!(f, "ed25519/{}", key.to_bytes_hex()))
    }
}

/// The holder of a genuine token.
#[non_exhaustive]
pub struct Operator {
    pub name: String,
    pub role: Role,
    pub expires: Timestamp,
    /// The part of the trail that the token was narrowed to. Queries are cut to it before they are authorized.
    pub period: Option<Range<Timestamp>>,
    /// One for each block. The token is revoked if any of them is.
    pub ids: Vec<String>,
    /// Names the key that signed it.
    pub key_id: String,
    /// `None` for a token of the first release.
    pub minted: Option<Timestamp>,
    token: Biscuit,
}

/// What an operator asks to do.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Request {
    pub action: Action,
    /// The times of the events that it touches.
    pub reads: Option<Range<Timestamp>>,
    /// How long the order lasts, if it ends.
    pub lasts: Option<Duration>,
    /// For a block of a user: how many the operator will then have blocked within the hour.
    pub blocked_this_hour: Option<u32>,
}

impl From<Action> for Request {
    fn from(action: Action) -> Self {
        Self { action, reads: None, lasts: None, blocked_this_hour: None }
    }
}

impl Operator {
    /// The id of this very token.
    pub fn id(&self) -> &str {
        self.ids.last().map_or("", String::as_str)
    }

    /// The id of its first block, which every copy has.
    pub fn root_id(&self) -> &str {
        self.ids.first().map_or("", String::as_str)
    }

    pub fn may(
        &self,
        request: &Request,
        is_revoked: impl Fn(&str) -> bool,
        now: Timestamp,
    ) -> Result<(), TokenError> {
        if self.ids.iter().any(|id| is_revoked(id)) {
            return Err(TokenError::Revoked);
        }
        if now >= self.expires {
            return Err(TokenError::Expired(self.expires));
        }
        if !self.role.allows(request.action) {
            return Err(TokenError::Role(self.role, request.action));
        }
        let (now, action) = (date(now), request.action.as_str());
        // Biscuit counts whole seconds, so the end is rounded up.
        let end = |end: Timestamp| date(end.checked_add(Duration::from_nanos(999_999_999)).unwrap_or(end));
        let reads = request.reads.as_ref().map(|reads| fact("reads", &[date(reads.start), end(reads.end)]));
        let lasts = request.lasts.map(|lasts| fact("lasts", &[seconds(lasts)]));
        let blocked =
            request.blocked_this_hour.map(|users| fact("blocked_this_hour", &[Term::Integer(users.into())]));
        let world = authorizer!("time({now}); action({action}); allow if true;").set_limits(LIMITS);
        let world = reads.into_iter().chain(lasts).chain(blocked).try_fold(world, AuthorizerBuilder::fact);
        world
            .and_then(|world| world.build(&self.token)?.authorize())
            .map(drop)
            .map_err(|_| TokenError::Narrowed)
    }
}

/// Whether the token's Datalog is sure to be quick. Its holder can add any, and the library checks its limits
/// only between steps, one of which can take for ever. So there are no rules, joins, loops or patterns.
fn is_simple(world: &Authorizer) -> bool {
    fn is_quick(op: &schema::Op) -> bool {
        match &op.content {
            Some(Content::Closure(closure)) => closure.params.is_empty() && closure.ops.iter().all(is_quick),
            Some(Content::Binary(binary)) => ![Kind::Regex, Kind::Add].map(i32::from).contains(&binary.kind),
            _ => true,
        }
    }
    let Ok(snapshot) = world.snapshot() else { return false };
    let blocks = snapshot.world.blocks;
    let mut queries = blocks.iter().flat_map(|block| &block.checks).flat_map(|check| &check.queries);
    blocks.iter().all(|block| block.rules.is_empty())
        && blocks.iter().map(|block| block.facts.len()).sum::<usize>() <= MAX_FACTS
        && queries.all(|query| {
            query.body.len() <= 1 && query.expressions.iter().flat_map(|it| &it.ops).all(is_quick)
        })
}

fn unverified(token: &str) -> Result<UnverifiedBiscuit, TokenError> {
    let token = Some(token.trim()).filter(|token| token.len() <= MAX_TOKEN_BYTES);
    token.and_then(|token| UnverifiedBiscuit::from_base64(token).ok()).ok_or(TokenError::Malformed)
}

/// Biscuit's identifier is the block's signature, which has no place in an event.
fn block_id(revocation_identifier: &[u8]) -> String {
    hex::encode(&digest(&SHA256, revocation_identifier).as_ref()[..16])
}

fn key_id(key: &PublicKey) -> String {
    format!("{KEY_ID_PREFIX}{}", &key.to_bytes_hex()[..16])
}

fn date(time: Timestamp) -> Term {
    Term::Date(time.as_second().try_into().unwrap_or(0))
}

fn seconds(duration: Duration) -> Term {
    Term::Integer(duration.as_secs().try_into().unwrap_or(i64::MAX))
}

/// A date from a query. The library's own conversion panics on a large one.
struct Date(Timestamp);

impl TryFrom<Term> for Date {
    type Error = biscuit_auth::error::Token;

    fn try_from(term: Term) -> Result<Self, Self::Error> {
        let Term::Date(seconds) = term else { return Err(Self::Error::ConversionError("not a date".into())) };
        Ok(Self(Timestamp::from_second(seconds.try_into().unwrap_or(i64::MAX)).unwrap_or(Timestamp::MAX)))
    }
}
