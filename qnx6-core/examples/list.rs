//! Lists every file of every QNX6 volume in an image.
//!
//! Usage: `cargo run --example list -- fixtures/demo.img`

use qnx6_core::disk::Disk;
use qnx6_core::{Escaped, Volume};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let disk = Disk::open(std::env::args_os().nth(1).ok_or("usage: list IMAGE")?)?;
    let found = disk.volumes(&mut |_| {})?;
    let mut damage = [disk.warnings(), found.warnings()].concat();
    for region in found.regions() {
        let volume = Volume::from_device(disk.device(region))?;
        damage.extend(volume.warnings());
        for entry in volume.walk("/")?.sorted() {
            match entry {
                Ok(entry) => println!(
                    "{} {:9} {}",
                    region.id(),
                    entry.metadata().len(),
                    Escaped::new(entry.path())
                ),
                Err(error) => damage.push(error),
            }
        }
    }
    damage.iter().for_each(|error| eprintln!("{error}"));
    if damage.is_empty() { Ok(()) } else { Err("the list may be incomplete".into()) }
}
