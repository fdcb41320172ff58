//! Reads the records and tables of a container's file.
//!
//! Their offsets and lengths come from the image, so nothing is allocated for bytes that the file
//! does not have.

use std::io;
use std::sync::Arc;

use zerocopy::FromBytes;

use super::cache::Cache;
use crate::bytes::{slice, to_usize};
use crate::device::{Device, past_the_end};
use crate::span::Span;
use crate::{Error, ErrorKind, Result};

/// Tables are read in pages of this size.
const PAGE: u64 = 4096;

/// The failure of a read, where the container is at fault.
pub(super) fn damaged(cause: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause)
}

/// Whether `magic` is at this offset. A read error counts as no match.
pub(super) fn has(device: &dyn Device, offset: u64, magic: &[u8]) -> bool {
    bytes(device, offset, magic.len() as u64).is_ok_and(|found| found == magic)
}

/// The caller bounds `len`.
pub(super) fn bytes(file: &dyn Device, offset: u64, len: u64) -> io::Result<Vec<u8>> {
    let span = Span::inside(file.size(), offset, len)?;
    let mut bytes = vec![0; to_usize(span.len())];
    file.read_exact_at(&mut bytes, offset)?;
    Ok(bytes)
}

/// The record at the start of these bytes.
pub(super) fn parse<T: FromBytes>(bytes: &[u8]) -> io::Result<T> {
    let (record, _rest) = T::read_from_prefix(bytes).map_err(|_too_short| past_the_end())?;
    Ok(record)
}

pub(super) fn record<T: FromBytes>(file: &dyn Device, offset: u64) -> io::Result<T> {
    parse(&bytes(file, offset, size_of::<T>() as u64)?)
}

/// Says what a failed read was for.
pub(super) fn cannot_read(what: &str) -> impl FnOnce(io::Error) -> Error {
    move |error| Error::caused(ErrorKind::Unreadable, format_args!("cannot read {what}"), error)
}

pub(super) fn header<T: FromBytes>(file: &dyn Device, offset: u64) -> Result<T> {
    record(file, offset).map_err(cannot_read("its header"))
}

/// A file with tables, each of which starts on a multiple of the size of its entries.
pub(super) struct Tables {
    pub file: Arc<dyn Device>,
    pages: Cache,
}

impl Tables {
    pub fn new(file: Arc<dyn Device>, pages: Cache) -> Self {
        Self { file, pages }
    }

    /// An entry of the table that starts at the offset `table`.
    pub fn entry<T: FromBytes>(&self, table: u64, slot: u64) -> io::Result<T> {
        let distance = slot.checked_mul(size_of::<T>() as u64);
        let offset = distance.and_then(|distance| table.checked_add(distance));
        let offset = offset.ok_or_else(past_the_end)?;
        let span = Span::between(offset & !(PAGE - 1), self.file.size()).first(PAGE);
        let page = self.pages.get(span.start(), || bytes(&self.file, span.start(), span.len()))?;
        let entry = slice(&page, to_usize(offset % PAGE), size_of::<T>());
        parse(entry.ok_or_else(past_the_end)?)
    }
}
