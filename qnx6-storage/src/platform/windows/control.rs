//! Requests to a drive or a filesystem, for which the standard library has no call.
#![allow(unsafe_code)]

use std::fs::File;
use std::os::windows::io::AsRawHandle;
use std::{io, ptr};

use windows_sys::Win32::System::IO::DeviceIoControl;
use zerocopy::{FromBytes, IntoBytes};

/// Sends a request whose input and output are plain bytes, without pointers.
pub(super) fn request<T: FromBytes + IntoBytes>(
    file: &File,
    code: u32,
    input: &[u8],
) -> io::Result<T> {
    let mut output = T::new_zeroed();
    let room = output.as_mut_bytes();
    let len = |bytes: &[u8]| u32::try_from(bytes.len()).map_err(io::Error::other);
    let (input_len, room_len, mut returned) = (len(input)?, len(room)?, 0);
    let input = if input.is_empty() { ptr::null() } else { input.as_ptr().cast() };
    let room = if room.is_empty() { ptr::null_mut() } else { room.as_mut_ptr().cast() };
    let handle = file.as_raw_handle();
    // SAFETY: each buffer is live and has the stated length, and the handle is not overlapped, so
    // the call is over when it returns.
    let has_succeeded = unsafe {
        DeviceIoControl(
            handle,
            code,
            input,
            input_len,
            room,
            room_len,
            &mut returned,
            ptr::null_mut(),
        )
    };
    if has_succeeded != 0 { Ok(output) } else { Err(io::Error::last_os_error()) }
}
