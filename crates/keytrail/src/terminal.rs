//! What the commands print. Any of it may be a stranger's text, and nobody may be reading, so `println` and
//! `eprintln`, which pass on control characters and panic on a closed pipe, are not used.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};

use keytrail_files::printable;
use serde::Serialize;

/// One long value should not push every row of a table off the screen.
const MAX_PADDED_WIDTH: usize = 76;

/// One line of a message, on standard error.
pub(crate) fn tell(message: impl Display) {
    crate::logging::write(format!("{}\n", printable(&message.to_string())));
}

/// A message of several lines, none of which is a stranger's.
pub(crate) fn tell_lines(message: impl Display) {
    message.to_string().lines().for_each(tell);
}

/// Lines of a result, on standard output. If its reader has gone, the command still finishes and gives its verdict.
pub(crate) fn say(result: impl Display) -> io::Result<()> {
    match result.to_string().split('\n').try_for_each(|line| writeln!(io::stdout(), "{}", printable(line))) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written,
    }
}

pub(crate) fn json_line(value: &impl Serialize) -> io::Result<()> {
    let mut output = Output::new();
    output.line(&serde_json::to_vec(value)?)?;
    output.flush()
}

/// The answer to a question, from standard input.
pub(crate) fn ask(question: impl Display) -> io::Result<String> {
    write!(io::stderr(), "{} ", printable(&question.to_string()))?;
    io::stdin().lines().next().unwrap_or(Ok(String::new()))
}

/// Aligned columns, without those that are empty throughout. With no rows it prints nothing.
pub(crate) fn table<const N: usize>(
    titles: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> io::Result<()> {
    let rows: Vec<_> = rows.into_iter().map(|row| row.map(|cell| printable(&cell).into_owned())).collect();
    let width = |column: usize| {
        let widest = rows.iter().map(|row| row[column].chars().count()).max().filter(|&it| it > 0)?;
        Some((column, widest.clamp(titles[column].len(), MAX_PADDED_WIDTH)))
    };
    let (widths, titles): (Vec<_>, _) = ((0..N).filter_map(width).collect(), titles.map(str::to_uppercase));
    let mut output = Output::new();
    for row in [&titles].into_iter().filter(|_| !rows.is_empty()).chain(&rows) {
        let cells: Vec<_> = widths.iter().map(|&(column, width)| format!("{:width$}", row[column])).collect();
        output.line(cells.join("  ").trim_end().as_bytes())?;
    }
    output.flush()
}

/// Standard output for lines of data: exact in a pipe or a file, harmless on a terminal.
pub(crate) struct Output {
    stdout: io::BufWriter<io::Stdout>,
    is_terminal: bool,
}

impl Output {
    pub(crate) fn new() -> Self {
        let stdout = io::stdout();
        Self { is_terminal: stdout.is_terminal(), stdout: io::BufWriter::with_capacity(1 << 16, stdout) }
    }

    pub(crate) fn line(&mut self, bytes: &[u8]) -> io::Result<()> {
        // A forged record can hold a line break, and would pass for two.
        if self.is_terminal || bytes.contains(&b'\n') {
            return writeln!(self.stdout, "{}", printable(&String::from_utf8_lossy(bytes)));
        }
        self.stdout.write_all(bytes)?;
        self.stdout.write_all(b"\n")
    }

    pub(crate) fn flush(&mut self) -> io::Result<()> {
        self.stdout.flush()
    }
}
