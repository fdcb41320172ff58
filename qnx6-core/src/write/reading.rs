//! Reads through an [`InodeEditor`], with its changes.

use std::ops::ControlFlow;

use super::InodeEditor;
use crate::bytes::prefix_mut;
use crate::format::entry::{self, Name};
use crate::format::{FileType, InodeNumber};
use crate::fs::Namespace;
use crate::read::View;
use crate::span::Span;
use crate::{Metadata, Result, Usage};

impl InodeEditor {
    /// After a failure the new snapshot may be incomplete, so reads fall back on the active one.
    fn readable_view(&self) -> &View {
        if self.failure.is_some() { &self.base } else { self.view() }
    }

    /// The attributes of an inode.
    pub fn metadata(&self, inode: InodeNumber) -> Result<Metadata> {
        let metadata = self.readable_view().attributes(inode)?;
        if self.failure.is_some() && !metadata.is_dir() && self.changed_inodes.contains(inode.get())
        {
            fail!(Unreadable, "the latest changes of inode {inode} were lost");
        }
        Ok(metadata)
    }

    /// The attributes of what a name in a directory stands for.
    pub fn lookup(&self, dir: InodeNumber, name: impl AsRef<[u8]>) -> Result<Metadata> {
        match self.readable_view().listing(dir)?.lookup(name.as_ref())? {
            Some(entry) => self.metadata(entry.inode),
            None => fail!(NotFound, "no such file or directory"),
        }
    }

    /// The target of a symbolic link.
    pub fn read_link(&self, inode: InodeNumber) -> Result<Vec<u8>> {
        self.readable_view().link_target(&self.metadata(inode)?.record)
    }

    /// Reads from `offset`, and returns how many bytes there were. Only the end of the file makes
    /// that fewer than `buf` holds.
    pub fn read_at(&mut self, inode: InodeNumber, buf: &mut [u8], offset: u64) -> Result<usize> {
        self.failure = self.failure();
        if self.failure.is_none() {
            self.stop_on_error(|this| this.store.write_run())?;
        }
        let file = self.metadata(inode)?;
        match file.file_type() {
            FileType::File if file.is_encrypted() => fail!(Encrypted, "its content is encrypted"),
            FileType::File => {}
            FileType::Directory => fail!(IsADirectory, "it is a directory"),
            other => fail!(InvalidInput, "it is a {other}, not a regular file"),
        }
        let buf = prefix_mut(buf, file.len().saturating_sub(offset));
        self.readable_view().tree(&file.record.root)?.read_checking_holes(buf, offset, || {
            if !self.base.superblock.allows_holes() && self.base.are_holes_losses() {
                fail!(Corrupt, "its pointers there are erased");
            }
            Ok(())
        })?;
        Ok(buf.len())
    }

    /// Hands `visit` the entries of a directory from a position on, starting with `.` and `..` at 0.
    /// It gets each one's position, name and inode. Changes to the directory move no other entry.
    ///
    /// A damaged directory fails after its sound entries.
    pub fn read_dir(
        &self,
        dir: InodeNumber,
        position: u32,
        mut visit: impl FnMut(u32, &[u8], InodeNumber) -> ControlFlow<()>,
    ) -> Result<()> {
        let view = self.readable_view();
        let (listing, inode) = (view.listing(dir)?, view.live_inode(dir)?);
        let (tree, size) = (view.directory_tree(&inode)?, view.block_size());
        let rest = Span::between(entry::offset(position), entry::offset(listing.end));
        let (mut block, mut long_name) = (vec![0; size.len()], [0; entry::LONG_RECORD]);
        for piece in rest.before(inode.root.size).pieces(size.get().ilog2()) {
            let bytes = prefix_mut(&mut block, piece.len());
            tree.read(bytes, piece.start())?;
            for (slot, raw) in (entry::slot_at(piece.start())?..).zip(bytes.as_chunks().0) {
                let (number, name) = match entry::decode(raw, view.order()) {
                    (InodeNumber::NONE, _) => continue,
                    (number, Name::Short(name)) => (number, Some(name)),
                    (number, Name::Long { index, .. }) => {
                        (number, view.long_name(index, &mut long_name).ok())
                    }
                    (number, _) => (number, None),
                };
                // What the listing does not have as a live entry is among its flaws.
                let is_sound = |name: &&[u8]| {
                    matches!((slot, *name), (0, b".") | (1, b".."))
                        || listing.find(name).is_some_and(|found| found.slot == slot)
                };
                if name.filter(is_sound).is_some_and(|name| visit(slot, name, number).is_break()) {
                    return Ok(());
                }
            }
        }
        listing.first_flaw.as_ref().map_or(Ok(()), |flaw| Err(listing.error(flaw)))
    }

    /// The size and the free space. Blocks that only wait for a commit count as free, and the
    /// reserved ones are those that no file can grow into.
    pub fn usage(&self) -> Usage {
        let stated = self.readable_view().usage();
        match self.failure {
            Some(_) => stated,
            None => Usage {
                free_blocks: self.store.space.free_after().min(stated.blocks),
                reserved_blocks: self.reserve(),
                ..stated
            },
        }
    }
}
