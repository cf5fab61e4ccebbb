//! The two admin requests that the Kafka client library lacks, written as the protocol guide has them.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::num::NonZeroU32;
use std::time::Duration;

use ring::pbkdf2;

/// What an ACL is about.
#[derive(Clone, Copy, Debug)]
pub enum AclResource<'a> {
    /// One topic.
    Topic(&'a str),
    /// Every consumer group whose name begins so.
    GroupPrefix(&'a str),
}

/// What an ACL allows, with Kafka's code for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AclOperation {
    Read = 3,
    Write = 4,
    Create = 5,
    Describe = 8,
    DescribeConfigs = 10,
}

/// `CreateAcls`, version 1.
pub(crate) fn allow(broker: &str, user: &str, resource: AclResource<'_>, operation: AclOperation) {
    const ALLOW: u8 = 3;
    let (kind, name, pattern) = match resource {
        AclResource::Topic(name) => (2, name, 3),
        AclResource::GroupPrefix(name) => (3, name, 4),
    };
    let body = [
        &1_i32.to_be_bytes()[..],
        &[kind],
        &string(name),
        &[pattern],
        &string(&format!("User:{user}")),
        &string("*"),
        &[operation as u8, ALLOW],
    ];
    let reply = call(broker, 30, 1, &body.concat());
    // The error code follows the correlation id, the throttle time and the number of results.
    assert_eq!(reply[12..14], [0, 0], "{}", String::from_utf8_lossy(&reply));
}

/// `AlterUserScramCredentials`, version 0, for SCRAM-SHA-512.
pub(crate) fn set_password(broker: &str, user: &str, password: &str) {
    const SHA_512: u8 = 2;
    const NO_TAGS: u8 = 0;
    let iterations = NonZeroU32::new(4096).unwrap();
    let salt = fastrand::u128(..).to_be_bytes();
    let mut salted = [0; 64];
    pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA512, iterations, &salt, password.as_bytes(), &mut salted);
    let body = [
        // No deletion and one upsertion. A compact array's length is written one too high.
        &[NO_TAGS, 1, 2][..],
        &compact(user.as_bytes()),
        &[SHA_512],
        &iterations.get().to_be_bytes(),
        &compact(&salt),
        &compact(&salted),
        &[NO_TAGS, NO_TAGS],
    ];
    let reply = call(broker, 51, 0, &body.concat());
    assert_eq!(reply[11 + user.len()..][..2], [0, 0], "{}", String::from_utf8_lossy(&reply));
}

fn call(broker: &str, api: i16, version: i16, body: &[u8]) -> Vec<u8> {
    let request =
        [&api.to_be_bytes()[..], &version.to_be_bytes(), &[0; 4], &string("testbed"), body].concat();
    let mut stream = TcpStream::connect(broker).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    stream.write_all(&[&(request.len() as u32).to_be_bytes()[..], &request].concat()).unwrap();
    let mut length = [0; 4];
    stream.read_exact(&mut length).unwrap();
    let mut reply = vec![0; u32::from_be_bytes(length) as usize];
    stream.read_exact(&mut reply).unwrap();
    reply
}

fn string(text: &str) -> Vec<u8> {
    [&(text.len() as u16).to_be_bytes(), text.as_bytes()].concat()
}

fn compact(bytes: &[u8]) -> Vec<u8> {
    assert!(bytes.len() < 127, "a longer length takes two bytes");
    [&[bytes.len() as u8 + 1], bytes].concat()
}
