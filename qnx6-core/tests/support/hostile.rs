//! Images that were made to hurt. Each has a sound `/small`, unless its name says `fatal`.

use super::raw::*;
use super::{LONG, commit, formatted, options, pattern};

pub const ESCAPE: &[u8] = b"\x1b]0;x\x07\x1b[2J\xc2\x9b\n";

fn sample(damage: impl FnOnce(&mut Raw)) -> Vec<u8> {
    let mut raw = Raw::sample();
    damage(&mut raw);
    raw.bytes
}

fn built(
    size: usize,
    inodes: u32,
    build: impl FnOnce(&mut qnx6_core::write::Transaction<'_>) -> qnx6_core::Result<()>,
) -> Raw {
    let device = formatted(&options(512).inodes(inodes).reserved_percent(0), size);
    commit(&device, |change| change.write("/small", pattern(1, 700)).and_then(|()| build(change)))
        .unwrap();
    Raw::new(device.to_vec())
}

/// Sixty levels, each of which links twice to the next.
fn many_parents() -> Vec<u8> {
    let paths = || (1..=60).map(|depth| "/a".repeat(depth));
    let mut raw = built(256 << 10, 128, |change| {
        paths().try_for_each(|path| {
            change.create_dir(&path).and_then(|()| change.create_file(path + "b"))
        })
    });
    paths().for_each(|path| raw.relink(&format!("{path}b"), &path));
    raw.bytes
}

/// A chain of directories, built by wrapping the top in another each time.
fn deep(depth: u32, name: &str) -> Vec<u8> {
    let built = built(depth as usize * 1400 + (64 << 10), depth + 8, |change| {
        change.create_dir(name)?;
        (1..depth).try_for_each(|_| {
            change.create_dir("/new")?;
            change.rename(name, format!("/new/{name}"))?;
            change.rename("/new", name)
        })
    });
    built.bytes
}

/// Thousands of inodes that all name the blocks of one large file or directory.
fn clones(original: &str) -> Vec<u8> {
    let mut raw = built(15 << 20, 12_000, |change| {
        change.write("/file", pattern(2, 6 << 20))?;
        change.create_dir("/dir")?;
        (0..60_000).try_for_each(|index| change.hard_link("/small", format!("/dir/{index}")))?;
        (0..11_000).try_for_each(|index| change.create_file(format!("/{index}")))
    });
    let record = raw.bytes[raw.inode(original)..][..128].to_vec();
    (0..11_000).for_each(|index| raw.set_inode(&format!("/{index}"), 0, &record));
    raw.bytes
}

fn bomb(path: &str) -> Vec<u8> {
    sample(|raw| _ = raw.plant_bomb(raw.inode(path), POINTERS, LEVELS, raw.pointer(path, 0), 4))
}

fn system_bomb(root: usize) -> Vec<u8> {
    sample(|raw| {
        let size = raw.plant_bomb(root, 8, 72, raw.get(root + 8), 3);
        if root == TABLE {
            raw.set(SUPERBLOCK + 52, (size / 128) as u32);
            raw.set(SUPERBLOCK + 60, u32::MAX - 7);
        }
    })
}

fn both_superblocks(offset: usize, bytes: &[u8]) -> Vec<u8> {
    sample(|raw| {
        raw.put(raw.second_superblock() + offset, bytes);
        raw.put(SUPERBLOCK + offset, bytes);
        seal_all(&mut raw.bytes);
    })
}

/// Each with its name, and whether a full extraction must report damage.
pub fn images() -> Vec<(&'static str, bool, Vec<u8>)> {
    let link_loop = built(64 << 10, 16, |change| {
        change.symlink("b/x", "/a").and_then(|()| change.symlink("/a", "/b"))
    })
    .bytes;
    vec![
        ("directory-loop", true, sample(|raw| raw.relink("/dir/sub/deep", "/dir"))),
        ("root-loop", true, sample(|raw| raw.relink("/dir/inner", "/"))),
        ("many-parents", true, many_parents()),
        ("deep", true, deep(5000, "d")),
        ("deep-long-names", true, deep(1500, &"n".repeat(250))),
        ("symlink-loop", false, link_loop),
        ("file-bomb", true, bomb("/dir/inner")),
        ("directory-bomb", true, bomb("/dir")),
        ("long-name-bomb", true, system_bomb(NAMES)),
        ("bitmap-bomb", false, system_bomb(BITMAP)),
        ("fatal-table-bomb", true, system_bomb(TABLE)),
        ("cloned-file", true, clones("/file")),
        ("cloned-directory", true, clones("/dir")),
        ("size-max", true, sample(|raw| raw.set_inode("/big", 0, &u64::MAX.to_le_bytes()))),
        ("levels-255", true, sample(|raw| raw.set_inode("/big", LEVELS, &[255]))),
        (
            "huge-hole",
            false,
            sample(|raw| {
                raw.set_inode("/dir/inner", 0, &(1u64 << 40).to_le_bytes());
                raw.set_inode("/dir/inner", POINTERS, &[[0xFF; 64].as_slice(), &[5]].concat());
            }),
        ),
        ("huge-link", true, sample(|raw| raw.set_inode("/link", 0, &8000u64.to_le_bytes()))),
        ("inode-max", true, sample(|raw| raw.set(raw.entry("/big"), u32::MAX))),
        ("long-index-max", true, sample(|raw| raw.set(raw.entry(LONG) + 8, u32::MAX))),
        (
            "free-counts-max",
            false,
            sample(|raw| [56, 64].into_iter().for_each(|at| raw.set(SUPERBLOCK + at, u32::MAX))),
        ),
        ("fatal-blocks-max", true, both_superblocks(60, &(u32::MAX - 1).to_le_bytes())),
        ("fatal-inodes-max", true, both_superblocks(52, &[0xFF; 4])),
        ("fatal-block-size-0", true, both_superblocks(48, &[0; 4])),
        ("fatal-zero-superblock", true, both_superblocks(0, &[0; 512])),
        ("name-empty", true, sample(|raw| raw.rename("/big", b""))),
        ("name-dot-dot", true, sample(|raw| raw.rename("/dir", b".."))),
        ("name-slash", true, sample(|raw| raw.rename("/big", b"../escaped"))),
        ("name-nul", true, sample(|raw| raw.rename("/big", b"a\0b"))),
        ("name-duplicate", true, sample(|raw| raw.rename("/fifo", b"big"))),
        ("symlink-then-directory", true, {
            let mut raw = built(64 << 10, 16, |change| {
                change.symlink("..", "/twin")?;
                change.create_dir("/other")?;
                change.write("/other/escaped", "x")
            });
            raw.rename("/other", b"twin");
            raw.bytes
        }),
        (
            "escapes",
            true,
            sample(|raw| {
                raw.rename("/dir", ESCAPE);
                raw.rename("/big", &[ESCAPE, b"/"].concat());
                raw.set_pointer("/dir/inner", 0, 0);
                raw.put(raw.block(raw.pointer("/link", 0)), &ESCAPE[..9]);
                raw.put(SUPERBLOCK + 32, ESCAPE);
                raw.set(FLAGS, 0x104);
            }),
        ),
    ]
}
