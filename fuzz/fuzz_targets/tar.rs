//! Fills a volume from a tar.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    qnx6_fuzz::tar(input);
});
