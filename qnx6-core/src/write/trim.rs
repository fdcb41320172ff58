//! Erases everything in a volume that is not a live file.
//!
//! Leftovers that share a block with live data are cleared by ordinary commits. Then both slots get
//! the active superblock, and only after that are the unused blocks erased.

use std::ops::Range;

use super::device_io::{self, wipe};
use super::slots::Slots;
use super::store::Zone;
use super::{Editor, InodeEditor};
use crate::bytes::{is_all, split_mut, to_usize};
use crate::device::{WritableDevice, read_array};
use crate::format::entry::{self, Name};
use crate::format::{BlockNumber, Inode, InodeNumber, Root, Superblock, superblock};
use crate::progress::Task;
use crate::read::system::SystemArea;
use crate::read::{Bitmap, View};
use crate::span::Span;
use crate::tree::{BitSet, RunLocation};
use crate::{Error, Remedy, Result, Snapshot, Volume, passes};

record! {
    /// What a trim erased.
    #[derive(Clone, Copy, Debug)]
    pub struct Trimmed {
        /// The bytes of free blocks and unused twins, which are all zeros now.
        bytes: u64,
        /// The records of deleted inodes.
        inodes: u64,
    }
}

/// A place inside a used block that may still hold deleted data.
#[derive(Clone, Copy)]
enum Leftover {
    Deleted(InodeNumber),
    /// A directory's removed names, or the slack after a file or a link.
    Content(InodeNumber),
    UnusedName(u32),
    NameSlack(u32),
}

/// New content for some blocks of a tree, by index.
type Patches = Vec<(u64, Vec<u8>)>;

#[derive(Default)]
struct Inventory {
    deleted: BitSet,
    live: BitSet,
    stored_names: BitSet,
    used_names: BitSet,
}

impl Inventory {
    fn take(view: &View) -> Result<Self> {
        let (mut inventory, mut result) = (Self::default(), Ok(()));
        view.scan_inodes(&mut |number, inode| {
            if !inode.in_use() {
                inventory.deleted.insert(number.get());
                return;
            }
            inventory.live.insert(number.get());
            if inode.encryption != 0 {
                result = Err(error!(
                    Encrypted,
                    "inode {number} is encrypted, so its unused bytes cannot be identified"
                ));
            } else if inode.is_dir() && result.is_ok() {
                result = view.scan_entries(inode, &mut |_, target, name| {
                    if let (Name::Long { index, .. }, true) = (name, target != InodeNumber::NONE) {
                        inventory.used_names.insert(index);
                    }
                });
            }
        })?;
        let names = view.tree(&view.superblock.long_names)?;
        for (indexes, _) in names
            .extents(names.indexes())
            .filter(|(_, place)| matches!(place, RunLocation::Stored(_)))
        {
            let (Ok(start), Ok(end)) =
                (u32::try_from(indexes.start()), u32::try_from(indexes.end()))
            else {
                fail!(
                    Corrupt,
                    "the long-name tree claims {} bytes",
                    view.superblock.long_names.size
                );
            };
            inventory.stored_names.insert_range(start..end);
        }
        result.map(|()| inventory)
    }

    /// The check reads no file's content. A bad sector there must show before the first write.
    fn read_last_blocks(&self, view: &View) -> Result<()> {
        for number in self.live.members().map(InodeNumber) {
            let root = view.inode(number)?.root;
            slack_after(view, &root, root.size)?;
        }
        Ok(())
    }

    /// Lists the leftovers. First come those that can be cleared without a free block, and then
    /// those whose removal frees blocks, so that a full volume can be trimmed.
    fn leftovers(&self) -> impl Iterator<Item = Leftover> {
        let deleted = self.deleted.members().map(InodeNumber).map(Leftover::Deleted);
        let unused = self
            .stored_names
            .members()
            .filter(|&index| !self.used_names.contains(index))
            .map(Leftover::UnusedName);
        let content = self.live.members().map(InodeNumber).map(Leftover::Content);
        deleted
            .chain(unused)
            .chain(content)
            .chain(self.used_names.members().map(Leftover::NameSlack))
    }
}

