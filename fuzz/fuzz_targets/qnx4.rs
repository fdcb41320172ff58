//! Reads a damaged QNX4 volume.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    qnx6_fuzz::neighbours::qnx4(input);
});
