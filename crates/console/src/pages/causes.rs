//! Why a request was refused or a record is doubted, for somebody who does not know the codes.

use keytrail_auditor::Doubt;
use keytrail_event::Cause;

pub(super) fn explain(cause: &Cause) -> Option<&'static str> {
    use Cause::*;
    Some(match cause {
        MalformedRequest => "The request was not in the form that Google's clients send.",
        RequestTooLarge => "The request was larger than any that Google's clients send.",
        RequestTimeout => "The request did not arrive whole in time.",
        UnsupportedAlgorithm => "The client asked for an algorithm that the key service does not offer.",
        BlobInvalid => "The wrapped key was damaged, or was not made by this key service.",
        DecryptionFailed => "The private key could not decrypt what the client sent.",
        TokenMalformed => "A token was missing or could not be read.",
        UntrustedIssuer => "A token came from an issuer that the configuration does not list.",
        UnknownSigningKey => "A token named a signing key that its issuer does not publish.",
        BadSignature => "A token's signature was false. Somebody may have tried to forge one.",
        WrongAudience => "A token was issued for another application.",
        TokenExpired => "A token had expired. Clients usually get a new one and try again.",
        TokenNotYetValid => "A token was dated in the future. Check the clocks of the node and the issuer.",
        UserMismatch => "The person who signed in is not the person whom Google authorized.",
        DomainNotPermitted => "The identity provider may not sign in addresses of this domain.",
        GuestNotPermitted => "The user is a guest, and was not signed in by an identity provider for guests.",
        DelegationNotPermitted => "A delegated token was used beyond what was delegated.",
        RoleNotPermitted => "The role that Google gave the user does not cover this operation.",
        WrongKaclsUrl => {
            "Google issued the token for another key service. Somebody may be relaying requests."
        }
        WrongOwnerDomain => "The token is for a Workspace domain that does not own this key service.",
        ResourceMismatch => "The wrapped key belongs to another resource than the one that the token names.",
        SpkiMismatch => "The private key is not the one that the token names.",
        NotAdmin => "This operation is for the listed administrators only.",
        PeerNotPermitted => "The other key service is not on the list for migration.",
        PolicyRefused => "Google's checks passed, and your perimeter policy refused.",
        KeyDisabled => "The key that wrapped this resource is disabled or destroyed.",
        Blocked => "An operator had blocked this user or this resource.",
        Lockdown => "A lockdown was in force, so no key was released to anybody.",
        ApprovalRequired => "This export needs the approval of two operators, and did not have it.",
        RateLimited => "The caller sent more requests than the limits allow.",
        KeySetUnavailable => {
            "The key service could not fetch the issuer's keys, so it could not check the token."
        }
        PeerFailed => "The other key service did not give the key.",
        PolicyFailed => "The perimeter policy could not be evaluated, so no key was released.",
        ControlsStale => {
            "The node had been out of touch with the others' blocks for too long, so no key was released."
        }
        RelayBehind => "Too much of the trail had not reached Kafka, so no key was released.",
        JournalUnavailable => "The decision could not be recorded in time, so no key was released.",
        Overloaded => "The key service had more work than it could take.",
        Internal => "The key service failed. Its own log has the cause.",
        _ => return None,
    })
}

pub(super) fn explain_doubt(doubt: Doubt) -> &'static str {
    match doubt {
        Doubt::Waiting => {
            "No checkpoint covers it yet. A running node signs one within a second; load this page again."
        }
        Doubt::Signed => "It is its log's newest checkpoint, which the next one will cover.",
        Doubt::Unproven => {
            "It may be true, but the records around it do not match their checkpoint. Mend the gap with \
             `keytrail auditor import`."
        }
        Doubt::Forged => "Its place in the log belongs to another event.",
        Doubt::Fork => "It is a validly signed checkpoint of another history of this log.",
        Doubt::Unsigned => "It came out of turn, or no checkpoint ever followed it.",
        Doubt::Foreign => "No key that the auditor trusts has signed its log.",
        Doubt::Unreadable => "It is not an event at all.",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_cause_has_its_sentence() {
        assert_eq!(Cause::ALL.iter().find(|cause| explain(cause).is_none()), None);
    }
}
