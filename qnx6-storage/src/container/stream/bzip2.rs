//! bzip2, in one stream or several.

use std::sync::Arc;

use super::Unpacked;
use super::input::Input;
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
    Unpacked::from_reader(bzip2::bufread::MultiBzDecoder::new(input))?.into_layer("bzip2")
}
