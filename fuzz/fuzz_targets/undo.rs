//! Any undo file is refused with no write, or is applied within bounds.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| qnx6_fuzz::undo::run(input));
