//! Parses ddrescue maps.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    qnx6_fuzz::bad_map(input);
});
