//! xz, in one stream or several.

use std::sync::Arc;

use super::input::Input;
use super::{DECODER_KIB, Unpacked};
use crate::Result;
use crate::container::folder::Location;
use crate::container::format::{Context, Layer};
use crate::device::Device;

pub(in crate::container) fn open(
    file: Arc<dyn Device>,
    _: &Location,
    context: &Context,
) -> Result<Layer> {
    let input = Input::metered(file, &context.meter);
    let decoder = lzma_rust2::XzReader::new_mem_limit(input, true, DECODER_KIB);
    Unpacked::from_reader(decoder)?.into_layer("xz")
}
