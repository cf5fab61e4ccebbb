//! The one way to make a librdkafka client, and the context that all of them share.
//!
//! librdkafka reads passwords and certificates once, and then retries with them for ever. So each owner watches
//! [`Context::sign_in_failure`] and its own silence, and replaces its client, which reads the secrets again.
//!
//! Errors, logs and requests for a token wait in a queue that has no bound. So every producer has a polling
//! thread, and every consumer is polled or [drained](drain) by its owner.

use std::error::Error;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use keytrail_files::SecretError;
use parking_lot::Mutex;
use rdkafka::client::OAuthToken;
use rdkafka::config::{FromClientConfigAndContext, RDKafkaLogLevel};
use rdkafka::consumer::{BaseConsumer, Consumer as _, ConsumerContext};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code};
use rdkafka::producer::{BaseProducer, DeliveryResult, ProducerContext};
use rdkafka::{ClientConfig, ClientContext};

use crate::{RelayError, Settings, oauth};

const MAX_DRAINED_AT_ONCE: usize = 100_000;

/// A librdkafka property and its value.
pub(crate) type Property<'a> = (&'a str, &'a str);

/// The operator's properties, with the secrets as they are now, over `defaults` and under `fixed`.
pub(crate) fn config(
    settings: &Settings,
    defaults: &[Property<'_>],
    fixed: &[Property<'_>],
) -> Result<ClientConfig, SecretError> {
    let mut config = settings.client_config()?;
    let unset = defaults.iter().filter(|(name, _)| !settings.properties.contains_key(*name));
    for &(name, value) in unset.chain(fixed) {
        config.set(name, value);
    }
    // Nothing reads the statistics, and an admin client's queue cannot be drained.
    config.set("statistics.interval.ms", "0");
    Ok(config)
}

/// Makes a client. It does not wait for a broker.
pub(crate) fn create<C, R>(settings: &Settings, config: &ClientConfig, role: R) -> KafkaResult<C>
where
    C: FromClientConfigAndContext<Context<R>>,
    R: Send + Sync,
{
    keep_openssl_at_exit();
    config.create_with_context(Context::new(Some(settings), role))
}

/// Whether librdkafka takes `config` for a producer. It calls neither a broker nor a token endpoint.
pub(crate) fn check(settings: &Settings, mut config: ClientConfig) -> Result<(), RelayError> {
    oauth::check(settings).map_err(RelayError::Settings)?;
    config.remove("bootstrap.servers").remove("metadata.broker.list");
    keep_openssl_at_exit();
    config.create_with_context::<_, BaseProducer<_>>(Context::new(None, ()))?;
    Ok(())
}

/// By default OpenSSL frees its global state at exit. No stop waits for librdkafka's threads, and one that is in a
/// sign-in or a TLS call then crashes the process. This turns that off, if it comes before any other use of OpenSSL.
fn keep_openssl_at_exit() {
    openssl_sys::init();
}

/// Serves the events that wait for a consumer whose records nobody wants. It must come before a blocking call,
/// as no broker is tried until the request for a token has been served.
pub(crate) fn drain(client: &BaseConsumer<Context>) {
    // A poll gives `None` both for an empty queue and for an event that the context took.
    let served = || client.context().served.load(Relaxed);
    for _ in 0..MAX_DRAINED_AT_ONCE {
        let before = served();
        if client.poll(Duration::ZERO).is_none() && served() == before {
            break;
        }
    }
}

/// Hears a client's events. `role` is what one kind of client adds, such as a record of acknowledgements.
pub(crate) struct Context<R = ()> {
    pub(crate) role: R,
    /// Set if the client signs in with a token.
    token_settings: Option<Settings>,
    awaits_token: AtomicBool,
    served: AtomicU64,
    errors: Mutex<Errors>,
}

/// A failed request says only that it timed out. The cause arrives as an event, and is kept here.
#[derive(Default)]
struct Errors {
    sign_in: Option<String>,
    is_topic_denied: bool,
    is_group_denied: bool,
    /// The last trouble that librdkafka is retrying by itself.
    other: Option<String>,
}

impl<R> Context<R> {
    fn new(settings: Option<&Settings>, role: R) -> Self {
        let token_settings = settings.filter(|settings| oauth::is_used(settings)).cloned();
        Self {
            role,
            awaits_token: token_settings.is_some().into(),
            token_settings,
            served: AtomicU64::new(0),
            errors: Mutex::default(),
        }
    }

    /// Why a broker refused this client's password, token or TLS handshake, if one did.
    pub(crate) fn sign_in_failure(&self) -> Option<String> {
        self.errors.lock().sign_in.clone()
    }

    pub(crate) fn is_topic_denied(&self) -> bool {
        self.errors.lock().is_topic_denied
    }

    /// librdkafka looks a consumer's group up even if it never joins, so this matters only to a member.
    pub(crate) fn is_group_denied(&self) -> bool {
        self.errors.lock().is_group_denied
    }

    /// Whether the client has to be polled before it can reach a broker.
    pub(crate) fn awaits_token(&self) -> bool {
        self.awaits_token.load(Relaxed)
    }

    /// `symptom`, with librdkafka's account of the cause if it has one.
    pub(crate) fn explain(&self, symptom: &str) -> String {
        let errors = self.errors.lock();
        match errors.sign_in.as_ref().or(errors.other.as_ref()) {
            Some(cause) => format!("{symptom}: {cause}"),
            None => symptom.to_owned(),
        }
    }

    /// For when the client has been seen to work.
    pub(crate) fn clear_errors(&self) {
        *self.errors.lock() = Errors::default();
    }
}

impl<R: Send + Sync> ClientContext for Context<R> {
    const ENABLE_REFRESH_OAUTH_TOKEN: bool = true;

    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        self.served.fetch_add(1, Relaxed);
        tracing::debug!(facility, message, "librdkafka");
    }

    fn error(&self, error: KafkaError, reason: &str) {
        self.served.fetch_add(1, Relaxed);
        let mut errors = self.errors.lock();
        match error.rdkafka_error_code() {
            Some(Code::PartitionEOF) => {}
            // It follows every more telling error.
            Some(Code::AllBrokersDown) if errors.other.is_some() => {}
            Some(Code::Authentication | Code::SaslAuthenticationFailed | Code::SSL) => {
                errors.sign_in = Some(reason.to_owned());
                self.token_settings.iter().for_each(oauth::renew_soon);
            }
            Some(Code::GroupAuthorizationFailed) => errors.is_group_denied = true,
            code => {
                errors.is_topic_denied |= code == Some(Code::TopicAuthorizationFailed);
                errors.other = Some(reason.to_owned());
            }
        }
    }

    fn generate_oauth_token(&self, _: Option<&str>) -> Result<OAuthToken, Box<dyn Error>> {
        self.served.fetch_add(1, Relaxed);
        self.awaits_token.store(false, Relaxed);
        Ok(oauth::token(self.token_settings.as_ref().ok_or(oauth::NO_SOURCE)?)?)
    }
}

impl ConsumerContext for Context {}

impl ProducerContext for Context {
    type DeliveryOpaque = ();

    fn delivery(&self, _: &DeliveryResult<'_>, (): ()) {}
}

#[cfg(test)]
mod tests {
    use keytrail_testbed::{Port, eventually};
    use serde_json::json;

    use super::*;

    #[test]
    fn a_drain_empties_the_queue_and_no_statistics_enter_it() {
        let closed = Port::reserve();
        let properties = json!({"statistics.interval.ms": 1, "debug": "all"});
        let section = json!({"brokers": closed.to_string(), "properties": properties});
        let settings: Settings = serde_json::from_value(section).unwrap();
        let mut config = config(&settings, &[], &[]).unwrap();
        assert_eq!(config.get("statistics.interval.ms"), Some("0"));

        let client = create(&settings, config.set_log_level(RDKafkaLogLevel::Debug), ()).unwrap();
        let _ = BaseConsumer::fetch_metadata(&client, None, Duration::from_millis(300));
        drain(&client);
        assert!(client.context().served.load(Relaxed) > 3);
        eventually("the cause", || {
            drain(&client);
            client.context().explain("").contains("refused").then_some(())
        });
    }
}
