//! A journal's files as an adversary handles them: by the documented format, with none of the journal's code.

use std::fs;
use std::path::Path;

#[derive(Clone)]
pub(super) struct Segment {
    pub(super) first: u64,
    pub(super) version: u32,
    pub(super) log: String,
    pub(super) lines: Vec<String>,
    /// For each write, the number of lines up to its end, and its MAC if it has one.
    pub(super) writes: Vec<(usize, Option<String>)>,
    is_compressed: bool,
}

/// Oldest first. An unfinished write is left out.
pub(super) fn read(dir: &Path) -> Vec<Segment> {
    let mut segments = Vec::new();
    for path in fs::read_dir(dir).into_iter().flatten().map(|entry| entry.unwrap().path()) {
        let name = path.file_name().unwrap().to_str().unwrap();
        let is_compressed = name.ends_with(".log.zst");
        if is_compressed || name.ends_with(".log") {
            let bytes = fs::read(&path).unwrap();
            let bytes = if is_compressed { zstd::bulk::decompress(&bytes, 1 << 16).unwrap() } else { bytes };
            segments.push(parse(name[..20].parse().unwrap(), str::from_utf8(&bytes).unwrap(), is_compressed));
        }
    }
    segments.sort_by_key(|segment| segment.first);
    segments
}

fn parse(first: u64, text: &str, is_compressed: bool) -> Segment {
    let mut lines = text.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
    let header: Vec<_> = lines.next().unwrap().split(' ').collect();
    let (version, log) = (header[1].parse().unwrap(), header[2].to_owned());
    let mut segment = Segment { first, version, log, lines: Vec::new(), writes: Vec::new(), is_compressed };
    for line in lines {
        if line.starts_with("#commit ") {
            let fields: Vec<_> = line.split(' ').collect();
            segment.writes.push((segment.lines.len(), (fields.len() == 6).then(|| fields[4].to_owned())));
        } else {
            segment.lines.push(line.to_owned());
        }
    }
    segment.lines.truncate(segment.writes.last().map_or(0, |write| write.0));
    segment
}

/// Replaces the directory's content. Every length and checksum is right, whatever was done to the lines.
pub(super) fn write(dir: &Path, segments: &[Segment]) {
    let _ = fs::remove_dir_all(dir);
    fs::create_dir(dir).unwrap();
    for (index, segment) in segments.iter().enumerate() {
        let text = segment.text();
        if segment.is_compressed && index + 1 < segments.len() {
            let packed = zstd::bulk::compress(text.as_bytes(), 1).unwrap();
            fs::write(dir.join(format!("{:020}.log.zst", segment.first)), packed).unwrap();
        } else {
            fs::write(dir.join(format!("{:020}.log", segment.first)), text).unwrap();
        }
    }
}

impl Segment {
    /// As format 1 has it.
    pub(super) fn downgrade(&mut self) {
        self.version = 1;
        self.writes.iter_mut().for_each(|write| write.1 = None);
    }

    /// The writes keep their bounds and MACs. Lines beyond them make one more, with the last MAC again.
    fn text(&self) -> String {
        let extra = (self.lines.len(), self.writes.last().and_then(|write| write.1.clone()));
        let mut text = format!("#keytrail-journal {} {}\n", self.version, self.log);
        let (mut start, mut done) = (0, 0);
        for (end, mac) in self.writes.iter().chain([&extra]) {
            let end = self.lines.len().min(*end);
            if end == done && start > 0 {
                continue;
            }
            self.lines[done..end].iter().for_each(|line| text += &format!("{line}\n"));
            let mac = mac.as_ref().map(|mac| format!("{mac} ")).unwrap_or_default();
            text +=
                &format!("#commit {} {} {} {mac}", self.first + done as u64, end - done, text.len() - start);
            text += &format!("{:08x}\n", crc32fast::hash(&text.as_bytes()[start..]));
            (start, done) = (text.len(), end);
        }
        text
    }
}
