//! The journal's files. A segment is text: a header, then frames. A frame is what one write added: its events,
//! one to a line, and a trailer.
//!
//! ```text
//! #keytrail-journal 2 kacls.example.com/5f2c9a1e0b7d4c63
//! {"v":1,"log":…}
//! #commit <first seq> <events> <bytes before this line> <MAC> <CRC-32 of the frame up to here>
//! ```
//!
//! The checksum tells an unfinished write from a finished one. The MAC tells the node which writes are its own.
//! Format 1 has no MAC, and is only read.

use std::io::{self, Read, Write};

pub(crate) const FORMAT_VERSION: u32 = 2;
pub(crate) const UNAUTHENTICATED_VERSION: u32 = 1;
/// Far above what the writer makes, so only a foreign file gets here.
const MAX_SEGMENT_BYTES: u64 = 64 << 20;
const HEADER: &str = "#keytrail-journal ";
const TRAILER: &str = "\n#commit ";

/// A segment file, which is named after its first event.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Segment {
    pub(crate) first: u64,
    pub(crate) compressed: bool,
}

impl Segment {
    pub(crate) fn plain(first: u64) -> Self {
        Self { first, compressed: false }
    }

    pub(crate) fn compressed(first: u64) -> Self {
        Self { first, compressed: true }
    }

    pub(crate) fn name(self) -> String {
        format!("{:020}.log{}", self.first, if self.compressed { ".zst" } else { "" })
    }

    /// The segments among `names`, oldest first. Where both forms exist the plain one is listed, as the original.
    pub(crate) fn among(names: &[String]) -> Vec<Self> {
        let parse = |name: &String| {
            let first = name.get(..20)?.parse().ok()?;
            [Self::plain(first), Self::compressed(first)].into_iter().find(|segment| segment.name() == *name)
        };
        let mut segments: Vec<_> = names.iter().filter_map(parse).collect();
        segments.sort_unstable();
        segments.dedup_by_key(|segment| segment.first);
        segments
    }

    /// The segment's text, from the bytes of its file.
    pub(crate) fn unpack(self, file: impl Read) -> io::Result<Vec<u8>> {
        let bytes = read_bounded(file)?;
        if !self.compressed {
            return Ok(bytes);
        }
        // In one step, which is much the faster, if the file states its size as ours do.
        match zstd::zstd_safe::get_frame_content_size(&bytes) {
            Ok(Some(size)) if size <= MAX_SEGMENT_BYTES => zstd::bulk::decompress(&bytes, size as usize),
            _ => read_bounded(zstd::Decoder::new(&bytes[..])?),
        }
    }
}

pub(crate) fn read_bounded(file: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if file.take(MAX_SEGMENT_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_SEGMENT_BYTES {
        return Err(io::Error::new(io::ErrorKind::InvalidData, "it is too large to be a journal segment"));
    }
    Ok(bytes)
}

pub(crate) fn header(log: &str) -> Vec<u8> {
    format!("{HEADER}{FORMAT_VERSION} {log}\n").into_bytes()
}

/// The format version and the log's name.
pub(crate) fn read_header(segment: &[u8]) -> Option<(u32, &str)> {
    let line = str::from_utf8(&segment[..memchr::memchr(b'\n', segment)?]).ok()?;
    let (version, log) = line.strip_prefix(HEADER)?.split_once(' ')?;
    Some((version.parse().ok()?, log))
}

/// Ends the frame whose lines are all of `bytes`.
pub(crate) fn close_frame(bytes: &mut Vec<u8>, first: u64, count: u64, mac: &str) {
    // Writing to a vector cannot fail.
    let _ = write!(bytes, "{}{first} {count} {} {mac} ", &TRAILER[1..], bytes.len());
    let _ = writeln!(bytes, "{:08x}", crc32fast::hash(bytes));
}

pub(crate) struct Frame<'a> {
    /// Everything before the trailer.
    pub(crate) lines: &'a [u8],
    /// `None` if it is garbled.
    pub(crate) trailer: Option<Trailer<'a>>,
    /// With the trailer.
    pub(crate) bytes: &'a [u8],
}

#[derive(Clone, Copy)]
pub(crate) struct Trailer<'a> {
    pub(crate) first: u64,
    pub(crate) next: u64,
    length: usize,
    pub(crate) mac: Option<&'a str>,
    checksum: u32,
}

impl<'a> Frame<'a> {
    /// The frame that `bytes` start with, if its trailer is there.
    pub(crate) fn at_start(bytes: &'a [u8]) -> Option<Self> {
        let last_line_end = memchr::memmem::find(bytes, TRAILER.as_bytes())?;
        let fields = &bytes[last_line_end + TRAILER.len()..];
        let fields = &fields[..memchr::memchr(b'\n', fields)?];
        Some(Self {
            lines: &bytes[..=last_line_end],
            trailer: Trailer::parse(fields),
            bytes: &bytes[..=last_line_end + TRAILER.len() + fields.len()],
        })
    }

    /// The trailer, if the frame is as it was written.
    pub(crate) fn intact(&self) -> Option<Trailer<'a>> {
        let (covered, _) = self.bytes.split_last_chunk::<{ "00000000\n".len() }>()?;
        self.trailer.filter(|it| it.length == self.lines.len() && it.checksum == crc32fast::hash(covered))
    }

    /// Whether this frame, which `rest` of a segment starts with, is its last and has the holes of a power cut.
    pub(crate) fn is_torn(&self, rest: &[u8]) -> bool {
        let (frame, after) = rest.split_at(self.bytes.len());
        let is_one_frame = self.trailer.is_none_or(|trailer| trailer.length == self.lines.len());
        is_one_frame && frame.contains(&0) && after.iter().all(|&byte| byte == 0)
    }
}

impl<'a> Trailer<'a> {
    fn parse(fields: &'a [u8]) -> Option<Self> {
        let (fields, checksum) = str::from_utf8(fields).ok()?.rsplit_once(' ')?;
        let mut fields = fields.splitn(4, ' ');
        let first: u64 = fields.next()?.parse().ok()?;
        Some(Self {
            first,
            next: first.checked_add(fields.next()?.parse().ok()?)?,
            length: fields.next()?.parse().ok()?,
            mac: fields.next(),
            checksum: u32::from_str_radix(checksum, 16).ok()?,
        })
    }
}

/// The lines of a frame or a segment that are events, without their line ends.
pub(crate) fn events(mut lines: &[u8]) -> impl Iterator<Item = &[u8]> {
    let next_line = move || {
        let (line, rest) = lines.split_at(memchr::memchr(b'\n', lines)?);
        lines = &rest[1..];
        Some(line)
    };
    std::iter::from_fn(next_line)
        .filter(|line| !line.starts_with(HEADER.as_bytes()) && !line.starts_with(&TRAILER.as_bytes()[1..]))
}
