//! The stable words that events use for operations, outcomes and causes.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// An enum of stable codes that keeps the words of later releases instead of failing on them.
macro_rules! codes {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $code:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        #[non_exhaustive]
        pub enum $name {
            $($(#[$variant_doc])* $variant,)*
            /// A code that this release does not know.
            Other(Box<str>),
        }

        impl $name {
            /// Every code that this release writes.
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn as_str(&self) -> &str {
                match self {
                    $(Self::$variant => $code,)*
                    Self::Other(code) => code,
                }
            }
        }

        impl From<&str> for $name {
            fn from(code: &str) -> Self {
                match code {
                    $($code => Self::$variant,)*
                    _ => Self::Other(code.into()),
                }
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(self.as_str())
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(self.as_str())
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                Ok(String::deserialize(deserializer)?.as_str().into())
            }
        }
    };
}

codes! {
    /// A method of the key service that makes a decision. The code is the method's path.
    Operation {
        Wrap = "wrap",
        Unwrap = "unwrap",
        Digest = "digest",
        Rewrap = "rewrap",
        Delegate = "delegate",
        PrivilegedWrap = "privilegedwrap",
        PrivilegedUnwrap = "privilegedunwrap",
        PrivateKeyDecrypt = "privatekeydecrypt",
        PrivateKeySign = "privatekeysign",
        PrivilegedPrivateKeyDecrypt = "privilegedprivatekeydecrypt",
        WrapPrivateKey = "wrapprivatekey",
    }
}

impl Operation {
    /// Whether the method is for administrators, and so bypasses Google's sharing rules.
    pub fn is_privileged(&self) -> bool {
        use Operation::*;
        matches!(self, PrivilegedWrap | PrivilegedUnwrap | PrivilegedPrivateKeyDecrypt | WrapPrivateKey)
    }
}

codes! {
    Outcome {
        Allowed = "allowed",
        /// The caller's fault: see [`Decision::denial`](crate::Decision::denial).
        Denied = "denied",
        /// Our fault or a peer's: see [`Decision::failure`](crate::Decision::failure).
        Failed = "failed",
    }
}

codes! {
    /// Why a request was denied or failed. `docs/events.md` explains each code.
    Cause {
        MalformedRequest = "malformed_request",
        RequestTooLarge = "request_too_large",
        RequestTimeout = "request_timeout",
        UnsupportedAlgorithm = "unsupported_algorithm",
        BlobInvalid = "blob_invalid",
        DecryptionFailed = "decryption_failed",

        TokenMalformed = "token_malformed",
        UntrustedIssuer = "untrusted_issuer",
        UnknownSigningKey = "unknown_signing_key",
        BadSignature = "bad_signature",
        WrongAudience = "wrong_audience",
        TokenExpired = "token_expired",
        TokenNotYetValid = "token_not_yet_valid",

        UserMismatch = "user_mismatch",
        DomainNotPermitted = "domain_not_permitted",
        GuestNotPermitted = "guest_not_permitted",
        DelegationNotPermitted = "delegation_not_permitted",
        RoleNotPermitted = "role_not_permitted",
        WrongKaclsUrl = "wrong_kacls_url",
        WrongOwnerDomain = "wrong_owner_domain",
        ResourceMismatch = "resource_mismatch",
        SpkiMismatch = "spki_mismatch",
        NotAdmin = "not_admin",
        PeerNotPermitted = "peer_not_permitted",
        PolicyRefused = "policy_refused",
        KeyDisabled = "key_disabled",
        Blocked = "blocked",
        Lockdown = "lockdown",
        ApprovalRequired = "approval_required",
        RateLimited = "rate_limited",

        KeySetUnavailable = "key_set_unavailable",
        PeerFailed = "peer_failed",
        PolicyFailed = "policy_failed",
        RelayBehind = "relay_behind",
        ControlsStale = "controls_stale",
        JournalUnavailable = "journal_unavailable",
        Overloaded = "overloaded",
        Internal = "internal",
    }
}

impl Cause {
    /// Whether this cause is the caller's fault (denied) or not (failed).
    pub fn outcome(&self) -> Outcome {
        use Cause::*;
        match self {
            KeySetUnavailable | PeerFailed | PolicyFailed | RelayBehind | ControlsStale
            | JournalUnavailable | Overloaded | Internal => Outcome::Failed,
            _ => Outcome::Denied,
        }
    }
}

codes! {
    /// What a [`Control`](crate::Control) orders.
    ControlAction {
        BlockUser = "block_user",
        UnblockUser = "unblock_user",
        BlockResource = "block_resource",
        UnblockResource = "unblock_resource",
        Lockdown = "lockdown",
        LiftLockdown = "lift_lockdown",
        /// One of the two approvals that an administrator's export needs.
        ApproveExport = "approve_export",
        /// Voids the approvals that were given before.
        CloseExport = "close_export",
        RevokeToken = "revoke_token",
        /// Ends every token that was minted for an operator before this order.
        RevokeOperator = "revoke_operator",
        /// Takes a node's log off the list of those that must confirm controls.
        ForgetNode = "forget_node",
    }
}
