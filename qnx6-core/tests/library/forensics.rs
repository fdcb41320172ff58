//! `diff`, `recover` and `unallocated`.

use std::cell::Cell;
use std::collections::{HashMap, HashSet};
use std::ops::ControlFlow;
use std::sync::Arc;

use qnx6_core::device::MemoryDevice;
use qnx6_core::recover::{self, Fate, Recovery, Source, Verdict};
use qnx6_core::write::Editor;
use qnx6_core::{File, Timestamp, Volume};

use crate::support::model::{Model, geometry};
use crate::support::raw::Raw;
use crate::support::*;

fn find(volume: &Volume) -> Recovery {
    recover::find(volume, &mut |damage| panic!("{damage}")).unwrap()
}

fn content(file: &File) -> Vec<u8> {
    let mut bytes = Vec::new();
    let _ = file.copy_to(&mut bytes).unwrap();
    bytes
}

#[test]
fn the_samples_give_back_their_deleted_file_and_old_version() {
    for name in ["sample-be-512.img", "sample-mmi.img", "sample-16k.img"] {
        let Some(path) = shared(name) else { return };
        let recovery = find(&Volume::open(path).unwrap());
        let items: Vec<_> = recovery
            .items()
            .iter()
            .map(|item| (item.name(), item.is_deleted(), item.verdict()))
            .collect();
        assert_eq!(
            items,
            [
                (&b"media/gone.txt"[..], true, Verdict::Free),
                (b"settings.ini", false, Verdict::Free)
            ]
        );
        assert_eq!(content(recovery.items()[1].file().unwrap()), b"volume=3\n");
    }
}

#[test]
fn the_removed_entry_that_qnx_left_is_a_move() {
    let Some(path) = shared("nfi.img") else { return };
    let recovery = find(&Volume::open(path).unwrap());
    assert!(recovery.items().is_empty());
    let names: Vec<_> =
        recovery.names().iter().map(|name| (name.fate(), name.moved_to().unwrap())).collect();
    assert_eq!(names, [(Fate::ProbablyMoved, &b"/this_file_is_moved"[..])]);
}

#[test]
fn diff_tells_every_kind_of_change() {
    let device = Arc::new(MemoryDevice::from(sample(options(512))));
    commit(&device, |change| {
        change.rename("/dir", "/moved")?;
        change.write_at("/moved/inner", b"x", 600)?;
        change.write("/big", pattern(2, 20_000))?;
        change.set_permissions(LONG, 0o600)?;
        change.remove_file("/fifo")?;
        change.write("/new", "")
    })
    .unwrap();
    let mut changes = Vec::new();
    let mut each = |change: recover::Change| {
        changes.push(format!(
            "{} {} {:?}",
            change.kind(),
            String::from_utf8_lossy(change.path()),
            change.fields()
        ));
        ControlFlow::Continue(())
    };
    recover::diff(&Volume::from_device(device).unwrap(), &mut each, &mut |damage| {
        panic!("{damage}")
    })
    .unwrap();
    let long = format!("metadata /{LONG} [\"mode\"]");
    assert_eq!(
        changes,
        [
            &long,
            "removed /fifo []",
            "renamed /moved []",
            "content /moved/inner [\"content\"]",
            "added /new []"
        ]
    );
}

