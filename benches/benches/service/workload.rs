//! The requests, all signed before any clock starts.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::LazyLock;
use std::thread;

use anyhow::{Context, Result, anyhow};
use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{KeyPair, RSA_PKCS1_SHA256, RsaKeyPair};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use keytrail_standin::{App, Workspace};
use keytrail_tests::{ADMIN, DEK, Node, changed};
use serde_json::{Value, json};

use crate::load::{Plan, Script};
use crate::wire::{self, Target};

pub(crate) const USERS: usize = 1000;
/// This many sign-in tokens are more than the service's cache holds. It keeps no authorization token at all.
pub(crate) const POOL: usize = 24_000;
pub(crate) const LETTER: &[u8] = b"The figures are attached.";
const REASON: &str = r#"{"client":"drive","op":"read"}"#;

pub(crate) static UNWRAPPED: LazyLock<String> = LazyLock::new(|| json!({"key": DEK}).to_string());

/// Files with a wrapped key and an authorization token each.
pub(crate) struct Documents {
    /// The user of each file.
    owners: Vec<usize>,
    /// Each user's one token.
    sign_ins: Vec<String>,
    pub(crate) authorizations: Vec<String>,
    wrapped_keys: Vec<String>,
}

impl Documents {
    /// Has `node` wrap a key for each file.
    pub(crate) fn create(node: &Node, owners: Vec<usize>) -> Result<Self> {
        let authorize = |file| {
            let name = format!("//googleapis.com/drive/files/{}", random_text(33));
            node.authorize(&node.claims(&email(owners[file]), "writer", &name))
        };
        let authorizations = in_parallel(owners.len(), authorize);
        let sign_ins = in_parallel(USERS, |user| sign_in(node, user));
        let mut documents = Self { owners, sign_ins, authorizations, wrapped_keys: Vec::new() };

        let replies = Rc::new(RefCell::new(vec![Vec::new(); documents.owners.len()]));
        let kept = Rc::clone(&replies);
        let keep = move |file: usize, body: &[u8]| {
            kept.borrow_mut()[file] = body.to_vec();
            true
        };
        let script = Rc::new(Script { requests: documents.wrap_requests(), is_right: Box::new(keep) });
        Plan::once(&script).run(&Target::plain(node.port.number()), &script)?;
        for reply in replies.take() {
            let reply: Value = serde_json::from_slice(&reply)?;
            documents.wrapped_keys.push(reply["wrapped_key"].as_str().context("no key was wrapped")?.into());
        }
        Ok(documents)
    }

