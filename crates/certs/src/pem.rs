//! Finds PEM blocks in text that has been through editors, mail, YAML and `cat`.
//!
//! Strict readers want each boundary on a line of its own, and skip any block that is not. This is the lax
//! form of RFC 7468, section 3: only the boundaries and the base64 between them count.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use zeroize::Zeroizing;

use crate::Error;

const BEGIN: &str = "-BEGIN ";
const END: &str = "-END ";
/// Outside a block, these are what is left of one whose boundary was mangled.
const REMAINS: [&str; 8] = [
    "BEGIN CERTIFICATE",
    "END CERTIFICATE",
    "BEGIN PKCS7",
    "END PKCS7",
    "BEGIN PRIVATE KEY",
    "END PRIVATE KEY",
    " RSA PRIVATE KEY",
    " ENCRYPTED PRIVATE KEY",
];

pub(crate) struct Block {
    pub(crate) label: String,
    pub(crate) line: usize,
    /// The cipher and IV of a key in OpenSSL's traditional encrypted form.
    pub(crate) dek_info: Option<String>,
    body: Zeroizing<String>,
}

impl Block {
    pub(crate) fn der(&self) -> Result<Zeroizing<Vec<u8>>, Error> {
        decode(&self.body).ok_or(Error::DamagedPem(self.line))
    }
}

#[derive(Default)]
pub(crate) struct Scan {
    pub(crate) blocks: Vec<Block>,
    /// The lines on which a mangled boundary was seen.
    pub(crate) mangled: Vec<usize>,
}

/// The ASCII of `bytes`, without lines that are commented out.
///
/// PEM is ASCII, so dropping the rest reads UTF-8, UTF-16 and any code page alike, even in a file that was
/// joined from several, and removes byte-order marks and no-break spaces.
pub(crate) fn ascii(bytes: &[u8]) -> Zeroizing<String> {
    let mut text = Zeroizing::new(String::with_capacity(bytes.len() + 1));
    for line in bytes.split(|&byte| byte == b'\n') {
        let start = text.len();
        text.extend(line.iter().filter(|byte| (1..128).contains(*byte)).map(|&byte| char::from(byte)));
        // With no line feed in it, a comment may end at a carriage return.
        if text[start..].trim_start().starts_with('#') && !text[start..].trim_end().contains('\r') {
            text.truncate(start);
        }
        text.push('\n');
    }
    text
}

pub(crate) fn scan(text: &str) -> Result<Scan, Error> {
    let lines_in = |part: &str| part.matches('\n').count();
    let mut scan = Scan::default();
    let mut rest = text;
    let mut line = 1;
    loop {
        let (outside, block) = rest.split_once(BEGIN).unwrap_or((rest, ""));
        if let Some(at) = REMAINS.iter().filter_map(|words| outside.find(words)).min() {
            scan.mangled.push(line + lines_in(&outside[..at]));
        }
        line += lines_in(outside);
        if block.is_empty() {
            return Ok(scan);
        }
        let (label, after_label) = block.split_at(block.find(['-', '\r', '\n']).unwrap_or(block.len()));
        let (body, after_body) = after_label.split_once(END).ok_or(Error::DamagedPem(line))?;
        rest = after_body.strip_prefix(label).ok_or(Error::DamagedPem(line))?;
        let (dek_info, base64) = split_headers(body.trim_matches('-'));
        let label = label.trim().to_owned();
        scan.blocks.push(Block { label, line, dek_info, body: base64.to_owned().into() });
        line += lines_in(body);
    }
}

fn split_headers(body: &str) -> (Option<String>, &str) {
    let Some((_, value)) = body.split_once("DEK-Info:") else { return (None, body) };
    let value = value.trim_start();
    let end = value.find(|c: char| c.is_ascii_whitespace() || c == '\\').unwrap_or(value.len());
    (Some(value[..end].to_owned()), &value[end..])
}

/// Decodes base64 whatever its line ends, even those that JSON has spelled `\n`, and the `>` of quoted mail.
pub(crate) fn decode(text: &str) -> Option<Zeroizing<Vec<u8>>> {
    let mut digits = Zeroizing::new(Vec::with_capacity(text.len()));
    let mut bytes = text.bytes().peekable();
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => drop(bytes.next_if(|next| matches!(next, b'n' | b'r'))),
            b'=' | b'>' => {}
            _ if byte.is_ascii_whitespace() => {}
            _ => digits.push(byte),
        }
    }
    let mut der = Zeroizing::new(Vec::with_capacity(digits.len() + 3));
    STANDARD_NO_PAD.decode_vec(&*digits, &mut der).ok()?;
    Some(der)
}

/// The strict form. `headers` is empty, or ends with a blank line.
pub(crate) fn encode(label: &str, headers: &str, der: &[u8]) -> Zeroizing<String> {
    // With room from the start, no copy of a key is left behind by growth.
    let mut text = Zeroizing::new(String::with_capacity(2 * (der.len() + label.len()) + headers.len() + 64));
    text.extend(["-----BEGIN ", label, "-----\n", headers]);
    for line in der.chunks(48) {
        STANDARD.encode_string(line, &mut text);
        text.push('\n');
    }
    text.extend(["-----END ", label, "-----\n"]);
    text
}
