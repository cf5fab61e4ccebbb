//! A stop does not wait for Kafka's clients, so their threads may be busy when the process exits.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use keytrail_tests::{Node, eventually};

use crate::support::sections;

/// The most that librdkafka takes. A real broker allows too few to keep a client in OpenSSL for long.
const SCRAM_ITERATIONS: u32 = 1_000_000;

#[test]
fn a_node_stops_cleanly_while_its_clients_are_signing_in() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, challenges) = (listener.local_addr().unwrap(), Arc::new(AtomicUsize::new(0)));
    let counter = Arc::clone(&challenges);
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let counter = Arc::clone(&counter);
            thread::spawn(move || challenge(stream, &counter));
        }
    });
    let mut node = Node::start(sections(&format!(
        "[kafka]
        brokers = '{address}'
        [kafka.properties]
        'security.protocol' = 'sasl_plaintext'
        'sasl.mechanism' = 'SCRAM-SHA-512'
        'sasl.username' = 'keytrail'
        'sasl.password' = 'anything'
        'reconnect.backoff.max.ms' = 100"
    )));
    eventually("the clients to sign in", || (challenges.load(Ordering::Relaxed) >= 2).then_some(()));
    node.stop();
}

/// Speaks Kafka's protocol up to SCRAM's challenge, and hangs up on the answer, so that the client begins again.
fn challenge(mut stream: TcpStream, challenges: &AtomicUsize) -> io::Result<()> {
    const SASL_HANDSHAKE: u8 = 17;
    const API_VERSIONS: u8 = 18;
    const SASL_AUTHENTICATE: u8 = 36;
    let sized = |bytes: &[u8]| [&(bytes.len() as u32).to_be_bytes(), bytes].concat();
    loop {
        let mut length = [0; 4];
        stream.read_exact(&mut length)?;
        let mut request = vec![0; u32::from_be_bytes(length) as usize];
        stream.read_exact(&mut request)?;
        let text = String::from_utf8_lossy(&request);
        let body = match (request[1], text.split_once("n=keytrail,r=")) {
            (API_VERSIONS, _) => {
                let api = |key, newest| [0, key, 0, 0, 0, newest, 0];
                let apis = [api(SASL_HANDSHAKE, 1), api(API_VERSIONS, 3), api(SASL_AUTHENTICATE, 0)];
                // A compact array's length is written one too high. The throttle time and the tags follow it.
                [&[4][..], &apis.concat(), &[0; 5]].concat()
            }
            (SASL_HANDSHAKE, _) => [&[0, 0, 0, 1, 0, 13][..], b"SCRAM-SHA-512"].concat(),
            (SASL_AUTHENTICATE, Some((_, nonce))) => {
                challenges.fetch_add(1, Ordering::Relaxed);
                let (no_message, challenge) =
                    ([0xff; 2], format!("r={nonce}x,s=c2FsdA==,i={SCRAM_ITERATIONS}"));
                [&no_message[..], &sized(challenge.as_bytes())].concat()
            }
            _ => return Ok(()),
        };
        let (correlation_id, no_error) = (&request[4..8], [0; 2]);
        stream.write_all(&sized(&[correlation_id, &no_error, &body].concat()))?;
    }
}
