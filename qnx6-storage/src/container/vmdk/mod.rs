//! VMware's VMDK: sparse, stream-optimised and flat, in one file or several, with parents.
//!
//! An unwritten grain reads as zeros only where a descriptor says that there is no parent. A parent
//! that has changed since its child was made is refused. Only flat extents are ever written.

mod cut;
mod descriptor;
mod flat;
mod head;
mod sparse;
#[cfg(any(unix, windows))]
pub(super) mod writable;

use std::path::Path;
use std::sync::Arc;

use descriptor::{Access, Descriptor, Extent, Storage};
use flat::{FlatFiles, incomplete};
pub(super) use head::links;
use head::{Head, descriptor_of_extent};
use sparse::Grains;

use super::chain::{self, Chain};
use super::folder::Location;
use super::format::{Context, Layer, QEMU};
use super::joined::{Joined, Missing, Zeros};
use super::units::Units;
use crate::device::{Device, Window};
use crate::{Escaped, Result};

/// One disk of a chain.
struct ChainedDisk {
    device: Arc<dyn Device>,
    id: Option<String>,
}

pub(super) fn open(file: Arc<dyn Device>, location: &Location, context: &Context) -> Result<Layer> {
    open_top(file, location, context).map_err(|error| error.within("the VMDK image"))
}

fn open_top(file: Arc<dyn Device>, location: &Location, context: &Context) -> Result<Layer> {
    let mut chain = Chain::new(location.clone(), context);
    let device = match Head::read_at(file, location)? {
        Head { descriptor, sparse: Some(extent), .. } if descriptor == Descriptor::default() => {
            if let Some(owner) = descriptor_of_extent(&chain.location)? {
                let file = location.folder.open(&owner)?;
                chain = Chain::new(Location { name: owner, ..location.clone() }, context);
                open_in_chain(&mut chain, file)?
            } else {
                lone_extent(&mut chain, extent)?
            }
        }
        head => assemble(&mut chain, head)?.device,
    };
    Ok(Layer::new("vmdk", device, chain.warnings))
}

/// Without its descriptor, nothing says whether an extent has a parent.
fn lone_extent(chain: &mut Chain, file: Arc<dyn Device>) -> Result<Arc<dyn Device>> {
    chain.warn(error!(
        Unreadable,
        "it is one extent of a VMDK, and no single descriptor in its folder names it; what it does not hold may be in a parent or another extent"
    ));
    let grains = Grains::new(chain.tables(file))?;
    let cause = "this part is not in the VMDK extent, and may be in a parent";
    let unknown = Missing { size: grains.grid().size(), cause };
    Ok(chain.device(grains, Some(Arc::new(unknown))))
}

pub(super) fn open_in_chain(chain: &mut Chain, file: Arc<dyn Device>) -> Result<Arc<dyn Device>> {
    Ok(open_with_id(chain, file)?.device)
}

fn open_with_id(chain: &mut Chain, file: Arc<dyn Device>) -> Result<ChainedDisk> {
    let head = Head::read_at(file, &chain.location)?;
    assemble(chain, head)
}

fn assemble(chain: &mut Chain, head: Head) -> Result<ChainedDisk> {
    let Head { descriptor, sparse, text } = head;
    if descriptor == Descriptor::default() {
        fail!(Corrupt, "its descriptor names no extent");
    } else if sparse.is_some() && descriptor.extents.len() > 1 {
        fail!(Unsupported, "its sparse file lists further extents; convert it with `{QEMU}`");
    }
    let grains = sparse.map(|file| Grains::new(chain.tables(file))).transpose()?;
    let parent = parent(chain, &descriptor)?;
    let device = match grains {
        Some(grains) => chain.device(grains, parent),
        None => join(chain, &descriptor, text, parent.as_ref())?,
    };
    Ok(ChainedDisk { device, id: descriptor.id })
}

fn parent(chain: &mut Chain, child: &Descriptor) -> Result<Option<Arc<dyn Device>>> {
    if !child.has_parent() {
        return Ok(None);
    }
    let link = child.parent_link();
    if child.parent_id.is_none() && !link.uuids.is_empty() {
        // VirtualBox puts a snapshot on a disk of any format.
        return chain.descend("parent", &link, chain::open_any).map(Some);
    }
    let (parent, name) = chain.descend("parent", &link, |chain, file| {
        Ok((open_with_id(chain, file)?, chain.location.name.clone()))
    })?;
    if child.parent_id.is_some() && child.parent_id != parent.id {
        fail!(
            Corrupt,
            "its parent \"{}\" has changed since it was made, or is another disk: the CID differs",
            Escaped::path(Path::new(&name))
        );
    }
    Ok(Some(parent.device))
}

fn join(
    chain: &mut Chain,
    descriptor: &Descriptor,
    text: Option<Arc<dyn Device>>,
    parent: Option<&Arc<dyn Device>>,
) -> Result<Arc<dyn Device>> {
    let mut joined = Joined::<Arc<dyn Device>>::described_by(text);
    let mut flat_files = FlatFiles::new();
    for &Extent { access, size, ref storage } in &descriptor.extents {
        let device: Arc<dyn Device> = match storage {
            Storage::Zeros => Arc::new(Zeros { size }),
            _ if access == Access::None => Arc::new(Missing::segment(size)),
            Storage::Flat { name, span } => {
                let extent = flat_files.extent(&*chain.location.folder, name, *span, |name| {
                    chain.location.folder.open(name)
                })?;
                or_missing(chain, name, size, extent.map(|extent| Arc::new(extent) as _))
            }
            Storage::Sparse { name } => {
                let below =
                    parent.map(|parent| Window::new(Arc::clone(parent), joined.size(), size));
                let extent = sparse_extent(chain, name, below.map(|below| Arc::new(below) as _))?;
                or_missing(chain, name, size, extent)
            }
            Storage::Other { kind } => fail!(
                Unsupported,
                "it has an extent of type {}; convert it with `{QEMU}`",
                Escaped::new(kind)
            ),
        };
        joined.push(size, device)?;
    }
    if joined.size() == 0 {
        fail!(Corrupt, "its descriptor names no extent");
    }
    Ok(Arc::new(joined))
}

fn sparse_extent(
    chain: &mut Chain,
    name: &str,
    below: Option<Arc<dyn Device>>,
) -> Result<Option<Arc<dyn Device>>> {
    let Some(resolved) = chain.claim(name)? else { return Ok(None) };
    let open = || {
        let file = chain.location.folder.open(&resolved)?;
        if below.is_none() && sparse::embedded_descriptor(&file)?.has_parent() {
            fail!(
                Corrupt,
                "it holds only the changes to a parent, which the descriptor leaves out"
            );
        }
        Grains::new(chain.tables(file))
    };
    let grains = open().map_err(|error| error.within(Escaped::new(name)))?;
    Ok(Some(chain.device(grains, below)))
}

fn or_missing(
    chain: &mut Chain,
    name: &str,
    size: u64,
    extent: Option<Arc<dyn Device>>,
) -> Arc<dyn Device> {
    if extent.as_ref().is_none_or(|extent| extent.size() < size) {
        chain.warnings.push(incomplete(name));
    }
    extent.unwrap_or_else(|| Arc::new(Missing::segment(size)))
}