    /// Each blob is new, so only its form can be checked.
    pub(crate) fn wraps(&self) -> Rc<Script> {
        let length = json!({"wrapped_key": self.wrapped_keys[0]}).to_string().len();
        let is_blob = move |_, body: &[u8]| body.starts_with(br#"{"wrapped_key":""#) && body.len() == length;
        Rc::new(Script { requests: self.wrap_requests(), is_right: Box::new(is_blob) })
    }

    pub(crate) fn unwraps(&self) -> Rc<Script> {
        self.unwraps_with(self.owners.iter().map(|&user| &self.sign_ins[user]))
    }

    /// One file for each user, over and over.
    pub(crate) fn unwraps_with_repeated_tokens(&self) -> Rc<Script> {
        self.unwraps_with(self.owners.iter().take(USERS).map(|&user| &self.sign_ins[user]))
    }

    pub(crate) fn unwraps_with_new_sign_ins(&self, node: &Node) -> Rc<Script> {
        self.unwraps_with(in_parallel(self.owners.len(), |file| sign_in(node, self.owners[file])).iter())
    }

    /// Gmail's requests to sign [`LETTER`] with `key`.
    pub(crate) fn signings(&self, node: &Node, key: &RsaKeyPair) -> Result<Rc<Script>> {
        let pkcs8 = STANDARD.encode(key.as_der()?.as_ref());
        let pem = format!("-----BEGIN PRIVATE KEY-----\n{pkcs8}\n-----END PRIVATE KEY-----\n");
        let wrapped = node
            .post("wrapprivatekey", &json!({"authentication": node.sign_in(ADMIN), "private_key": pem}))
            .field("wrapped_private_key");
        let hash = |bytes: &[u8]| STANDARD.encode(digest(&SHA256, bytes));
        let fields =
            json!({"wrapped_private_key": wrapped, "algorithm": "SHA256withRSA", "digest": hash(LETTER)});
        let gmail =
            json!({"spki_hash": hash(key.public_key().as_der()?.as_ref()), "spki_hash_algorithm": "SHA-256"});
        let sign_ins = &self.sign_ins;
        let requests = in_parallel(USERS, |user| {
            let name =
                format!("//gmail.googleapis.com/gmail/users/me/settings/cse/keypairs/{}", random_text(94));
            let claims = Workspace::claims(App::Gmail, &node.url, &email(user), "signer", &name);
            request("privatekeysign", &sign_ins[user], &node.authorize(&changed(claims, &gmail)), &fields)
        });
        let expected = json!({"signature": STANDARD.encode(sign_letter(key)?)}).to_string();
        Ok(Rc::new(Script { requests, is_right: Box::new(move |_, body| body == expected.as_bytes()) }))
    }

    fn wrap_requests(&self) -> Vec<Vec<u8>> {
        let wrap = |(&user, token): (&usize, &String)| {
            request("wrap", &self.sign_ins[user], token, &json!({"key": DEK}))
        };
        self.owners.iter().zip(&self.authorizations).map(wrap).collect()
    }

    fn unwraps_with<'a>(&self, sign_ins: impl Iterator<Item = &'a String>) -> Rc<Script> {
        let unwrap = |(file, sign_in): (usize, &String)| {
            let fields = json!({"wrapped_key": self.wrapped_keys[file]});
            request("unwrap", sign_in, &self.authorizations[file], &fields)
        };
        let requests = sign_ins.enumerate().map(unwrap).collect();
        Rc::new(Script { requests, is_right: Box::new(|_, body| body == UNWRAPPED.as_bytes()) })
    }
}

pub(crate) fn email(user: usize) -> String {
    format!("user{user:04}@example.com")
}

/// A policy that allows 4,000 users from `first` on. It names the file, so no verdict can be reused.
pub(crate) fn allow_list(first: usize) -> String {
    let facts: String = (first..first + 4000).map(|user| format!("listed({:?});\n", email(user))).collect();
    facts + "check if email($email), listed($email), resource($any);"
}

pub(crate) fn sign_letter(key: &RsaKeyPair) -> Result<Vec<u8>> {
    let mut signature = vec![0; key.public_modulus_len()];
    key.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), LETTER, &mut signature)
        .map_err(|_| anyhow!("the letter could not be signed"))?;
    Ok(signature)
}

fn request(method: &str, sign_in: &str, authorization: &str, fields: &Value) -> Vec<u8> {
    let body = json!({"authentication": sign_in, "authorization": authorization, "reason": REASON});
    wire::request(method, &changed(body, fields))
}

fn sign_in(node: &Node, user: usize) -> String {
    let more = json!({
        "sub": random_text(21), "nonce": random_text(43), "groups": ["staff", "engineering"], "amr": ["pwd", "mfa"],
    });
    let idp = &node.issuers.idp;
    idp.key.sign(&changed(idp.claims(&email(user)), &more))
}

fn random_text(length: usize) -> String {
    (0..length).map(|_| fastrand::alphanumeric()).collect()
}

fn in_parallel<T: Send>(count: usize, make: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let share = count.div_ceil(thread::available_parallelism().map_or(1, usize::from));
    let make_from = |first: usize| (first..count.min(first + share)).map(&make).collect::<Vec<_>>();
    thread::scope(|scope| {
        let makers: Vec<_> =
            (0..count).step_by(share).map(|first| scope.spawn(move || make_from(first))).collect();
        makers.into_iter().flat_map(|maker| maker.join().expect("signing does not panic")).collect()
    })
}
