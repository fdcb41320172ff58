//! The files of a 7z archive. Its blocks allow no random access, so all are unpacked once, into one
//! temporary file.

use std::io;
use std::sync::Arc;

use sevenz_rust2::{Archive, BlockDecoder, Error as Fault, Password};

use super::{Listing, Member, check_count, part};
use crate::container::folder::Location;
use crate::container::format::Context;
use crate::container::scratch::Scratch;
use crate::container::stream::input::Input;
use crate::container::stream::{DECODER_KIB, Unpacked, describe, dictionary_too_large};
use crate::device::{Device, read_array};
use crate::span::Span;
use crate::{Error, Escaped, Result};

/// A member in the temporary file.
struct Stored {
    path: String,
    span: Span,
    fault: Option<io::Error>,
}

pub(in crate::container) fn list(
    file: Arc<dyn Device>,
    _: &Location,
    context: &Context,
) -> Result<Listing> {
    check_length(&file)?;
    let (password, memory_kib) = (Password::empty(), DECODER_KIB as usize);
    let mut input = Input::metered(file, &context.meter);
    let archive =
        Archive::read_with_memory_limit(&mut input, &password, memory_kib).map_err(explain)?;
    check_count(archive.files.len())?;
    if (0..archive.files.len()).any(|index| archive.is_file_encrypted(index)) {
        return Err(explain(Fault::PasswordRequired));
    }
    let (mut listing, mut scratch, mut stored) = (Listing::default(), Scratch::new()?, Vec::new());
    for block in 0..archive.blocks.len() {
        let decoder = BlockDecoder::new_with_memory_limit(
            1, memory_kib, block, &archive, &password, &mut input,
        );
        let (mut has_room, mut members_left) = (Ok(()), decoder.entry_count());
        let decoded = decoder.for_each_entries(&mut |entry, content| {
            let start = scratch.size();
            let fault = match scratch.append(content) {
                Ok(fault) => fault,
                Err(error) => {
                    has_room = Err(error);
                    return Ok(false);
                }
            };
            let span = Span::between(start, scratch.size());
            let is_short = span.len() < entry.size;
            let fault = fault.or(is_short.then(|| io::ErrorKind::UnexpectedEof.into()));
            let is_sound = fault.is_none();
            members_left = members_left.saturating_sub(1);
            stored.push(Stored { path: entry.name.clone(), span, fault });
            Ok(is_sound)
        });
        has_room?;
        listing.warnings.extend(decoded.err().map(explain));
        if members_left > 0 {
            let lost =
                error!(Unreadable, "{members_left} members of the 7z archive cannot be unpacked");
            listing.warnings.push(lost);
        }
    }
    let all = scratch.into_device()?;
    for Stored { path, span, fault } in
        stored.into_iter().filter(|member| !member.span.is_empty() || member.fault.is_some())
    {
        let damage = fault.map(|fault| describe(&fault, span.len()));
        let content = Unpacked { device: part(&all, span.start(), span.len())?, damage };
        let unpack = Box::new(move || Ok(content.clone()));
        listing.add(path.as_bytes(), Member { unpack, is_verbatim: false })?;
    }
    Ok(listing)
}

/// The list of members is at the end, and nothing can be decoded without it.
fn check_length(file: &dyn Device) -> Result<()> {
    const START_HEADER_BYTES: u64 = 32;
    let number = |offset| read_array(file, offset).map_or(u64::MAX, u64::from_le_bytes);
    let (list_offset, list_len) = (number(12), number(20));
    if START_HEADER_BYTES.saturating_add(list_offset).saturating_add(list_len) > file.size() {
        fail!(Unreadable, "the 7z archive is cut short, and its list of members was at the end");
    }
    Ok(())
}

fn explain(fault: Fault) -> Error {
    let encrypted = || error!(Encrypted, "the 7z archive is encrypted; unpack it with `7z x`");
    match fault {
        Fault::PasswordRequired => encrypted(),
        Fault::UnsupportedCompressionMethod(method) if method.contains("AES") => encrypted(),
        Fault::UnsupportedCompressionMethod(method) => error!(
            Unsupported,
            "the 7z archive uses the method {}, which is not read; unpack it with `7z x`",
            Escaped::new(&method)
        ),
        Fault::MaxMemLimited { .. } => dictionary_too_large().within("the 7z archive"),
        other => error!(Corrupt, "the 7z archive is damaged: {}", Escaped::new(&other.to_string())),
    }
}
