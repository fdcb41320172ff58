//! The one table of problems.

use std::fmt;

/// What a repair costs.
#[derive(PartialEq, Eq)]
enum Cost {
    Nothing,
    Loss,
    Impossible,
}

struct Row {
    name: &'static str,
    cost: Cost,
    meaning: &'static str,
    repair: &'static str,
}

macro_rules! codes {
    ($( $variant:ident $name:literal $cost:ident $meaning:literal $repair:literal; )*) => {
        /// A kind of problem. Its name never changes.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[non_exhaustive]
        pub enum Code {
            $( #[doc = $meaning] $variant, )*
        }

        impl Code {
            /// Every code.
            pub const ALL: &[Self] = &[$( Self::$variant ),*];

            fn row(self) -> Row {
                match self {
                    $( Self::$variant => Row { name: $name, cost: Cost::$cost, meaning: $meaning, repair: $repair }, )*
                }
            }
        }
    };
}

codes! {
    SuperblockBad "superblock-bad" Nothing
        "A superblock is missing or fails its checks." "Restored from its spare or from what is left of it, or else copied from the good one.";
    SuperblockNewer "superblock-newer" Loss
        "The bad superblock seems to be the newer one, so the last commit does not show." "Restored, if its checksum can be met. Or else it becomes the previous snapshot, if its trees are whole, or a copy of the good one.";
    SuperblockMismatch "superblock-mismatch" Nothing
        "The superblocks are of different formats, or differ under one serial." "The one with whole trees becomes active; one of another format is overwritten.";
    Truncated "truncated" Impossible
        "The image ends before the volume does." "None: get the rest of the image, or extract what is there.";
    InodeTable "inode-table" Loss
        "Part of the inode table cannot be reached." "Its blocks are found again in their homes, and records that are lost come from an older copy.";
    BitmapTree "bitmap-tree" Nothing
        "Part of the bitmap cannot be reached." "The bitmap is built anew.";
    SystemOutside "system-outside" Nothing
        "A system block lies outside the system area." "Moved to its home.";
    SystemTwins "system-twins" Nothing
        "One snapshot uses both homes of a system block, or one home twice." "One is moved to its home.";
    TreeLevel "tree-level" Nothing
        "A tree's level is wrong, and the level that fits its size gives a whole tree." "The level is corrected.";
    TreeSize "tree-size" Loss
        "A tree's size is more than its level can hold, or grew with no commit." "The size comes from the previous snapshot, or else is cut to the blocks that it has.";
    SizeShort "size-short" Loss
        "A tree names blocks after its end that are marked and have no other owner." "The size comes from the previous snapshot, or else grows to take them in.";
    BlocksMissing "blocks-missing" Loss
        "A file has holes on a volume without sparse files, and some marked blocks have no owner." "The holes are filled from the previous snapshot, or else become zeros.";
    PointerRange "pointer-range" Loss
        "A pointer leads outside the volume or into the system area." "That range comes from the previous snapshot, or else becomes zeros. A file that lacks more blocks than the volume has lost is cut short.";
    Unreadable "unreadable" Loss
        "The device cannot read a pointer block or a directory." "It comes from the previous snapshot; or else that range becomes zeros, or its entries are dropped.";
    BlockShared "block-shared" Nothing
        "A block has two owners." "Each gets its own copy. One that cannot be shown to own it goes to `/lost+found`.";
    RootMissing "root-missing" Loss
        "Inode 1 is not a directory in use." "It is revived, taken from an older copy, or else made anew.";
    InodeUnmarked "inode-unmarked" Nothing
        "An inode is marked free, and still has its links and all its blocks." "It is marked as in use.";
    InodeType "inode-type" Loss
        "An inode's mode has no known type, or not that of its content." "It becomes a directory if it looks like one, or else a file.";
    SymlinkTarget "symlink-target" Loss
        "A symbolic link's target is empty, too long or holds a NUL." "It becomes a file with that content.";
    DirSize "dir-size" Nothing
        "A directory has holes, or does not end with a whole block." "Its size is set to its blocks.";
    DirDots "dir-dots" Nothing
        "`.` or `..` is missing or wrong." "They are written anew.";
    DirGap "dir-gap" Nothing
        "A never-used entry lies before a live one, which QNX would not see." "The entries are closed up.";
    DirLoop "dir-loop" Loss
        "A directory is inside itself, or has a second parent." "The extra entry is removed.";
    NameIllegal "name-illegal" Loss
        "A name is empty, `.` or `..`, or holds `/` or NUL." "The entry is removed; the file gets its previous name, or else goes to `/lost+found`.";
    NameDuplicate "name-duplicate" Loss
        "A directory has a name twice." "The second is removed; its file goes to `/lost+found`.";
    EntryDangling "entry-dangling" Loss
        "An entry names an inode that is free or does not exist." "The inode comes from an older copy, or else the entry is removed.";
    LongNameBad "long-name-bad" Loss
        "A long name is missing, has an impossible length or is noise." "The entry is removed; the file gets its previous name, or else goes to `/lost+found`.";
    LongNameChecksum "long-name-checksum" Loss
        "A long name fails its checksum, so it may be wrong." "The file gets its previous name, or else keeps this one with a new checksum.";
    LongNameShared "long-name-shared" Nothing
        "Two entries use one long-name slot." "Each gets its own.";
    Orphan "orphan" Nothing
        "No directory names an inode that is in use." "It gets its previous name, or else is linked as `/lost+found/#INODE`.";
    LinkCount "link-count" Nothing
        "A link count is wrong." "It is corrected.";
    BlockUnmarked "block-unmarked" Nothing
        "Blocks are in use, and free in the bitmap." "They are marked.";
    BlockLeaked "block-leaked" Nothing
        "Blocks are marked in the bitmap, and nothing owns them." "They are freed.";
    BitmapPadding "bitmap-padding" Nothing
        "The bitmap's bits after the last block are not all ones." "They are set.";
    FreeBlocks "free-blocks" Nothing
        "The count of free blocks is wrong." "It is corrected.";
    FreeInodes "free-inodes" Nothing
        "The count of free inodes is wrong." "It is corrected.";
    GroupCount "group-count" Nothing
        "The superblocks have different counts of allocation groups, which QNX rejects." "Both get the active one's count.";
    InodeNoise "inode-noise" Loss
        "An inode is noise, or damage has marked it as encrypted on a volume that has no keys." "It comes from an older copy, or else is freed or loses the mark.";
}

impl Code {
    /// The stable name, such as `link-count`.
    pub fn name(self) -> &'static str {
        self.row().name
    }

    /// What it means, as a sentence.
    pub fn meaning(self) -> &'static str {
        self.row().meaning
    }

    /// What a repair does about it, as a sentence.
    pub fn repair(self) -> &'static str {
        self.row().repair
    }

    /// Whether its repair needs no commit.
    pub(crate) fn is_of_superblocks(self) -> bool {
        matches!(
            self,
            Self::SuperblockBad
                | Self::SuperblockNewer
                | Self::SuperblockMismatch
                | Self::GroupCount
        )
    }

    /// Whether it is only about the volume's own records, and every file reads as it should.
    pub(crate) fn leaves_files_sound(self) -> bool {
        use Code::*;
        self.is_of_superblocks()
            || matches!(
                self,
                BitmapTree
                    | SystemOutside
                    | SystemTwins
                    | BlockUnmarked
                    | BlockLeaked
                    | BitmapPadding
                    | FreeBlocks
                    | FreeInodes
            )
    }

    /// Whether there is a repair.
    pub fn is_repairable(self) -> bool {
        self.row().cost != Cost::Impossible
    }

    /// Whether there is a repair that loses no name and no byte.
    pub fn is_lossless(self) -> bool {
        self.row().cost == Cost::Nothing
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
