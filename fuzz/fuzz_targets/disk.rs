//! Opens partition tables and containers.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    qnx6_fuzz::disk(input);
});
