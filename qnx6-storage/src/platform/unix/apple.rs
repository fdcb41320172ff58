//! The drives of macOS, which tell their size only when asked.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;

use rustix::ioctl::{Getter, Opcode, ioctl, opcode};

use crate::platform::Medium;

const DKIOCGETBLOCKSIZE: Opcode = opcode::read::<u32>(b'd', 24);
const DKIOCGETBLOCKCOUNT: Opcode = opcode::read::<u64>(b'd', 25);

pub(super) fn drive(file: &File) -> io::Result<Medium> {
    // SAFETY: `<sys/disk.h>` gives each of these requests that type of answer.
    let (sector_size, sectors) = unsafe {
        (
            ioctl(file, Getter::<DKIOCGETBLOCKSIZE, u32>::new())?,
            ioctl(file, Getter::<DKIOCGETBLOCKCOUNT, u64>::new())?,
        )
    };
    let size = sectors.checked_mul(sector_size.into()).ok_or(io::ErrorKind::InvalidData)?;
    Ok(Medium::Drive { size, sector_size })
}