#[test]
fn deleted_inodes_are_named_only_on_evidence_and_reused_blocks_are_withheld() {
    let device = formatted(&options(512).inodes(64).reserved_percent(0), 96 << 10);
    commit(&device, |change| {
        change.create_dir("/dir").and_then(|()| change.write("/dir/kept", pattern(1, 3000)))
    })
    .unwrap();
    commit(&device, |change| {
        change.write("/lost", pattern(2, 4000)).and_then(|()| change.create_file("/last"))
    })
    .unwrap();
    let mut later = Editor::from_device(device.clone()).time(Timestamp::new(TIME.get() + 9));
    let mut change = later.transaction().unwrap();
    change.remove_dir_all("/dir").and_then(|()| change.remove_file("/lost")).unwrap();
    change.commit().unwrap();
    commit(&device, |change| change.set_permissions("/last", 0o600)).unwrap();

    let recovery = find(&Volume::from_device(device.clone()).unwrap());
    let files: Vec<_> = recovery.items().iter().filter(|item| item.metadata().is_file()).collect();
    let found: Vec<_> = files
        .iter()
        .map(|item| (item.source(), item.name(), content(item.file().unwrap())))
        .collect();
    let source = Source::DeletedInode;
    assert_eq!(
        found,
        [(source, &b"dir/kept"[..], pattern(1, 3000)), (source, b"lost", pattern(2, 4000))]
    );

    while commit(&device, |change| change.append("/last", &pattern(3, 512))).is_ok() {}
    let recovery = find(&Volume::from_device(device).unwrap());
    let lost = recovery.items().iter().find(|item| item.metadata().inode().get() == 5).unwrap();
    assert_eq!(lost.verdict(), Verdict::Reused);
    let bytes = content(lost.file().unwrap());
    assert!(lost.reused().iter().all(|range| {
        bytes[range.start as usize..range.end as usize].iter().all(|&byte| byte == 0)
    }));
    assert!(lost.file().unwrap().read_at(&mut [0; 1], lost.reused()[0].start).is_err());
}

/// Each stored block of a file, with its index in the file.
fn blocks(file: &File, size: u64) -> Vec<(u32, u64)> {
    let extents = file.extents().filter_map(|extent| {
        Some((extent.block()?.get(), extent.offset() / size, extent.size().div_ceil(size)))
    });
    extents
        .flat_map(|(block, index, count)| {
            (0..count).map(move |step| (block + step as u32, index + step))
        })
        .collect()
}

#[test]
fn no_recovered_content_holds_a_block_of_another_file() {
    let (handed_out, withheld) = (Cell::new(0), Cell::new(0));
    crate::check_property(300, crate::histories(14, 10), |(choice, commits)| {
        let (options, block_size) = geometry(choice);
        let device = formatted(&options, 150 * block_size + (64 << 10));
        let mut model = Model::new(block_size, 40 * block_size);
        for ops in commits {
            let before = model.tree();
            let is_committed = model.commit(device.clone(), &ops);
            let volume = Volume::from_device(device.clone()).unwrap();
            let mut owners = HashMap::new();
            for entry in volume.walk("/").unwrap().map(Result::unwrap) {
                let record = qnx6_core::inspect::inode(&volume, entry.metadata().inode()).unwrap();
                let file = qnx6_core::inspect::stored_bytes(&volume, &record).unwrap();
                owners.extend(
                    blocks(&file, block_size as u64)
                        .into_iter()
                        .map(|(block, index)| (block, (file.metadata().inode(), index))),
                );
            }
            for item in find(&volume).items() {
                let Some(file) = item.file() else { continue };
                withheld.set(withheld.get() + item.reused().len());
                for (block, index) in blocks(file, block_size as u64) {
                    handed_out.set(handed_out.get() + 1);
                    // An older version has the blocks that did not change in common with its own file.
                    let is_unchanged = item
                        .unchanged()
                        .iter()
                        .any(|range| range.contains(&(index * block_size as u64)));
                    let expected = is_unchanged.then_some((item.metadata().inode(), index));
                    assert!(
                        owners.get(&block).is_none_or(|owner| Some(*owner) == expected),
                        "{item:?}"
                    );
                }
                if item.source() == Source::Previous && is_committed && item.metadata().is_file() {
                    let path = String::from_utf8_lossy(item.path().unwrap());
                    assert!(
                        item.verdict() == Verdict::Free && content(file) == before[&*path].content,
                        "{item:?}"
                    );
                }
            }
        }
    });
    assert!(handed_out.get() > 1000 && withheld.get() > 20, "{handed_out:?} {withheld:?}");
}

#[test]
fn unallocated_bytes_map_back_to_the_image() {
    let image = sample(options(512));
    let volume = Volume::from_device(image.clone()).unwrap();
    let (mut out, mut areas) = (Vec::new(), Vec::new());
    let mut map = |area| {
        areas.push(area);
        Ok(())
    };
    recover::unallocated(&volume, true, &mut out, &mut map, &mut |damage| panic!("{damage}"))
        .unwrap();
    for it in &areas {
        assert_eq!(
            out[it.offset() as usize..][..it.size() as usize],
            image[it.image_offset() as usize..][..it.size() as usize]
        );
    }
    let (slack, free): (Vec<&recover::Area>, Vec<_>) =
        areas.iter().partition(|area| area.inode().is_some());
    assert_eq!(
        free.iter().map(|area| area.size()).sum::<u64>(),
        u64::from(volume.superblock().free_blocks()) * 512
    );
    assert!(
        slack
            .iter()
            .map(|area| area.size())
            .collect::<HashSet<_>>()
            .is_superset(&[1024 - 700, 20_480 - 20_000].into())
    );
    assert!(out.windows(9000).any(|window| window == pattern(7, 9000)));
}

