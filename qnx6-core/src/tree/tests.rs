//! Trees that are laid out by hand, in blocks of 1 KiB whose bytes are their number.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::*;
use crate::device::Device;
use crate::format::{BlockSize, ByteOrder, Geometry, Layout, UNUSED};

const FLOOR: u32 = 4;
const GEOMETRY: Geometry = Geometry::new(Layout::Mmi, ByteOrder::Big, BlockSize::KIB_1, 700);

struct Medium {
    bytes: Vec<u8>,
    bad: Range<u64>,
}

impl Device for Medium {
    fn size(&self) -> u64 {
        self.bytes.size()
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        if offset < self.bad.end && self.bad.start < offset + buf.len() as u64 {
            return Err(io::Error::other("a bad sector"));
        }
        self.bytes.read_exact_at(buf, offset)
    }
}

fn address(block: u32) -> u64 {
    GEOMETRY.address(BlockNumber(block))
}

/// The image ends after 600 of the 700 blocks. Blocks 10 and 11 point at blocks 100 to 399.
fn blocks(bad: Range<u64>) -> Blocks {
    let mut bytes = vec![0; 0x1000];
    (0..600).for_each(|block: u32| bytes.extend([block as u8; 1024]));
    GEOMETRY.order.set_pointers(&mut bytes[address(10) as usize..], 0, 100..400);
    Blocks::new(Arc::new(Medium { bytes, bad }), GEOMETRY)
}

fn root(blocks: u64, levels: u8, pointers: &[u32]) -> Root {
    let mut root = Root { size: blocks << 10, levels, ..Root::EMPTY };
    root.pointers[..pointers.len()].copy_from_slice(pointers);
    root
}

fn describe(indexes: Span, place: &RunLocation) -> String {
    let place = match place {
        RunLocation::Stored(block) => format!("at {block}"),
        RunLocation::Hole => "hole".into(),
        RunLocation::Lost(fault) => Error::from(fault.clone()).to_string(),
    };
    format!("{:?} {place}", indexes.range())
}

fn extents(tree: Tree<'_>) -> Vec<String> {
    tree.extents(tree.indexes()).map(|(indexes, place)| describe(indexes, &place)).collect()
}

fn nodes(tree: Tree<'_>, flow: Flow) -> Vec<String> {
    let mut nodes = Vec::new();
    tree.visit(&mut |node| {
        nodes.push(describe(node.indexes(), &node.place));
        flow
    });
    nodes
}

#[test]
fn each_kind_of_pointer_makes_a_run_of_its_own() {
    let pointers = [4, 5, 7, UNUSED, UNUSED - 1, 3, 599, 600, 20, 700, 701];
    let (blocks, root) = (blocks(0..0), root(11, 0, &pointers));
    let expected = [
        "0..2 at 4",
        "2..3 at 7",
        "3..5 hole",
        "5..6 block 3 is in the system area",
        "6..7 at 599",
        "7..8 the image ends before block 600",
        "8..9 at 20",
        "9..11 block 700 is outside the volume",
    ];
    assert_eq!(extents(Tree::new(&blocks, &root, FLOOR).unwrap()), expected);
}

#[test]
fn extents_merge_across_pointer_blocks_and_nodes_do_not() {
    let (blocks, root) = (blocks(0..0), root(300, 1, &[10, 11]));
    let tree = Tree::new(&blocks, &root, FLOOR).unwrap();
    assert_eq!(extents(tree), ["0..300 at 100"]);
    assert_eq!((tree.run_at(250, 50).count, tree.extent_at(250, 9).count), (6, 9));
    let all = ["0..256 at 10", "0..256 at 100", "256..300 at 11", "256..300 at 356"];
    assert_eq!(nodes(tree, Flow::Continue), all);
    assert_eq!(nodes(tree, Flow::Skip), [all[0], all[2]]);
    assert_eq!(nodes(tree, Flow::Stop), [all[0]]);
}

#[test]
fn a_bad_sector_of_a_pointer_block_costs_only_its_own_pointers() {
    let (blocks, root) = (blocks(address(10)..address(10) + 512), root(300, 1, &[10, 11]));
    let tree = Tree::new(&blocks, &root, FLOOR).unwrap();
    let lost = "0..128 cannot read block 10: a bad sector";
    assert_eq!(extents(tree), [lost, "128..300 at 228"]);
    assert_eq!(nodes(tree, Flow::Continue)[1..3], [lost, "128..256 at 228"]);
    assert_eq!(tree.run_at(100, 99).count, 28);
}

#[test]
fn a_read_crosses_runs_and_holes() {
    let (blocks, root) = (blocks(0..0), root(4, 0, &[20, UNUSED, 30, 999]));
    let tree = Tree::new(&blocks, &root, FLOOR).unwrap();
    let mut bytes = [1; 1028];
    tree.read(&mut bytes, 1022).unwrap();
    assert_eq!(bytes[..], [&[20, 20][..], &[0; 1024], &[30, 30]].concat());
    assert!(tree.read(&mut bytes, 2048).is_err());
    assert!(tree.block_at(1024).is_err() && tree.block_at(4096).is_err());
}

#[test]
fn repeats_are_allowed_up_to_the_size_of_the_image() {
    let (blocks, root) = (blocks(0..0), root(299, 1, &[10, 11]));
    let tree = Tree::new(&blocks, &root, FLOOR).unwrap();
    let mut claims = Claims::new(&blocks);
    assert_eq!([(); 3].map(|()| claims.claim(&tree).ok()), [Some(0), Some(301), None]);
}
