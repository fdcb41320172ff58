//! The owner, mode and times that a file of the host brings into a volume.

use std::os::unix::fs::MetadataExt;

use super::Notice;
use crate::format::{InodeNumber, Timestamp};
use crate::write::Transaction;
use crate::{Escaped, Result};

#[derive(Clone, Copy, Debug)]
pub(super) struct Attributes {
    pub mode: u32,
    pub uid: u64,
    pub gid: u64,
    pub modified: i64,
    /// Where it is not known, or must not count, the time of modification stands in.
    pub accessed: Option<i64>,
}

impl Attributes {
    pub fn of(metadata: &std::fs::Metadata) -> Self {
        let (uid, gid) = (metadata.uid().into(), metadata.gid().into());
        Self {
            mode: metadata.mode(),
            uid,
            gid,
            modified: metadata.mtime(),
            accessed: Some(metadata.atime()),
        }
    }

    /// `name` is for messages.
    pub fn apply(
        &self,
        change: &mut Transaction<'_>,
        number: InodeNumber,
        name: &[u8],
        observer: &dyn Fn(Notice<'_>),
    ) -> Result<()> {
        let (Ok(uid), Ok(gid)) = (self.uid.try_into(), self.gid.try_into()) else {
            fail!(InvalidInput, "the owner {}:{} does not fit in 32 bits", self.uid, self.gid);
        };
        let clamp = |time: i64| Timestamp(crate::bytes::to_u32(time.max(0)));
        if i64::from(clamp(self.modified).0) != self.modified {
            let notice = error!(
                InvalidInput,
                "{}: its time is outside 1970 to 2106, and is set to the nearest",
                Escaped::new(name)
            );
            observer(Notice::Altered(&notice));
        }
        change.edit_inode(number, |_, inode| {
            inode.mode = inode.file_type().with_permissions(permissions(self.mode));
            (inode.uid, inode.gid) = (uid, gid);
            inode.modified = clamp(self.modified);
            inode.accessed = clamp(self.accessed.unwrap_or(self.modified));
            Ok(())
        })
    }
}

pub(super) fn permissions(mode: u32) -> u16 {
    u16::try_from(mode & 0o7777).unwrap_or_default()
}

pub(super) fn left_out(name: &[u8], observer: &dyn Fn(Notice<'_>)) {
    let notice = error!(
        Unsupported,
        "{}: QNX6 holds no devices or sockets, so it is left out",
        Escaped::new(name)
    );
    observer(Notice::Altered(&notice));
}
