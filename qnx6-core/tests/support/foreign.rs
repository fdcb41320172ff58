//! A second writer of QNX6 volumes, which shares no code and few habits with the library's.
//!
//! It may put the inode table before the bitmap and leaves before pointer blocks, takes turns
//! between the superblock slots, leaves a twin unwritten until its block changes, may fill a volume
//! at serial 1, and reuses the lowest free block and inode at once.

use std::collections::{BTreeMap, BTreeSet};

use super::lived_in::Dice;
use super::raw::{BLOCK_0, SUPERBLOCK, checksum};
use super::{LONG, TIME, pattern};

const UNUSED: u32 = u32::MAX;
const DIRECTORY: u16 = 0o040_755;
const FILE: u16 = 0o100_644;

#[derive(Clone, Copy, Debug)]
pub struct Habits {
    pub block_size: usize,
    pub blocks: usize,
    pub inodes: usize,
    pub is_big_endian: bool,
    pub table_first: bool,
    pub leaves_first: bool,
    /// Whether a deleted inode is zeroed, or keeps its size and pointers.
    pub zeroes_inodes: bool,
    /// Seconds from one commit to the next.
    pub tick: u32,
}

impl Habits {
    pub fn random(dice: &mut Dice) -> Self {
        let block_size = [512, 512, 1024, 1024, 4096][dice.below(5)];
        Self {
            block_size,
            blocks: 1600,
            // The table has leaves alone, one pointer block, or two.
            inodes: block_size / 128 * [16, 40, 40, 136][dice.below(4)].max(160 * 128 / block_size),
            is_big_endian: dice.below(3) == 0,
            table_first: dice.below(3) == 0,
            leaves_first: dice.below(2) == 0,
            zeroes_inodes: dice.below(3) == 0,
            tick: [0, 1, 3600][dice.below(3)],
        }
    }
}

/// A pointer tree as the last commit left it: for each level from the leaves up, its blocks and
/// their content.
#[derive(Clone, Default)]
struct Stored(Vec<Vec<(u32, Vec<u8>)>>);

#[derive(Clone, Default)]
struct Node {
    mode: u16,
    links: u16,
    born: u32,
    changed: u32,
    content: Vec<u8>,
    stored: Stored,
}

pub struct Writer {
    habits: Habits,
    pub image: Vec<u8>,
    serial: u64,
    nodes: BTreeMap<usize, Node>,
    /// For each directory, its slots: the name, the inode or 0, and the index of a long name.
    entries: BTreeMap<usize, Vec<(String, usize, u32)>>,
    long_names: Node,
    table: Node,
    bitmap: Node,
    used: BTreeSet<u32>,
    /// Blocks that the commit under way has freed, and so may not take.
    freed: Vec<u32>,
}

impl Writer {
    pub fn new(habits: Habits) -> Self {
        let image = vec![0; BLOCK_0 + habits.blocks * habits.block_size + 4096];
        let sized = |len| Node { content: vec![0; len], ..Node::default() };
        let (table, bitmap) = (sized(habits.inodes * 128), sized(habits.blocks / 8));
        let (nodes, entries, long_names, used, freed) = Default::default();
        let mut writer = Self {
            habits,
            image,
            serial: 1,
            nodes,
            entries,
            long_names,
            table,
            bitmap,
            used,
            freed,
        };
        writer.used.extend(0..2 * writer.half());
        writer.create(1, "", DIRECTORY);
        writer.create(1, ".boot", DIRECTORY);
        writer
    }

    fn now(&self) -> u32 {
        TIME.get() + self.serial as u32 * self.habits.tick
    }

    fn put(&self, to: &mut [u8], offset: usize, len: usize, value: u64) {
        to[offset..offset + len].copy_from_slice(&value.to_le_bytes()[..len]);
        if self.habits.is_big_endian {
            to[offset..offset + len].reverse();
        }
    }

