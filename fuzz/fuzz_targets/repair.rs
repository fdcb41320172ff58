//! A repair ends clean, or declines and writes nothing.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    qnx6_fuzz::exercise::repair(&qnx6_fuzz::damaged_volume(input));
});
