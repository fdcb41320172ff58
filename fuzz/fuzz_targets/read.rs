//! Opens, walks and reads a damaged volume.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    qnx6_fuzz::exercise::read(&qnx6_fuzz::damaged_volume(input));
});