    /// The number of blocks on each level of a tree, from the leaves up.
    fn shape(&self, len: usize) -> Vec<u32> {
        let mut levels = vec![len.div_ceil(self.habits.block_size) as u32];
        while let Some(&top) = levels.last().filter(|&&top| top > 16) {
            levels.push(top.div_ceil(self.habits.block_size as u32 / 4));
        }
        levels
    }

    fn size_in_blocks(&self, node: &Node) -> u32 {
        self.shape(node.content.len()).iter().sum()
    }

    fn half(&self) -> u32 {
        self.size_in_blocks(&self.table) + self.size_in_blocks(&self.bitmap)
    }

    fn touch(&mut self, number: usize) -> &mut Node {
        let now = self.now();
        let node = self.nodes.get_mut(&number).unwrap();
        node.changed = now;
        node
    }

    pub fn find(&self, dir: usize, name: &str) -> Option<usize> {
        let live = self.entries[&dir].iter().find(|slot| slot.0 == name && slot.1 != 0);
        live.map(|slot| slot.1)
    }

    pub fn create(&mut self, dir: usize, name: &str, mode: u16) -> usize {
        let number = (1..).find(|number| !self.nodes.contains_key(number)).unwrap();
        let (born, changed) = (self.now(), self.now());
        self.nodes.insert(number, Node { mode, born, changed, ..Node::default() });
        if mode == DIRECTORY {
            self.entries.insert(number, Vec::new());
            self.link(number, ".", number);
            self.link(number, "..", dir);
        }
        if !name.is_empty() {
            self.link(dir, name, number);
        }
        number
    }

    pub fn write(&mut self, dir: usize, name: &str, content: Vec<u8>) {
        let number = self.find(dir, name).unwrap_or_else(|| self.create(dir, name, FILE));
        self.touch(number).content = content;
    }

    fn link(&mut self, dir: usize, name: &str, number: usize) {
        let index = (self.long_names.content.len() / self.habits.block_size) as u32;
        if name.len() > 27 {
            let mut block = vec![0; self.habits.block_size];
            self.put(&mut block, 0, 2, name.len() as u64);
            block[2..2 + name.len()].copy_from_slice(name.as_bytes());
            self.long_names.content.extend(block);
        }
        let slots = self.entries.get_mut(&dir).unwrap();
        match slots.iter_mut().find(|slot| slot.1 == 0) {
            Some(removed) => *removed = (name.into(), number, index),
            None => slots.push((name.into(), number, index)),
        }
        self.touch(number).links += 1;
        self.touch(dir);
    }

    pub fn unlink(&mut self, dir: usize, name: &str) {
        let Some(number) = self.find(dir, name) else { return };
        let slots = self.entries.get_mut(&dir).unwrap();
        slots.iter_mut().filter(|slot| slot.0 == name).for_each(|slot| slot.1 = 0);
        self.touch(dir);
        self.touch(number).links -= 1;
        if self.nodes[&number].links == 0 {
            let node = self.nodes.remove(&number).unwrap();
            self.freed.extend(node.stored.0.iter().flatten().map(|(block, _)| block));
            let record = &mut self.table.content[(number - 1) * 128..][..128];
            if self.habits.zeroes_inodes || record[101] == 0 {
                record.fill(0);
            } else {
                (record[34], record[35], record[101]) = (0, 0, 2);
            }
        }
    }

