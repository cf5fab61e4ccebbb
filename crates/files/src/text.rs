//! The one place that deals with byte-order marks, UTF-16 and CRLF.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::{Path, PathBuf};

use encoding_rs_io::DecodeReaderBytesBuilder;
use zeroize::Zeroizing;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ReadError {
    #[error("cannot read {}: {error}", path.display())]
    Io { path: PathBuf, error: io::Error },
    #[error("{} is larger than {max_bytes} bytes; check that it is the right file", path.display())]
    TooLarge { path: PathBuf, max_bytes: usize },
    #[error("{}, line {line}: this is not UTF-8 or UTF-16 text; save the file as UTF-8", path.display())]
    NotText { path: PathBuf, line: usize },
}

/// A small text file as clean UTF-8 with `\n` line ends. The result is wiped on drop, as it may hold a secret.
pub fn read_text(path: &Path, max_bytes: usize) -> Result<Zeroizing<String>, ReadError> {
    let io_error = |error| ReadError::Io { path: path.to_owned(), error };
    let file = File::open(path).map_err(io_error)?;
    // With room from the start, no copy is left behind by growth.
    let size_hint = file.metadata().map_or(0, |metadata| metadata.len()).min(max_bytes as u64) as usize;
    let mut bytes = Zeroizing::new(Vec::with_capacity(2 * size_hint + 64));
    let mut limited = decode(file).map_err(io_error)?.take(max_bytes as u64 + 1);
    limited.read_to_end(&mut bytes).map_err(io_error)?;
    if bytes.len() > max_bytes {
        return Err(ReadError::TooLarge { path: path.to_owned(), max_bytes });
    }
    let text = str::from_utf8(&bytes).map_err(|error| ReadError::NotText {
        path: path.to_owned(),
        line: bytes[..error.valid_up_to()].split(|&byte| byte == b'\n').count(),
    })?;

    let mut clean = Zeroizing::new(String::with_capacity(text.len()));
    let mut characters = text.trim_start_matches('\u{feff}').chars().peekable();
    while let Some(character) = characters.next() {
        match (character, characters.peek()) {
            ('\r', Some('\n' | '\r')) => {}
            ('\r', _) => clean.push('\n'),
            _ => clean.push(character),
        }
    }
    Ok(clean)
}

/// A stream of UTF-8 or UTF-16 text as UTF-8, without its byte-order mark. Other bytes pass unchanged.
pub fn decode<'a>(mut input: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    let mut start = Vec::new();
    input.by_ref().take(2).read_to_end(&mut start)?;
    // Our formats begin with ASCII, so a zero byte here is UTF-16 that lacks its mark.
    let missing_mark: &[u8] = match start[..] {
        [1..=255, 0] => b"\xff\xfe",
        [0, 1..=255] => b"\xfe\xff",
        _ => b"",
    };
    let whole = missing_mark.chain(Cursor::new(start)).chain(input);
    Ok(Box::new(DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(whole)))
}

/// The non-blank lines of a text stream of any size, in bounded memory.
pub struct Lines<'a> {
    input: BufReader<Box<dyn Read + 'a>>,
    line: Vec<u8>,
    number: u64,
    max_bytes: usize,
}

pub struct Line<'a> {
    /// Counted from 1, blank lines included.
    pub number: u64,
    /// Without surrounding white space. A line that is over the limit is cut, and is still over it.
    pub bytes: &'a [u8],
}

impl<'a> Lines<'a> {
    pub fn new(input: impl Read + 'a, max_bytes: usize) -> io::Result<Self> {
        let input = BufReader::with_capacity(256 * 1024, decode(input)?);
        Ok(Self { input, line: Vec::new(), number: 0, max_bytes })
    }

    pub fn next_line(&mut self) -> io::Result<Option<Line<'_>>> {
        const ROOM_FOR_PADDING: usize = 64;
        let limit = self.max_bytes + ROOM_FOR_PADDING;
        loop {
            self.line.clear();
            if self.input.by_ref().take(limit as u64).read_until(b'\n', &mut self.line)? == 0 {
                return Ok(None);
            }
            self.number += 1;
            if self.line.len() == limit && !self.line.ends_with(b"\n") {
                self.input.skip_until(b'\n')?;
                return Ok(Some(Line { number: self.number, bytes: &self.line }));
            }
            if !trim(&self.line).is_empty() {
                return Ok(Some(Line { number: self.number, bytes: trim(&self.line) }));
            }
        }
    }
}

/// Files that were joined end to end have byte-order marks in the middle.
fn trim(line: &[u8]) -> &[u8] {
    line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line).trim_ascii()
}

/// `text` with its control and direction-changing characters spelled out, so that it cannot drive a terminal.
pub fn printable(text: &str) -> Cow<'_, str> {
    let is_unsafe = |c: char| {
        c.is_control()
            || matches!(c, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    if !text.contains(is_unsafe) {
        return Cow::Borrowed(text);
    }
    text.chars().map(|c| if is_unsafe(c) { c.escape_default().to_string() } else { c.to_string() }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = "name = \"Zoë —\"\nport = 1\n";

    fn as_people_save_it() -> Vec<Vec<u8>> {
        let windows = CLEAN.replace('\n', "\r\n");
        let marked = format!("\u{feff}{windows}");
        let mut forms = vec![CLEAN.into(), windows.clone().into(), marked.clone().into()];
        for text in [&windows, &marked] {
            forms.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
            forms.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
        }
        forms
    }

    fn read(bytes: &[u8], max_bytes: usize) -> Result<Zeroizing<String>, ReadError> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        read_text(file.path(), max_bytes)
    }

    fn lines(bytes: &[u8], max_bytes: usize) -> Vec<(u64, String)> {
        let mut lines = Lines::new(bytes, max_bytes).unwrap();
        std::iter::from_fn(|| {
            lines.next_line().unwrap().map(|line| (line.number, String::from_utf8_lossy(line.bytes).into()))
        })
        .collect()
    }

    #[test]
    fn every_saved_form_reads_like_the_clean_one() {
        for bytes in as_people_save_it() {
            assert_eq!(*read(&bytes, 100).unwrap(), CLEAN);
            assert_eq!(lines(&bytes, 100), lines(CLEAN.as_bytes(), 100));
        }
    }

    #[test]
    fn a_legacy_code_page_and_a_huge_file_are_named() {
        assert!(matches!(read(b"a\nZo\xeb\n", 100), Err(ReadError::NotText { line: 2, .. })));
        assert!(matches!(read(&[b'a'; 101], 100), Err(ReadError::TooLarge { .. })));
    }

    #[test]
    fn a_long_line_is_cut_and_the_next_is_whole() {
        let found = lines(format!("\n{}\n \nlast", "x".repeat(5000)).as_bytes(), 10);
        assert!((11..100).contains(&found[0].1.len()));
        assert_eq!(found[1..], [(4, "last".to_owned())]);
    }

    #[test]
    fn escapes_cannot_reach_a_terminal() {
        assert_eq!(printable("Zoë\x1b[2J\n\u{202e}"), "Zoë\\u{1b}[2J\\n\\u{202e}");
    }
}
