//! Gives a file in a volume the owner, mode and times of its source, as far as they fit.

use crate::format::{InodeNumber, Timestamp};
use crate::host::Notice;
use crate::platform::Attributes;
use crate::write::Transaction;
use crate::{Diagnostic, Escaped, Result};

/// Stores the attributes of a host file or an archive member in an inode.
pub(super) trait Apply {
    fn permissions(&self) -> u16;

    /// `name` is for messages.
    fn apply(
        &self,
        change: &mut Transaction<'_>,
        number: InodeNumber,
        name: &[u8],
        observer: &dyn Fn(Notice<'_>),
    ) -> Result<()>;
}

impl Apply for Attributes {
    fn permissions(&self) -> u16 {
        (self.mode & 0o7777) as u16
    }

    fn apply(
        &self,
        change: &mut Transaction<'_>,
        number: InodeNumber,
        name: &[u8],
        observer: &dyn Fn(Notice<'_>),
    ) -> Result<()> {
        let (Ok(uid), Ok(gid)) = (self.uid.try_into(), self.gid.try_into()) else {
            fail!(InvalidInput, "the owner {}:{} does not fit in 32 bits", self.uid, self.gid);
        };
        let modified = nearest(self.modified);
        if i64::from(modified.get()) != self.modified {
            let notice = error!(
                InvalidInput,
                "{}: its time is outside 1970 to 2106, and is set to the nearest",
                Escaped::new(name)
            );
            observer(Notice::Altered(&notice.with_diagnostic(Diagnostic::TimeClamped)));
        }
        change.editor.edit_inode(number, |_, inode| {
            inode.mode = inode.file_type().with_permissions(self.permissions());
            (inode.uid, inode.gid) = (uid, gid);
            inode.modified = modified;
            inode.accessed = self.accessed.map_or(modified, nearest);
            Ok(())
        })
    }
}

pub(super) fn nearest(seconds: i64) -> Timestamp {
    Timestamp::new(u32::try_from(seconds.max(0)).unwrap_or(u32::MAX))
}

pub(super) fn note_odd_name(path: &[u8], observer: &dyn Fn(Notice<'_>)) {
    if crate::read::path::file_name(path).iter().any(u8::is_ascii_control) {
        let notice = error!(InvalidInput, "the name has a control character, and QNX 8 forbids it");
        observer(Notice::Altered(&notice.at(path).with_diagnostic(Diagnostic::ControlCharacter)));
    }
}

pub(super) fn left_out(name: &[u8], observer: &dyn Fn(Notice<'_>)) {
    let notice = error!(
        Unsupported,
        "{}: QNX6 holds no devices or sockets, so it is left out",
        Escaped::new(name)
    );
    observer(Notice::Altered(&notice.with_diagnostic(Diagnostic::LeftOut)));
}

pub(super) fn left_out_image(path: &std::path::Path, observer: &dyn Fn(Notice<'_>)) {
    let notice = error!(
        InvalidInput,
        "{}: it is the image or its undo file, so it is left out",
        Escaped::path(path)
    );
    observer(Notice::Altered(&notice.with_diagnostic(Diagnostic::LeftOut)));
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_time_that_does_not_fit_becomes_the_nearest() {
        assert_eq!([-5, 7, 1 << 40].map(|time| super::nearest(time).get()), [0, 7, u32::MAX]);
    }
}