impl Editor {
    /// Gives up the previous snapshot, and erases free blocks, the slack after files, deleted
    /// inodes, removed names and the unused twins. Files and their times stay as they are.
    ///
    /// The volume must pass a check. It is as safe under a power cut as a commit.
    ///
    /// # Errors
    ///
    /// Those of [`Self::transaction`], `Corrupt` if the check finds any problem, `Encrypted` if an
    /// inode is encrypted, and `NoSpace` if there is no free block to copy a changed one to.
    pub fn trim(&mut self) -> Result<Trimmed> {
        let (inodes, (volume, used)) = self.stop_on_read_error(|editor| {
            Ok((editor.clear_leftovers()?, editor.discard_previous()?))
        })?;
        // From here on a read only saves a write, so an unreadable free block is simply
        // overwritten.
        Ok(Trimmed { bytes: self.erase_unused(volume.view(), &used)?, inodes })
    }

    /// Clears the leftovers inside used blocks, and returns the number of deleted inodes.
    fn clear_leftovers(&mut self) -> Result<u64> {
        let volume = Volume::new(self.reader(), self.sound_superblocks()?, Snapshot::Active)?;
        // A block with no owner may be all that is left of a file.
        if let Some(problem) = passes::check_with(&volume, &self.meter)?.problems().first() {
            return Err(error!(Corrupt, "{problem}").with_remedy(Remedy::Repair));
        }
        let inventory = Inventory::take(volume.view())?;
        inventory.read_last_blocks(volume.view())?;
        let mut leftovers = inventory.leftovers().peekable();
        while leftovers.peek().is_some() {
            let mut change = self.transaction()?;
            while let Some(&leftover) = leftovers.peek()
                && change.editor.clear_leftover(leftover)?
            {
                leftovers.next();
            }
            if change.has_changes() {
                change.commit()?;
            }
        }
        Ok(inventory.deleted.len())
    }

    /// Gives every slot and spare the active superblock. Returns that snapshot, and its blocks.
    fn discard_previous(&self) -> Result<(Volume, BitSet)> {
        let volume = Volume::new(self.reader(), self.sound_superblocks()?, Snapshot::Active)?;
        let device = &*self.device;
        let (view, active, slots) =
            (volume.view(), volume.superblock(), Slots::of(volume.superblocks()));
        slots.mirror(device, active)?;
        for spare in
            slots.seconds.iter().chain([&slots.first]).map(|&slot| superblock::spare_of(slot))
        {
            if read_array(device, spare)
                .is_ok_and(|raw| Superblock::order_of(&raw).is_some() && raw != active.raw)
            {
                device_io::write(device, &active.raw, spare)?;
            }
        }
        let system = SystemArea::survey(view);
        let mut used = Bitmap::new(&view.blocks, active).load(&view.blocks)?;
        used.remove_range(0..system.end());
        used.union(&system.used);
        Ok((volume, used))
    }

    fn erase_unused(&self, view: &View, used: &BitSet) -> Result<u64> {
        let (device, active) = (&*self.device, &view.superblock);
        let Some(unused) = active.blocks.checked_sub(used.count_all()) else {
            fail!(Corrupt, "the bitmap marks more blocks than the volume has");
        };
        let gauge = self.meter.start(Task::Erasing, unused.into());
        for (run, _) in used.split(0..active.blocks).filter(|(_, is_used)| !is_used) {
            for piece in Span::between(run.start.into(), run.end.into()).pieces(16) {
                erase(
                    device,
                    view,
                    u32::try_from(piece.start()).unwrap_or(run.start)
                        ..u32::try_from(piece.end()).unwrap_or(run.end),
                )?;
                gauge.advance(piece.len());
            }
        }
        device_io::flush(device)?;
        Ok(view.block_size().bytes(unused))
    }
}

fn erase(device: &dyn WritableDevice, view: &View, blocks: Range<u32>) -> Result<()> {
    let address = |block| view.blocks.geometry.address(BlockNumber(block));
    let bytes = Span::between(address(blocks.start), address(blocks.end));
    let failed = |error| {
        Error::io(format_args!("cannot erase the image at offset {:#x}", bytes.start()), error)
    };
    if device.discard(bytes.start(), bytes.len()).map_err(failed)? {
        Ok(())
    } else {
        wipe(device, bytes)
    }
}

