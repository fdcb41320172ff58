//! VirtualBox's VDI. Only the link to its parent is read, so that the parent is never written.

use std::sync::Arc;

use super::format::Links;
use super::stored;
use crate::Result;
use crate::device::Device;

const PARENT_UUID_OFFSET: u64 = 424;

pub(super) fn links(file: Arc<dyn Device>) -> Result<Links> {
    // The first three fields of a UUID are stored in little-endian order.
    let [a, b, c, d, e, f, g, h, rest @ ..]: [u8; 16] = stored::header(&file, PARENT_UUID_OFFSET)?;
    let ordered = [d, c, b, a, f, e, h, g].into_iter().chain(rest);
    let digits = ordered.map(|byte| format!("{byte:02x}")).collect();
    Ok(Links { parent_uuid: Some(digits), ..Links::default() })
}
