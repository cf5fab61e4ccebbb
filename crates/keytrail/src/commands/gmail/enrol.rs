//! Enrols one user: checks each key against its certificate, wraps it once, and gives it its place.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, bail, ensure};
use jiff::Timestamp;
use keytrail_access::KaclsUrl;
use keytrail_certs::{Certificate, Chain, Key};

use super::inputs::{KeyId, Pool, UserFiles};
use super::output::{KeyPair, Slot, Wrapped};
use super::tally::Tally;
use super::wrapper::Wrapper;
use super::{Args, Fatal, profile};

pub(super) struct Enrolment<'a> {
    pub(super) args: &'a Args,
    pub(super) url: &'a KaclsUrl,
    /// `None` in a dry run.
    pub(super) wrapper: Option<&'a Wrapper>,
    pub(super) pool: &'a Pool,
}

/// One of the user's keys, from the input or from an earlier run.
struct Candidate {
    pair: KeyPair,
    origin: Origin,
}

#[derive(Clone, Copy, PartialEq)]
enum Origin {
    /// It is in this slot of the output, and not in the input.
    Output(Slot),
    /// It is in the input, and an earlier run wrapped it.
    WrappedBefore,
    WrappedNow,
}

type Candidates = BTreeMap<KeyId, Candidate>;