#[test]
fn a_name_stays_one_field_of_the_timeline_and_cannot_forge_a_mark() {
    let device = formatted(&options(512), 64 << 10);
    commit(&device, |change| {
        change.create_file("/a|b\n%41").and_then(|()| change.create_file("/x (deleted)"))
    })
    .unwrap();
    let mut names = Vec::new();
    let mut each = |event: recover::Event| {
        names.push(event.body_line().split('|').nth(1).unwrap().to_owned());
        ControlFlow::Continue(())
    };
    recover::timeline(&Volume::from_device(device).unwrap(), &mut each, &mut |damage| {
        panic!("{damage}")
    })
    .unwrap();
    assert_eq!(names, ["/", "/.boot", r"/a\x7cb\x0a\x2541", r"/x \x28deleted)", "/ (previous)"]);
}

#[test]
fn a_reused_inode_is_no_move_where_the_clock_was_never_set() {
    let device = formatted(&options(512).inodes(4), 64 << 10);
    let mut editor = Editor::from_device(device.clone()).time(Timestamp::new(0));
    for (removed, written) in [(None, "/filler"), (None, "/secret"), (Some("/secret"), "/other")] {
        let mut change = editor.transaction().unwrap();
        removed.inspect(|path| change.remove_file(path).unwrap());
        change.write(written, written).unwrap();
        change.commit().unwrap();
    }
    let recovery = find(&Volume::from_device(device).unwrap());
    let items: Vec<_> =
        recovery.items().iter().map(|item| (item.name(), item.is_deleted())).collect();
    assert_eq!(items, [(&b"secret"[..], true)]);
}

#[test]
fn a_deleted_file_on_bad_sectors_is_not_called_free() {
    let image = sample(options(512));
    let recovery = find(&Volume::from_device(image.clone()).unwrap());
    let start =
        recovery.items()[0].file().unwrap().extents().next().unwrap().image_offset().unwrap();
    let device = crate::damage::BadSectors(image, start + 512..start + 1024);
    let mut damage = Vec::new();
    let recovery =
        recover::find(&Volume::from_device(device).unwrap(), &mut |error| damage.push(error))
            .unwrap();
    assert!(damage[0].message().contains("/gone"), "{damage:?}");
    let item = &recovery.items()[0];
    assert_eq!(
        (item.verdict(), item.unreadable()),
        (Verdict::Unreadable, std::slice::from_ref(&(512..1024)))
    );
}

#[test]
fn slack_that_damage_hides_is_reported() {
    let whole = Raw::sample();
    for (address, len) in [(whole.block(whole.pointer("/big", 0)), 512), (whole.inode("/big"), 128)]
    {
        let mut raw = Raw::sample();
        raw.put(address, &vec![0; len]);
        let mut messages = Vec::new();
        let mut damage = |error: qnx6_core::Error| messages.push(error.to_string());
        recover::unallocated(&raw.volume(), true, &mut Vec::new(), &mut |_| Ok(()), &mut damage)
            .unwrap();
        assert!(messages.iter().any(|message| message.contains("slack")), "{messages:?}");
    }
}

#[test]
fn a_file_that_the_previous_snapshot_has_lost_is_damage() {
    let device = Arc::new(MemoryDevice::from(sample(options(512))));
    let before = Raw::new(device.to_vec());
    commit(&device, |change| change.remove_file("/big")).unwrap();
    let mut image = device.to_vec();
    image[before.block(before.pointer("/big", 0))..][..512].fill(0);
    let mut messages = Vec::new();
    let volume = Volume::from_device(image).unwrap();
    recover::find(&volume, &mut |error| messages.push(error.to_string())).unwrap();
    assert!(messages.iter().any(|message| message.contains("/big")), "{messages:?}");
}