    /// Writes the blocks of a tree that have changed. `first` is where a system tree starts.
    fn store(&mut self, node: &mut Node, first: Option<u32>, padding: u8) {
        let (size, half) = (self.habits.block_size, self.half());
        let (shape, mut old) = (self.shape(node.content.len()), std::mem::take(&mut node.stored).0);
        old.resize(old.len().max(shape.len()), Vec::new());
        let mut bytes = node.content.clone();
        bytes.resize(bytes.len().next_multiple_of(size), padding);
        for level in 0..shape.len() {
            let (below, above) = (&shape[..level], &shape[level + 1..]);
            let before: u32 = if self.habits.leaves_first { below } else { above }.iter().sum();
            let mut blocks = Vec::new();
            for (index, content) in bytes.chunks(size).enumerate() {
                let was = old[level].get(index);
                let block = match (was, first) {
                    (Some((block, same)), _) if same == content => *block,
                    (Some((block, _)), Some(_)) => (block + half) % (2 * half),
                    (None, Some(first)) => first + before + index as u32,
                    (_, None) => (0..).find(|&block| self.used.insert(block)).unwrap(),
                };
                self.image[BLOCK_0 + block as usize * size..][..size].copy_from_slice(content);
                blocks.push((block, content.to_vec()));
            }
            bytes = vec![0xFF; (blocks.len() * 4).next_multiple_of(size)];
            for (slot, (block, _)) in blocks.iter().enumerate() {
                self.put(&mut bytes, slot * 4, 4, (*block).into());
            }
            node.stored.0.push(blocks);
        }
        let kept: BTreeSet<u32> = node.stored.0.iter().flatten().map(|(block, _)| *block).collect();
        let dropped = old.iter().flatten().map(|(block, _)| *block);
        self.freed.extend(dropped.filter(|block| first.is_none() && !kept.contains(block)));
    }

    /// Writes a tree's size, its 16 pointers and its level at these three offsets.
    fn put_root(&self, to: &mut [u8], node: &Node, [size, pointers, level]: [usize; 3]) {
        self.put(to, size, 8, node.content.len() as u64);
        let top = node.stored.0.last().unwrap();
        for slot in 0..16 {
            self.put(to, pointers + slot * 4, 4, top.get(slot).map_or(UNUSED, |top| top.0).into());
        }
        to[level] = node.stored.0.len() as u8 - 1;
    }

    fn directory_bytes(&self, slots: &[(String, usize, u32)]) -> Vec<u8> {
        let mut bytes = vec![0; (slots.len() * 32).next_multiple_of(self.habits.block_size)];
        for ((name, number, index), raw) in slots.iter().zip(bytes.chunks_mut(32)) {
            self.put(raw, 0, 4, *number as u64);
            if name.len() > 27 {
                let step = |sum: u32, byte| (sum >> 1).wrapping_add(u32::from(byte)) ^ (sum << 31);
                raw[4] = 0xFF;
                self.put(raw, 8, 4, (*index).into());
                self.put(raw, 12, 4, name.bytes().fold(0, step).into());
            } else {
                raw[4] = name.len() as u8;
                raw[5..5 + name.len()].copy_from_slice(name.as_bytes());
            }
        }
        bytes
    }

    fn store_inodes(&mut self) {
        let mut nodes = std::mem::take(&mut self.nodes);
        for (number, node) in &mut nodes {
            if node.mode == DIRECTORY {
                node.content = self.directory_bytes(&self.entries[number]);
            }
            self.store(node, None, 0);
            let mut record = [0; 128];
            self.put_root(&mut record, node, [0, 36, 100]);
            for (field, time) in
                [node.born, node.changed, node.changed, node.changed].iter().enumerate()
            {
                self.put(&mut record, 16 + 4 * field, 4, (*time).into());
            }
            self.put(&mut record, 32, 2, node.mode.into());
            self.put(&mut record, 34, 2, node.links.into());
            record[101] = 3;
            self.table.content[(number - 1) * 128..][..128].copy_from_slice(&record);
        }
        self.nodes = nodes;
    }

