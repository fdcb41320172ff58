//! Writes, flushes and size changes, with errors that say what was being done.

use crate::bytes::{is_all, prefix_mut};
use crate::device::WritableDevice;
use crate::span::Span;
use crate::{Error, Result};

pub(crate) fn set_size(device: &dyn WritableDevice, size: u64) -> Result<()> {
    device
        .set_size(size)
        .map_err(|error| Error::io(format_args!("cannot make it {size} bytes long"), error))
}

pub(crate) fn write(device: &dyn WritableDevice, bytes: &[u8], address: u64) -> Result<()> {
    device.write_all_at(bytes, address).map_err(|error| {
        let offset = crate::device::image_offset(device, address);
        Error::io(format_args!("cannot write to the image at offset {offset:#x}"), error)
    })
}

pub(crate) fn flush(device: &dyn WritableDevice) -> Result<()> {
    device.flush().map_err(|error| Error::io("cannot flush the image", error))
}

/// Zeroes a range without writing where it is zero already, so that sparse files stay sparse.
pub(crate) fn wipe(device: &dyn WritableDevice, bytes: Span) -> Result<()> {
    let mut buf = vec![0; 256 << 10];
    let mut rest = bytes.after(device.next_data(bytes.start()));
    while !rest.is_empty() {
        let place = rest.take(buf.len() as u64);
        let piece = prefix_mut(&mut buf, place.len());
        if device.read_exact_at(piece, place.start()).is_err() || !is_all(piece, 0) {
            piece.fill(0);
            write(device, piece, place.start())?;
        }
        rest = rest.after(device.next_data(rest.start()));
    }
    Ok(())
}
