//! Clients that wrap and unwrap keys, and record every reply.

use std::collections::HashMap;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use fastrand::Rng;
use keytrail_standin::{App, Workspace};
use keytrail_tests::{Reply, changed};
use serde_json::{Value, json};

use crate::history::{Blob, Call};
use crate::rig::{NODES, Target};
use crate::workers::Workers;

/// How many users there are, and how many resources.
pub(crate) const POPULATION: usize = 8;
const CLIENTS_PER_NODE: usize = 2;
const MAX_PAUSE_MS: u64 = 600;
/// Tokens last an hour, and signing new ones for each request would cost more than the request.
const RENEW_TOKENS_AFTER: Duration = Duration::from_secs(1800);

pub(crate) fn user(number: usize) -> String {
    format!("user{number}@example.com")
}

pub(crate) fn resource(number: usize) -> String {
    format!("//googleapis.com/drive/files/1BxiMVs0XRA5nFMdKvBdBZjgmUUqptlb{number}")
}

/// Each client stays with one node, so that a node that hangs does not slow the others' traffic.
pub(crate) fn start(workers: &mut Workers, target: &Arc<Target>, random: &mut Rng) {
    for node in (0..NODES).cycle().take(NODES * CLIENTS_PER_NODE) {
        let (mut client, mut random) = (Client::new(target), random.fork());
        workers.repeat(move || {
            let user = user(random.usize(..POPULATION));
            let blobs = client.target.recorder.history().blobs.len();
            match random.u8(..10) {
                0 => client.wrap(node, &user, &resource(random.usize(..POPULATION))),
                // The newest blob is the one that a node with an old keyring could not open.
                1..4 => client.unwrap(node, &user, blobs - 1),
                _ => client.unwrap(node, &user, random.usize(..blobs)),
            };
            thread::sleep(Duration::from_millis(random.u64(..MAX_PAUSE_MS)));
        });
    }
}

pub(crate) struct Client {
    target: Arc<Target>,
    /// By user and resource, with the time of their making.
    tokens: HashMap<(String, String), (Instant, Value)>,
}

impl Client {
    pub(crate) fn new(target: &Arc<Target>) -> Self {
        Self { target: Arc::clone(target), tokens: HashMap::new() }
    }

    /// Wraps a new DEK.
    pub(crate) fn wrap(&mut self, node: usize, user: &str, resource: &str) -> Call {
        let dek = BASE64_STANDARD.encode(fastrand::u128(..).to_be_bytes());
        let call = self.call(node, user, resource, None, &json!({"key": dek}));
        let blob = call.key.clone().map(|wrapped_key| Blob { resource: resource.into(), dek, wrapped_key });
        self.target.recorder.history().blobs.extend(blob);
        call
    }

    pub(crate) fn unwrap(&mut self, node: usize, user: &str, blob: usize) -> Call {
        let Blob { resource, wrapped_key, .. } = self.target.recorder.history().blobs[blob].clone();
        self.call(node, user, &resource, Some(blob), &json!({"wrapped_key": wrapped_key}))
    }

    fn call(&mut self, node: usize, user: &str, resource: &str, blob: Option<usize>, fields: &Value) -> Call {
        let body = changed(self.tokens(user, resource), fields);
        let Target { recorder, http, origins, .. } = &*self.target;
        let (method, field) = if blob.is_some() { ("unwrap", "key") } else { ("wrap", "wrapped_key") };
        let sent = recorder.now();
        let reply = Reply::to(http.post(format!("{}/v1/{method}", origins[node])).json(&body)).ok();
        let call = Call {
            node,
            user: user.into(),
            resource: resource.into(),
            blob,
            time: sent..recorder.now(),
            request_id: reply.as_ref().and_then(|it| it.header("x-request-id")).unwrap_or_default().into(),
            // Whatever the status says.
            key: reply.and_then(|it| it.body[field].as_str().map(Into::into)),
        };
        recorder.history().calls.push(call.clone());
        call
    }

    fn tokens(&mut self, user: &str, resource: &str) -> Value {
        let Target { issuers, url, .. } = &*self.target;
        self.tokens.retain(|_, (made, _)| made.elapsed() < RENEW_TOKENS_AFTER);
        let sign = || {
            let claims = Workspace::claims(App::Drive, url, user, "writer", resource);
            let (authentication, authorization) =
                (issuers.idp.sign_in(user), issuers.google.key.sign(&claims));
            (Instant::now(), json!({"authentication": authentication, "authorization": authorization}))
        };
        self.tokens.entry((user.into(), resource.into())).or_insert_with(sign).1.clone()
    }
}