impl InodeEditor {
    /// Returns `false` if it needs blocks that only a commit can free.
    fn clear_leftover(&mut self, leftover: Leftover) -> Result<bool> {
        let view = self.view();
        let mut names = view.superblock.long_names;
        match leftover {
            Leftover::Deleted(number) => self.put_inode(number, &Inode::unused()).map(|()| true),
            Leftover::UnusedName(index) => {
                Ok(self.has_room(&names, 1)? && self.free_long_name(index).map(|()| true)?)
            }
            Leftover::NameSlack(index) => {
                let mut record = [0; entry::LONG_RECORD];
                let name_len = view.long_name(index, &mut record)?.len() as u64;
                // The record starts with two bytes of length.
                let end = view.block_size().bytes(index).saturating_add(2).saturating_add(name_len);
                let patches = slack_after(view, &names, end)?;
                let is_done = self.patch_tree(&mut names, patches)?;
                self.store.view.superblock.long_names = names;
                Ok(is_done)
            }
            Leftover::Content(number) => {
                let mut inode = view.inode(number)?;
                let patches = if inode.is_dir() {
                    compacted_directory(view, &inode)?
                } else {
                    slack_after(view, &inode.root, inode.root.size)?
                };
                Ok(patches.is_empty()
                    || (self.patch_tree(&mut inode.root, patches)?
                        && self.put_inode(number, &inode).map(|()| true)?))
            }
        }
    }

    /// Whether so many blocks of a tree can be copied. Fails if no commit would help.
    fn has_room(&self, root: &Root, leaves: u64) -> Result<bool> {
        let size = self.view().block_size();
        let above = if leaves == 1 {
            root.levels.into()
        } else {
            Root::pointer_blocks(size, root.size, root.levels)
        };
        // The commit may cut the tree of long names short, which copies one path.
        let needed = leaves
            .saturating_add(above)
            .saturating_add(self.view().superblock.long_names.levels.into());
        match needed <= self.store.space.available() {
            false if !self.has_changes() => Err(self.store.space.shortage(needed)),
            has_room => Ok(has_room),
        }
    }

    fn patch_tree(&mut self, root: &mut Root, patches: Patches) -> Result<bool> {
        if !patches.is_empty() && !self.has_room(root, patches.len() as u64)? {
            return Ok(false);
        }
        for (index, bytes) in patches {
            self.store.edit_leaf(root, index, Zone::Data)?.copy_from_slice(&bytes);
        }
        Ok(true)
    }
}

/// The patch that zeroes a tree's block from offset `end` on. There is none if that part is zero
/// already.
fn slack_after(view: &View, root: &Root, end: u64) -> Result<Patches> {
    let (size, index) = (view.block_size(), view.block_size().index(end));
    if size.within(end) == 0 {
        return Ok(Vec::new());
    }
    let mut bytes = vec![0; size.len()];
    view.tree(root)?.read(&mut bytes, size.bytes(index))?;
    let (_, slack) = split_mut(&mut bytes, size.within(end) as u64);
    let is_clear = is_all(slack, 0);
    slack.fill(0);
    Ok(if is_clear { Vec::new() } else { vec![(index, bytes)] })
}

/// The blocks of a directory that change if it keeps only its live entries, with nothing after
/// their names. Its size stays.
fn compacted_directory(view: &View, dir: &Inode) -> Result<Patches> {
    let mut old = vec![0; to_usize(dir.root.size)];
    view.directory_tree(dir)?.read(&mut old, 0)?;
    let ((entries, _), order) = (old.as_chunks(), view.order());
    let live = entries.iter().filter_map(|raw| match entry::decode(raw, order) {
        (InodeNumber::NONE, _) => None,
        (inode, Name::Short(name)) => entry::short(inode, name, order),
        (inode, Name::Long { index, checksum }) => Some(entry::long(inode, index, checksum, order)),
        _ => Some(*raw),
    });
    let mut new: Vec<u8> = live.flatten().collect();
    new.resize(old.len(), 0);
    let blocks =
        (0..).zip(new.chunks(view.block_size().len()).zip(old.chunks(view.block_size().len())));
    Ok(blocks
        .filter(|(_, (new, old))| new != old)
        .map(|(index, (new, _))| (index, new.to_vec()))
        .collect())
}
