//! The Debian package: the binary, the names that util-linux calls, a udev rule, man pages and completions.

use std::fs;
use std::path::PathBuf;

use clap_complete::Shell as Completion;

use crate::shell::{self, Result, Shell};
use crate::support::repository;

const COMPLETIONS: [(Completion, &str, &str); 3] = [
    (Completion::Bash, "usr/share/bash-completion/completions", "qnx6"),
    (Completion::Zsh, "usr/share/zsh/vendor-completions", "_qnx6"),
    (Completion::Fish, "usr/share/fish/vendor_completions.d", "qnx6.fish"),
];

const ASSEMBLE: &str = r#"
install -Ds "$binary" root/usr/bin/qnx6
install -Dm644 -t root/usr/share/doc/qnx6 "$repository"/README.md "$repository"/docs/*.md
cat "$repository"/LICENSE-{MIT,APACHE} >root/usr/share/doc/qnx6/copyright
install -Dm644 -t root/usr/lib/udev/rules.d "$repository"/xtask/src/61-qnx6.rules
gzip -9n root/usr/share/man/man1/*
mkdir -p root/{DEBIAN,sbin,usr/share/man/man8} "$repository/target"
for name in mkfs fsck mount; do
  ln -s /usr/bin/qnx6 root/sbin/$name.qnx6
  ln -s ../man1/qnx6-$name.1.gz root/usr/share/man/man8/$name.qnx6.8.gz
done
# For a remount, mount(8) looks for the helper of the type that the mount has.
ln -s /usr/bin/qnx6 root/sbin/mount.fuse.qnx6
ln -s /usr/bin/qnx6 root/sbin/mount.fuseblk.qnx6
glibc=$(objdump -T "$binary" | grep -o 'GLIBC_[0-9.]*' | sort -V | tail -n 1)
architecture=$(dpkg --print-architecture)
cat >root/DEBIAN/control <<END
Package: qnx6
Version: $version
Architecture: $architecture
Maintainer: The qnx6 developers
Installed-Size: $(du -sk root | cut -f1)
Depends: libc6 (>= ${glibc#GLIBC_}), libgcc-s1
Recommends: fuse3
Section: otherosfs
Priority: optional
Description: tools for the QNX6 (Power-Safe) filesystem
 Mounts, extracts, formats, edits, checks and examines QNX6 volumes, in whole
 disks and evidence containers too.
END
chmod -R u=rwX,go=rX root
package=$repository/target/qnx6_${version}_$architecture.deb
dpkg-deb --root-owner-group -Zgzip --build root "$package" >/dev/null
echo "$package"
"#;

pub fn build(binary: Option<PathBuf>) -> Result {
    let binary = binary.map_or_else(shell::binary, |path| Ok(path.canonicalize()?))?;
    let scratch = tempfile::tempdir()?;
    let folder = |path| {
        let folder = scratch.path().join("root").join(path);
        fs::create_dir_all(&folder).map(|()| folder)
    };
    let mut command = qnx6_tools::command();
    clap_mangen::generate_to(command.clone(), folder("usr/share/man/man1")?)?;
    for (shell, path, name) in COMPLETIONS {
        let mut file = fs::File::create(folder(path)?.join(name))?;
        clap_complete::generate(shell, &mut command, "qnx6", &mut file);
    }
    let version = command.get_version().ok_or("no version")?;
    let repository = repository().display();
    let script = format!(
        "binary='{}' repository='{repository}' version={version}{ASSEMBLE}",
        binary.display()
    );
    print!("{}", Shell::new(scratch.path(), &binary)?.run(&script)?);
    Ok(())
}