    pub fn commit(&mut self) {
        self.store_inodes();
        let mut long_names = self.long_names.clone();
        self.store(&mut long_names, None, 0);
        self.freed.drain(..).for_each(|block| _ = self.used.remove(&block));
        let (mut table, mut bitmap) = (self.table.clone(), self.bitmap.clone());
        bitmap.content.fill(0);
        self.used.iter().for_each(|block| bitmap.content[*block as usize / 8] |= 1 << (block % 8));
        let (table_start, bitmap_start) = match self.habits.table_first {
            true => (0, self.size_in_blocks(&table)),
            false => (self.size_in_blocks(&bitmap), 0),
        };
        self.store(&mut table, Some(table_start), 0);
        self.store(&mut bitmap, Some(bitmap_start), 0xFF);
        (self.table, self.bitmap, self.long_names) = (table, bitmap, long_names);

        let superblock = self.superblock();
        let slots = [self.image.len() - 4096, SUPERBLOCK];
        for (turn, slot) in slots.into_iter().enumerate() {
            if self.serial == 1 || self.serial % 2 == turn as u64 {
                self.image[slot..slot + 512].copy_from_slice(&superblock);
            }
        }
        self.serial += 1;
    }

    fn superblock(&self) -> [u8; 512] {
        let Habits { block_size, blocks, inodes, .. } = self.habits;
        let (free_inodes, free_blocks) = (inodes - self.nodes.len(), blocks - self.used.len());
        let mut raw = [0; 512];
        let counts = [block_size, inodes, free_inodes, blocks, free_blocks, 1];
        for (field, count) in counts.into_iter().enumerate() {
            self.put(&mut raw, 48 + 4 * field, 4, count as u64);
        }
        for (offset, value) in [(0, 0x6819_1122), (16, TIME.get()), (20, self.now()), (24, 0x100)] {
            self.put(&mut raw, offset, 4, value.into());
        }
        self.put(&mut raw, 8, 8, self.serial);
        self.put(&mut raw, 28, 2, 4);
        let iclaim = Node { stored: Stored(vec![Vec::new()]), ..Node::default() };
        for (index, node) in
            [&self.table, &self.bitmap, &self.long_names, &iclaim].iter().enumerate()
        {
            let root = 72 + 80 * index;
            self.put_root(&mut raw, node, [root, root + 8, root + 72]);
            raw[root + 73] = 1;
        }
        let sum = checksum(&raw[8..]);
        self.put(&mut raw, 4, 4, sum.into());
        raw
    }

    fn act(&mut self, dice: &mut Dice, dirs: &[usize]) {
        let mut place = || {
            let (dir, number) = (dirs[dice.below(dirs.len())], dice.below(24));
            (dir, if number % 6 == 0 { format!("{LONG} {number}") } else { format!("f{number}") })
        };
        let ((dir, name), (other_dir, other_name)) = (place(), place());
        let blocks = [0, 1, 1, 1, 2, 3, 3, 24][dice.below(8)];
        let len =
            blocks * (self.habits.block_size / 2 + dice.below(self.habits.block_size / 2 + 1));
        let content = pattern(dice.below(1 << 30) as u32, len);
        match (dice.below(12), self.find(dir, &name)) {
            (0..=1, Some(number)) => self.touch(number).content.extend(content),
            (2..=4, Some(_)) => self.unlink(dir, &name),
            (action @ 5..=7, Some(number)) if self.find(other_dir, &other_name) != Some(number) => {
                self.unlink(other_dir, &other_name);
                self.link(other_dir, &other_name, number);
                if action != 7 {
                    self.unlink(dir, &name);
                }
            }
            _ => self.write(dir, &name, content),
        }
    }
}

/// A volume with from one to six commits, and habits that the seed chooses.
pub fn foreign(seed: u64) -> Vec<u8> {
    let mut dice = Dice::new(seed);
    let mut writer = Writer::new(Habits::random(&mut dice));
    if dice.below(2) == 0 {
        writer.commit();
    }
    let (a, b) = (writer.create(1, "a", DIRECTORY), writer.create(1, "b", DIRECTORY));
    let dirs = [1, a, a, b, writer.create(a, "c", DIRECTORY)];
    for commit in 0..1 + dice.below(5) {
        for _ in 0..if commit == 0 { 110 } else { 1 + dice.below(25) } {
            writer.act(&mut dice, &dirs);
        }
        writer.commit();
    }
    writer.image
}
