//! Reads a damaged boot image.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    qnx6_fuzz::neighbours::ifs(input);
});
