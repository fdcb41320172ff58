//! Tells the user how to edit a virtual disk that is not written directly.

use super::format::{VMDK_SPARSE, first_sector};
use super::stored::has;
use crate::Error;
use crate::device::Device;

/// The upper half of a sparse VMDK's flags, where its grains are compressed and have markers.
const STREAM_FLAGS: &[u8] = &[3, 0];
const STREAM_FLAGS_OFFSET: u64 = 10;

/// The refusal to write a qcow2 or VMDK file. `None` for other formats.
pub(super) fn refusal(format: &str, file: &dyn Device) -> Option<Error> {
    let is_stream = |start: Vec<u8>| {
        start.starts_with(VMDK_SPARSE) && has(&start, STREAM_FLAGS_OFFSET, STREAM_FLAGS)
    };
    let way = match format {
        // QEMU cannot change this kind in place either.
        "VMDK" if first_sector(file).is_ok_and(is_stream) => {
            "run `qemu-img convert -O raw IMAGE disk.raw`, edit disk.raw, and make a new image with `qemu-img convert -f raw -O vmdk -o subformat=streamOptimized disk.raw new.vmdk`".to_owned()
        }
        "VMDK" => through_qemu("vmdk"),
        "qcow2" => through_qemu("qcow2"),
        _ => return None,
    };
    Some(error!(
        Unsupported,
        "it is in {format} format, and only raw images and flat VMDKs can be written; {way}"
    ))
}

/// Both ways change the image itself, so it keeps its parent and its snapshots.
pub(super) fn through_qemu(driver: &str) -> String {
    let by_copy = format!(
        "run `qemu-img convert -O raw IMAGE disk.raw`, edit disk.raw, and write it back with `qemu-img convert -n -f raw -O {driver} disk.raw IMAGE`"
    );
    if !cfg!(target_os = "linux") {
        return by_copy;
    }
    format!(
        "{by_copy}. To edit without a copy, create an empty disk.raw, run `qemu-storage-daemon --blockdev {driver},node-name=disk,file.driver=file,file.filename=IMAGE --export fuse,id=disk,node-name=disk,mountpoint=disk.raw,writable=on`, edit disk.raw, and then end that with Ctrl-C"
    )
}
