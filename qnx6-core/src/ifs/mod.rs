//! Reads QNX boot images (IFS). They are never written.
//!
//! A boot image is preboot code, startup code and then the body: the image itself or its compressed
//! form. The image is a header, a table of paths and the files' bytes. Each part ends in a checksum.

mod header;
mod nrv2b;
mod script;
mod table;
mod trailer;
mod unpack;

use std::sync::Arc;

use crate::bytes::{prefix_mut, to_usize};
use crate::count::Budget;
use crate::device::{Device, Window, read_around_errors};
use crate::fs::catalog::Catalog;
use crate::fs::{Files, Kind};
use crate::span::Span;
use crate::{Error, Result, limits};
use header::{Hbcifs, Image, STARTUP_SIZE, Start, Startup};
use table::Table;
use unpack::{Codec, Unpacked};

const MOST_SCRIPT_BYTES: u64 = 1 << 20;
const SEARCH_PIECE: u64 = 1 << 20;

/// How many bytes the boot image takes with which a device starts, if it starts with one.
pub(crate) fn stored_size(device: &dyn Device) -> Option<u64> {
    let (offset, start) = Start::find(device).ok()??;
    Some(offset.saturating_add(start.stored_size()))
}

/// The offset of the first boot image's header within a range of a device.
pub(crate) fn search(device: &dyn Device, mut range: Span) -> Result<Option<u64>> {
    let mut buf = vec![0; to_usize(SEARCH_PIECE).saturating_add(STARTUP_SIZE)];
    while !range.is_empty() {
        let (start, len) = (range.start(), device.size().saturating_sub(range.start()));
        let bytes = prefix_mut(&mut buf, len);
        device.read_exact_at(bytes, start).map_err(header::unreadable)?;
        let starts_one = |offset: &usize| {
            let rest = bytes
                .get(*offset..)
                .filter(|rest| matches!(rest, [0xEB | b'i' | b's' | b'h', ..] | [0, 0xFF, ..]));
            rest.and_then(Start::parse).is_some()
        };
        if let Some(offset) =
            (0..to_usize(range.take(SEARCH_PIECE).len())).step_by(4).find(starts_one)
        {
            return Ok(Some(start.saturating_add(offset as u64)));
        }
    }
    Ok(None)
}