impl Enrolment<'_> {
    pub(super) fn enrol(&self, user: &str, files: &UserFiles, tally: &mut Tally) -> anyhow::Result<()> {
        if files.is_incomplete {
            tally.note(user, "left as it was, since one of the user's files failed");
            return Ok(());
        }
        let failed_before = tally.failed;
        let mut candidates = self.current_keys(user)?;
        let mut given: BTreeMap<KeyId, (&Path, Option<&Key>)> = BTreeMap::new();
        // A renewal of a wrapped key needs only the new certificate.
        for (path, certificate) in files.certificates.iter().filter(|(_, it)| is_a_users(it)) {
            given.insert(certificate.spki_hash().unwrap_or_default(), (path, None));
        }
        given.extend(files.keys.iter().map(|(id, (path, key))| (*id, (path.as_path(), Some(key)))));
        ensure!(!given.is_empty(), "none of the files with this name holds the user's key");

        for (id, (path, key)) in given {
            match self.prepare(user, id, key, files, &candidates, tally) {
                Ok(Some(candidate)) => drop(candidates.insert(id, candidate)),
                Ok(None) => {}
                Err(error) if error.is::<Fatal>() => return Err(error),
                Err(error) => tally.fail(path.display(), format!("{error:#}")),
            }
        }
        let slots = assign_slots(&candidates);
        self.write(user, &candidates, &slots, tally).context(Fatal)?;
        if tally.failed == failed_before {
            self.check_ready(user, &candidates, &slots, tally)?;
        }
        Ok(())
    }

    fn current_keys(&self, user: &str) -> anyhow::Result<Candidates> {
        let mut candidates = Candidates::new();
        // A key that turned out only to sign can be in both, and its certificate is with the second.
        for slot in [Slot::Main, Slot::Signing] {
            if let Some(pair) = self.read(slot, user)? {
                candidates.insert(pair.wrapped.spki_sha256, Candidate { pair, origin: Origin::Output(slot) });
            }
        }
        Ok(candidates)
    }

    fn read(&self, slot: Slot, user: &str) -> anyhow::Result<Option<KeyPair>> {
        let dir = slot.dir(&self.args.out);
        let Some(pair) = KeyPair::read(&dir, user)? else { return Ok(None) };
        for (found, wanted, what) in [
            (&pair.wrapped.perimeter_id, self.args.perimeter_id.as_str(), "perimeter"),
            (&pair.wrapped.kacls_url, self.url.as_str(), "key service"),
        ] {
            ensure!(found == wanted, "{}/{user}.wrap is for another {what}; move it aside", dir.display());
        }
        Ok(Some(pair))
    }

    /// Checks one key and wraps it if need be. `key` is `None` if the input has only its certificate.
    fn prepare(
        &self,
        user: &str,
        id: KeyId,
        key: Option<&Key>,
        files: &UserFiles,
        current: &Candidates,
        tally: &mut Tally,
    ) -> anyhow::Result<Option<Candidate>> {
        let earlier = match current.get(&id) {
            Some(candidate) => Some(candidate.pair.clone()),
            None => self.read(Slot::Previous(id), user)?,
        };
        let earlier_chain = earlier.as_ref().and_then(|pair| pair.chain.as_ref());
        let chain = self.chain_of(user, id, earlier_chain);
        match (&chain, key, &earlier) {
            (Some(chain), None, None) => {
                return explain_missing_key(user, chain.leaf(), files, tally).map(|()| None);
            }
            (Some(chain), ..) => self.check(user, chain, earlier_chain, tally)?,
            (None, ..) => {
                if let Some((path, _)) = files.certificates.first() {
                    bail!("no certificate in {} is for this key", path.display());
                }
                let is_only_key = files.keys.len() == 1 && current.keys().all(|other| *other == id);
                ensure!(is_only_key, "it has no certificate to say how it relates to the user's other key");
                tally.without_certificate += 1;
                tally
                    .warn(user, "there is no certificate, which Gmail needs too; add it, and run this again");
            }
        }
        let certificates = self.pool.by_key.get(&id).into_iter().flatten();
        if let Some(start) =
            certificates.map(Certificate::not_before).max().filter(|it| *it > Timestamp::now())
        {
            tally.warn(user, format!("a renewal is not valid until {start:.0}; run this again then"));
        }
        if let Some(KeyPair { wrapped, .. }) = earlier {
            return Ok(Some(Candidate { pair: KeyPair { wrapped, chain }, origin: Origin::WrappedBefore }));
        }
        let blob = self.wrapper.zip(key).map(|(wrapper, key)| wrapper.wrap(user, key)).transpose()?;
        let wrapped = Wrapped {
            kacls_url: self.url.as_str().to_owned(),
            wrapped_private_key: blob.unwrap_or_default(),
            spki_sha256: id,
            perimeter_id: self.args.perimeter_id.clone(),
        };
        Ok(Some(Candidate { pair: KeyPair { wrapped, chain }, origin: Origin::WrappedNow }))
    }

    /// From the freshest certificate for the key. What an earlier run wrote fills in for what the input lacks.
    fn chain_of(&self, user: &str, id: KeyId, earlier: Option<&Chain>) -> Option<Chain> {
        let now = Timestamp::now();
        let leaves = self.pool.by_key.get(&id).into_iter().flatten();
        let leaf = leaves.max_by_key(|it| (profile::check_owner(user, it).is_ok(), it.freshness(now)));
        let issuers = earlier.into_iter().flat_map(Chain::issuers).chain(&self.pool.authorities);
        Some(Chain::build(leaf.or(earlier.map(Chain::leaf))?, issuers, now))
    }

    fn check(
        &self,
        user: &str,
        chain: &Chain,
        earlier: Option<&Chain>,
        tally: &mut Tally,
    ) -> anyhow::Result<()> {
        profile::check_owner(user, chain.leaf())?;
        let mut violations = profile::violations(chain);
        // A key that has expired since it was enrolled stays for old mail. `check_ready` asks for a valid one.
        if earlier != Some(chain) {
            violations.extend(profile::out_of_date(chain, Timestamp::now()));
        }
        ensure!(
            violations.is_empty() || self.args.allow_nonconforming,
            "{}. Fix that, or wrap it anyway with --allow-nonconforming",
            violations.join("; ")
        );
        violations.into_iter().chain(profile::doubts(chain)).for_each(|what| tally.warn(user, what));
        Ok(())
    }

    /// In the order of [`Slot`], so a key is safe under `previous/` before another takes its place.
    fn write(
        &self,
        user: &str,
        candidates: &Candidates,
        slots: &BTreeMap<Slot, KeyId>,
        tally: &mut Tally,
    ) -> anyhow::Result<()> {
        for (&slot, id) in slots {
            let Some(Candidate { pair, origin }) = candidates.get(id) else { continue };
            if *origin == Origin::Output(slot) {
                continue;
            }
            let dir = slot.dir(&self.args.out);
            let is_written = pair.is_written(&dir, user);
            if !is_written && !self.args.dry_run {
                pair.write(&dir, user)?;
            }
            let place = format!("{}, in {}", describe(pair), dir.display());
            match origin {
                Origin::Output(_) => tally.note(user, format!("moved the earlier key, {place}")),
                Origin::WrappedBefore if is_written => tally.unchanged(user),
                Origin::WrappedBefore => tally.wrapped(user, format!("updated the key {place}")),
                Origin::WrappedNow => tally.wrapped(user, format!("new key {place}")),
            }
        }
        if !slots.contains_key(&Slot::Signing) && !self.args.dry_run {
            KeyPair::remove(&Slot::Signing.dir(&self.args.out), user)?;
        }
        Ok(())
    }

    /// Sound keys are not enough: an identity needs a valid one to encrypt to and a valid one to sign with.
    fn check_ready(
        &self,
        user: &str,
        candidates: &Candidates,
        slots: &BTreeMap<Slot, KeyId>,
        tally: &mut Tally,
    ) -> anyhow::Result<()> {
        let now = Timestamp::now();
        let chain_in = |slot| candidates.get(slots.get(&slot)?)?.pair.chain.as_ref();
        let main = chain_in(Slot::Main);
        if main.is_none() && slots.contains_key(&Slot::Main) {
            // It was counted as being without a certificate.
            return Ok(());
        }
        let is_valid = |chain: &&Chain| profile::out_of_date(chain, now).is_empty();
        let usage = |chain: Option<&Chain>| chain.filter(is_valid).map(|it| it.leaf().mail_usage());
        let missing = if !usage(main).is_some_and(|it| it.encrypts) {
            "there is no key with a valid certificate for encryption; add one"
        } else if !usage(chain_in(Slot::Signing).or(main)).is_some_and(|it| it.signs) {
            "there is no key with a valid certificate for signing; add one"
        } else {
            return Ok(());
        };
        ensure!(self.args.allow_nonconforming, missing);
        tally.warn(user, missing);
        Ok(())
    }
}

