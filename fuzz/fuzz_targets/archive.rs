//! Opens a compressed stream or an archive, and reads the images in it.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    qnx6_fuzz::archive(input);
});
