//! Reads QNX boot images (IFS). They are never written.
//!
//! A boot image is preboot code, startup code and then the body: the image itself or its compressed
//! form. The image is a header, a table of paths and the files' bytes. Each part ends in a checksum.

mod header;
mod nrv2b;
mod script;
mod sign;
mod table;
mod trailer;
mod unpack;

use std::sync::Arc;

use crate::bytes::to_usize;
use crate::count::Budget;
use crate::device::{Device, Window, read_around_errors};
use crate::fs::catalog::Catalog;
use crate::fs::{Files, Kind};
use crate::span::Span;
use crate::{Error, Result, limits};
use header::{Hbcifs, Image, Start, Startup};
pub(crate) use sign::{Sign, sign};
use table::Table;
use unpack::{Codec, Unpacked};

const MOST_SCRIPT_BYTES: u64 = 1 << 20;
/// The most memory that a byte of the script takes as text.
const SCRIPT_EXPANSION: u64 = 32;

/// The bytes from the first header of the boot image at the start of a device to its end, if there
/// is one. Preboot code may lie before them.
pub(crate) fn stored_span(device: &dyn Device) -> Option<Span> {
    let (offset, start) = Start::find(device).ok()??;
    Span::new(offset, start.stored_size())
}

/// The uncompressed image, with the outer headers and the warnings about them.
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
        return Err(failed_hbcifs(error));
    }
    let mut catalog = Catalog::new(Kind::Ifs, Arc::clone(&device));
    (catalog.is_unpacked, catalog.warnings) = (body.is_unpacked, body.warnings);
    catalog
        .warnings
        .extend(verified.err().map(|error| error.within("the boot image's files may be wrong")));
    catalog.headers = [body.headers, image.describe()].concat();
    let table = Table::read(&*device, &image, memory);
    let script = table.script;
    table.fill(&mut catalog)?;
    let lines = script.map(|script| script_lines(&*device, script, memory)).unwrap_or_default();
    catalog.headers.extend(lines.into_iter().map(|line| ("script", line)));
    Ok(catalog.into_files())
}

fn script_lines(device: &dyn Device, script: Span, memory: &mut Budget) -> Vec<String> {
    if script.len() > MOST_SCRIPT_BYTES
        || !memory.spend(script.len().saturating_mul(SCRIPT_EXPANSION))
    {
        return vec!["# it is too large to be shown".into()];
    }
    let mut bytes = vec![0; to_usize(script.len())];
    match device.read_exact_at(&mut bytes, script.start()) {
        Ok(()) => script::lines(&bytes),
        Err(cause) => vec![format!("# it cannot be read: {cause}")],
    }
}

fn failed_hbcifs(cause: &Error) -> Error {
    error!(Unsupported, "it is a Harman hbcifs image that does not pass its checks: {cause}")
}

/// Reads a compressed body, if the limit allows it and the `size` bytes that it unpacks to.
fn read_packed(packed: &dyn Device, size: u64, memory: &mut Budget) -> Result<Vec<u8>> {
    let mut left = *memory;
    if size.max(packed.size()) > limits::BOOT_IMAGE_BYTES || !left.spend(size) {
        fail!(
            LimitExceeded,
            "the boot image unpacks to {size} bytes, which is past the limit on memory"
        );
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
    // A failed checksum is the likelier cause of an impossible size, so it is named too.
    let packed = read_packed(&*body, size, memory)
        .map_err(|error| warnings.iter().fold(error, Error::within))?;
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
        return Err(failed_hbcifs(error));
    }
    let headers = vec![("wrapper", format!("hbcifs, method {method:#04x}"))];
    Ok(Body { device: Arc::new(unpacked), is_unpacked: true, headers, warnings: Vec::new() })
}