fn explain_missing_key(
    user: &str,
    certificate: &Certificate,
    files: &UserFiles,
    tally: &mut Tally,
) -> anyhow::Result<()> {
    profile::check_owner(user, certificate)?;
    // Exports often carry the user's old certificates along.
    let is_history = !files.keys.is_empty() && certificate.not_after() < Timestamp::now();
    ensure!(
        is_history,
        "the private key of its certificate {} is in none of the files",
        certificate.subject()
    );
    tally.warn(
        user,
        format!("there is no key for a certificate that expired at {:.0}", certificate.not_after()),
    );
    Ok(())
}

/// As opposed to an issuer's. `openssl req -x509` marks a user's self-signed certificate as an authority too.
fn is_a_users(certificate: &Certificate) -> bool {
    !certificate.is_authority() && !certificate.is_self_signed()
}

/// The freshest key that encrypts is the main one, and the freshest that signs signs. The rest are previous.
fn assign_slots(candidates: &Candidates) -> BTreeMap<Slot, KeyId> {
    let now = Timestamp::now();
    let leaf = |id: &KeyId| Some(candidates.get(id)?.pair.chain.as_ref()?.leaf());
    let rank = |id: &&KeyId| {
        let is_given = candidates.get(*id).is_some_and(|it| !matches!(it.origin, Origin::Output(_)));
        leaf(id).map(|it| (it.is_valid_at(now), it.not_before(), is_given, it.not_after()))
    };
    let signs_only =
        |id: &&KeyId| leaf(id).map(Certificate::mail_usage).is_some_and(|it| it.signs && !it.encrypts);
    let signs = |id: &&KeyId| leaf(id).is_some_and(|it| it.mail_usage().signs);
    let main = candidates.keys().filter(|id| !signs_only(id)).max_by_key(rank);
    let is_valid = |id: &&KeyId| leaf(id).is_some_and(|it| it.is_valid_at(now));
    let signing = match main.filter(signs) {
        // A key that was issued for signing alone is preferred for it, while it lasts.
        Some(_) => candidates.keys().filter(signs_only).filter(is_valid).max_by_key(rank),
        None => candidates.keys().filter(signs).max_by_key(rank),
    };
    let slot = |id| match Some(id) {
        it if it == main => Slot::Main,
        it if it == signing => Slot::Signing,
        _ => Slot::Previous(*id),
    };
    candidates.keys().map(|id| (slot(id), *id)).collect()
}

fn describe(pair: &KeyPair) -> String {
    let Some(leaf) = pair.chain.as_ref().map(Chain::leaf) else { return "with no certificate".into() };
    let usage = leaf.mail_usage();
    let purpose = match (usage.signs, usage.encrypts) {
        (true, true) => "signing and encryption",
        (true, false) => "signing",
        (false, true) => "encryption",
        (false, false) => "no use in mail",
    };
    format!("for {purpose} until {}", leaf.not_after().strftime("%F"))
}
