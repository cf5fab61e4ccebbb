//! Downloads in memory, and the bounds on their size and number.

use std::io::{self, ErrorKind, Write};
use std::sync::Arc;

use bytes::Bytes;
use keytrail_auditor::Error;
use parking_lot::Mutex;

use crate::failure::{Failure, Result};
use crate::visitor::Visitor;

const MAX_MEGABYTES: usize = 64;
const MAX_DOWNLOADS: usize = 4;
/// Fewer, as a client can leave its downloads unread for as long as it likes.
const MAX_DOWNLOADS_A_TOKEN: usize = 3;

/// For each download under way, the family of its token.
#[derive(Clone, Default)]
pub(crate) struct Downloads(Arc<Mutex<Vec<String>>>);

/// It keeps its place among the few until its last byte has been sent.
pub(crate) struct Spool {
    bytes: Vec<u8>,
    family: String,
    among: Downloads,
}

impl Downloads {
    fn begin(&self, family: &str) -> Option<Spool> {
        let mut holders = self.0.lock();
        let own = holders.iter().filter(|holder| *holder == family).count();
        (holders.len() < MAX_DOWNLOADS && own < MAX_DOWNLOADS_A_TOKEN).then(|| {
            holders.push(family.into());
            Spool { bytes: Vec::new(), family: family.into(), among: self.clone() }
        })
    }
}

impl Spool {
    /// `command` does the same with no limit.
    pub(crate) fn fill(
        visitor: &Visitor<'_>,
        command: &str,
        write: impl FnOnce(&mut Self) -> Result<(), Error>,
    ) -> Result<Bytes> {
        let spool = visitor.app.downloads.begin(visitor.family());
        let mut spool = spool
            .ok_or_else(|| Failure::unavailable("other downloads are under way; try again in a moment"))?;
        match write(&mut spool) {
            Err(Error::Output(error)) if error.kind() == ErrorKind::FileTooLarge => {
                Err(Failure::bad_request(format!(
                    "this is over {MAX_MEGABYTES} MB; ask for a shorter period, or run `{command}`"
                )))
            }
            written => Ok(written.map(|()| Bytes::from_owner(spool))?),
        }
    }
}

impl Write for Spool {
    fn write(&mut self, more: &[u8]) -> io::Result<usize> {
        if self.bytes.len() + more.len() > MAX_MEGABYTES << 20 {
            return Err(ErrorKind::FileTooLarge.into());
        }
        self.bytes.write(more)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl AsRef<[u8]> for Spool {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        let mut holders = self.among.0.lock();
        if let Some(index) = holders.iter().position(|holder| *holder == self.family) {
            holders.swap_remove(index);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_token_leaves_a_place_for_another() {
        let downloads = Downloads::default();
        let begin = |family| (0..10).filter_map(|_| downloads.begin(family)).collect::<Vec<_>>();
        let (first, second, third) = (begin("first"), begin("second"), begin("third"));
        assert_eq!([first.len(), second.len(), third.len()], [3, 1, 0]);
        drop(first);
        assert_eq!(begin("third").len(), 3);
    }
}
