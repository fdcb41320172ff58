//! Creates an image, and fills it in one power-safe commit.
//!
//! Usage: `cargo run --example create -- new.img`

use qnx6_core::device::FileDevice;
use qnx6_core::write::{Editor, FormatOptions};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let path = std::env::args_os().nth(1).ok_or("usage: create NEW_IMAGE")?;
    let mut file = FileDevice::create(&path)?;
    file.reset(16 << 20)?;
    FormatOptions::new().label("example").format(file)?;

    let mut editor = Editor::open(&path)?;
    let mut change = editor.transaction()?;
    change.create_dir("/bin")?;
    change.write("/bin/start", "#!/bin/sh\necho hello\n")?;
    change.set_permissions("/bin/start", 0o755)?;
    change.symlink("bin/start", "/start")?;
    change.commit()?;
    Ok(())
}
