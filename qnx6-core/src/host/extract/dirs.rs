//! The directories of the output. Paths are built from them when needed, and never stored.

use crate::Metadata;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct DirId(usize);

#[derive(Debug)]
pub(super) struct Dir {
    pub parent: DirId,
    pub name: Box<[u8]>,
    /// Its name in the destination, where that differs.
    pub substitute: Option<Box<[u8]>>,
    pub depth: usize,
    /// `None` if it stands for no directory of a volume.
    pub metadata: Option<Metadata>,
    /// Whether paths in a volume start here.
    pub is_root: bool,
    /// Whether the destination could not hold it, and so nothing in it.
    pub is_left_out: bool,
}

impl Dir {
    pub fn output_name(&self) -> &[u8] {
        self.substitute.as_deref().unwrap_or(&self.name)
    }
}

/// Each comes after its parent.
#[derive(Debug)]
pub(super) struct Dirs {
    all: Vec<Dir>,
    /// Where the folders of volumes go.
    pub base: DirId,
}

#[expect(clippy::indexing_slicing, reason = "only `add` makes an ID, and nothing is removed")]
impl Dirs {
    pub fn get(&self, DirId(index): DirId) -> &Dir {
        &self.all[index]
    }

    pub fn get_mut(&mut self, DirId(index): DirId) -> &mut Dir {
        &mut self.all[index]
    }
}

impl Dirs {
    pub const TOP: DirId = DirId(0);

    pub fn new() -> Self {
        let top = Dir {
            parent: Self::TOP,
            name: Box::default(),
            substitute: None,
            depth: 0,
            metadata: None,
            is_root: true,
            is_left_out: false,
        };
        Self { base: Self::TOP, all: vec![top] }
    }

    #[expect(clippy::arithmetic_side_effects, reason = "a depth is less than the count")]
    pub fn add(&mut self, parent: DirId, name: &[u8], metadata: Option<Metadata>) -> DirId {
        let (id, depth) = (DirId(self.all.len()), self.get(parent).depth + 1);
        let name = name.into();
        self.all.push(Dir {
            parent,
            name,
            substitute: None,
            depth,
            metadata,
            is_root: false,
            is_left_out: false,
        });
        id
    }

    /// A directory and those above it, without the top.
    pub fn ancestry(&self, id: DirId) -> impl Iterator<Item = DirId> {
        let upwards = std::iter::successors(Some(id), |&id| Some(self.get(id).parent));
        upwards.take_while(|&id| id != Self::TOP)
    }

    pub fn children_first(&self) -> impl Iterator<Item = DirId> {
        (0..self.all.len()).rev().map(DirId)
    }

    /// The relative path of a name in the output, or with an empty name that of the directory.
    pub fn output_path(&self, dir: DirId, name: &[u8]) -> Vec<u8> {
        let above = self.ancestry(dir).map(|id| self.get(id).output_name());
        let path = join_upwards(name, above);
        if path.is_empty() { b".".to_vec() } else { path }
    }

    /// As [`Self::output_path`], for the absolute path in the volume.
    pub fn source_path(&self, dir: DirId, name: &[u8]) -> Vec<u8> {
        let above = self.ancestry(dir).map(|id| self.get(id)).take_while(|dir| !dir.is_root);
        let path = join_upwards(name, above.map(|dir| &*dir.name).chain([&b""[..]]));
        if path.is_empty() { b"/".to_vec() } else { path }
    }
}

fn join_upwards<'a>(name: &'a [u8], above: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let last = Some(name).filter(|name| !name.is_empty());
    let mut names: Vec<&[u8]> = last.into_iter().chain(above).collect();
    names.reverse();
    names.join(&b'/')
}

#[cfg(test)]
mod tests {
    use super::Dirs;

    #[test]
    fn a_path_in_the_volume_has_neither_its_folder_nor_substitutes() {
        let mut dirs = Dirs::new();
        let volume = dirs.add(Dirs::TOP, b"p1", None);
        dirs.get_mut(volume).is_root = true;
        let dir = dirs.add(volume, b"a*", None);
        dirs.get_mut(dir).substitute = Some(b"a_"[..].into());
        assert_eq!(dirs.output_path(dir, b"f"), b"p1/a_/f");
        assert_eq!(dirs.source_path(dir, b"f"), b"/a*/f");
        assert_eq!(dirs.source_path(volume, b""), b"/");
        assert_eq!(dirs.output_path(Dirs::TOP, b""), b".");
    }
}
