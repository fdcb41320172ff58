//! The real Linux driver as a witness, booted in User-Mode Linux.

use std::collections::BTreeMap;
use std::fs::File;
use std::process::Stdio;

use super::files::quoted;
use super::running::Running;
use crate::harness::Scratch;

/// What `has` must find.
pub const NEEDS: &str = "linux.uml busybox";

/// The driver must be told which layout a volume has.
#[derive(Clone, Copy)]
pub enum Layout {
    Standard,
    Mmi,
    Qnx4,
}

/// What the driver found in one image.
pub struct DriverView {
    /// The folder that holds a copy of the tree: `IMAGE.linux`.
    pub folder: String,
    /// By path from the root. The driver gives every file one link, so only these show hard links.
    pub inodes: BTreeMap<String, u64>,
}

impl Scratch {
    /// Has the driver read each image whole, in one boot for this folder. There may be up to 16.
    #[track_caller]
    pub fn read_with_linux(&self, images: &[(impl AsRef<str>, Layout)]) -> Vec<DriverView> {
        let root = quoted(self.root());
        let mut init = format!(
            "#!/bin/sh
            PATH=/usr/sbin:/usr/bin:/sbin:/bin; cd {root}; mkdir -p guest
            busybox mount -t devtmpfs none /dev
            busybox insmod /usr/lib/uml/modules/*/kernel/fs/qnx6/qnx6.ko
            busybox insmod /usr/lib/uml/modules/*/kernel/fs/qnx4/qnx4.ko\n"
        );
        let mut arguments = format!(
            "200 setsid -w linux.uml mem=256M rootfstype=hostfs rootflags=/ rw \
            init={root}/init uml_dir={root} con=null con0=null,fd:1"
        );
        for ((index, (image, layout)), letter) in images.iter().enumerate().zip('a'..) {
            let image = image.as_ref();
            let options = match layout {
                Layout::Standard => "-t qnx6 -o ro",
                Layout::Mmi => "-t qnx6 -o ro,mmi_fs",
                Layout::Qnx4 => "-t qnx4 -o ro",
            };
            init += &format!(
                "busybox mount {options} /dev/ubd{letter} guest &&
                tar -C guest -cf {image}.tar . && find guest -printf '%i %P\\n' >{image}.read
                busybox umount guest\n"
            );
            arguments += &format!(" ubd{index}r={root}/{image}");
        }
        self.write("init", &(init + "sync; busybox poweroff -f\n"));
        self.chmod("init", 0o755);

        let log = File::create(self.path("boot.log")).unwrap();
        let mut boot = self.process("timeout", &arguments);
        boot.stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log);
        // The status says nothing about the guest; the files that it leaves do.
        Running::start(&mut boot).wait();
        images.iter().map(|(image, _)| self.unpack_view(image.as_ref())).collect()
    }

    fn unpack_view(&self, image: &str) -> DriverView {
        let listing = format!("{image}.read");
        let log = self.read("boot.log");
        assert!(self.exists(&listing), "{image} was not read:\n{}", String::from_utf8_lossy(&log));
        let folder = format!("{image}.linux");
        self.create_dir(&folder);
        self.witness(&format!("tar -C {folder} -xpf {image}.tar"));
        let listing = self.read(listing);
        let listing = String::from_utf8_lossy(&listing);
        let inodes = listing.lines().map(|line| {
            let (inode, path) = line.split_once(' ').unwrap();
            (path.into(), inode.parse().unwrap())
        });
        DriverView { folder, inodes: inodes.collect() }
    }
}