/// The image of a boot image, and what was found on the way to it.
struct Body {
    device: Arc<dyn Device>,
    is_unpacked: bool,
    headers: Vec<(&'static str, String)>,
    warnings: Vec<Error>,
}

fn window(device: &Arc<dyn Device>, start: u64, len: u64) -> Arc<dyn Device> {
    Arc::new(Window::new(Arc::clone(device), start, len))
}

/// Opens the boot image with which a device starts. `memory` is what may still be unpacked.
pub(crate) fn open(device: Arc<dyn Device>, memory: &mut Budget) -> Result<Files> {
    let Some((offset, start)) = Start::find(&*device)? else {
        fail!(Corrupt, "the boot image has no sound header");
    };
    let stored = window(&device, offset, start.stored_size());
    let body = match &start {
        Start::Startup(startup) => after_startup(&stored, startup, memory)?,
        Start::Wrapped(wrapper) => unwrap(&stored, wrapper, memory)?,
        Start::Bare(_) => {
            Body { device: stored, is_unpacked: false, headers: Vec::new(), warnings: Vec::new() }
        }
    };
    let image = Image::read(&*body.device)
        .map_err(|error| body.warnings.last().cloned().unwrap_or(error))?;
    let device = window(&body.device, 0, image.size.into());
    let verified =
        trailer::verify(&*device, image.size.into(), image.order, image.has_long_trailer());
    if let (Start::Wrapped(_), Err(error)) = (&start, &verified) {
        fail!(Unsupported, "it is a Harman hbcifs image that does not pass its checks: {error}");
    }
    let mut catalog = Catalog::new(Kind::Ifs, Arc::clone(&device));
    (catalog.is_unpacked, catalog.warnings) = (body.is_unpacked, body.warnings);
    catalog
        .warnings
        .extend(verified.err().map(|error| error.within("the boot image's files may be wrong")));
    catalog.headers = [body.headers, image.describe()].concat();
    let table = Table::read(&*device, &image);
    if let Some(script) = table.script {
        let mut bytes = vec![0; to_usize(script.first(MOST_SCRIPT_BYTES).len())];
        let lines = match device.read_exact_at(&mut bytes, script.start()) {
            Ok(()) => script::lines(&bytes),
            Err(cause) => vec![format!("# it cannot be read: {cause}")],
        };
        catalog.headers.extend(lines.into_iter().map(|line| ("script", line)));
    }
    table.fill(&mut catalog)?;
    Ok(catalog.into_files())
}

/// Reads a compressed body, if the limit allows it and the `size` bytes that it unpacks to.
fn read_packed(packed: &dyn Device, size: u64, memory: &mut Budget) -> Result<Vec<u8>> {
    let mut left = *memory;
    if size.max(packed.size()) > limits::BOOT_IMAGE_BYTES || !left.spend(size) {
        fail!(LimitExceeded, "the boot image unpacks to {size} bytes, which is past the limit");
    }
    *memory = left;
    let mut bytes = vec![0; to_usize(packed.size())];
    // The body's trailer is verified apart, and reports what cannot be read.
    read_around_errors(packed, &mut bytes, 0, &mut |_, _, _| {});
    Ok(bytes)
}

fn after_startup(stored: &Arc<dyn Device>, startup: &Startup, memory: &mut Budget) -> Result<Body> {
    let method = startup.method();
    if method > 3 {
        fail!(Unsupported, "the boot image is compressed by method {method}, which is not known");
    }
    let Some(body_size) = startup.stored_size.checked_sub(startup.size) else {
        fail!(Corrupt, "the boot image's startup code is larger than the whole");
    };
    let verify = |what: &str, part: &dyn Device, len: u32| {
        let verified =
            trailer::verify(part, len.into(), startup.order, startup.has_long_trailers());
        verified.err().map(|error| error.within(format_args!("the boot image's {what}")))
    };
    let mut warnings = Vec::from_iter(verify("startup code", &**stored, startup.size));
    let (body, headers) =
        (window(stored, startup.size.into(), body_size.into()), startup.describe());
    if method == 0 {
        return Ok(Body { device: body, is_unpacked: false, headers, warnings });
    }
    let size = startup.image_size.into();
    let packed = read_packed(&*body, size, memory)?;
    warnings.extend(verify("compressed body", &*body, body_size));
    let mut unpacked = match method {
        1 => Unpacked::from_gzip(&packed, size),
        2 => Unpacked::from_chunks(&packed, Codec::Lzo, size),
        _ => Unpacked::from_chunks(&packed, Codec::Ucl, size),
    };
    warnings.extend(unpacked.damage.take().map(|error| error.within("the boot image")));
    Ok(Body { device: Arc::new(unpacked), is_unpacked: true, headers, warnings })
}

fn unwrap(stored: &Arc<dyn Device>, wrapper: &Hbcifs, memory: &mut Budget) -> Result<Body> {
    let (method, size) = (wrapper.method, wrapper.image_size.into());
    let (codec, is_chunked) = match method {
        0x01 => (Codec::Lzo, false),
        0x03 => (Codec::Ucl, false),
        0x88 => (Codec::Lzo, true),
        _ => fail!(
            Unsupported,
            "it is a Harman hbcifs image of method {method:#04x}, which is not known"
        ),
    };
    let packed =
        read_packed(&*window(stored, Hbcifs::SIZE, wrapper.payload_size.into()), size, memory)?;
    let unpacked = if is_chunked {
        Unpacked::from_chunks(&packed, codec, size)
    } else {
        Unpacked::from_stream(&packed, codec, size)
    };
    if let Some(error) = &unpacked.damage {
        fail!(Unsupported, "it is a Harman hbcifs image that does not pass its checks: {error}");
    }
    let headers = vec![("wrapper", format!("hbcifs, method {method:#04x}"))];
    Ok(Body { device: Arc::new(unpacked), is_unpacked: true, headers, warnings: Vec::new() })
}
