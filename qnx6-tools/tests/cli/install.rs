//! The Debian package, called as util-linux calls it.

use crate::script;

#[test]
fn the_package_installs_and_util_linux_finds_its_helpers() {
    // It installs into overlays in a private mount namespace, so the host keeps none of it.
    script(
        "root fuse loop dpkg-deb objdump unshare",
        r#"
        binary=$(command -v qnx6); export package=$(cd "$REPO"; cargo run -q --offline -p xtask -- deb "$binary")
        tree; mkdir mnt layers; export -f exits is
        PATH=/usr/sbin:/usr/bin:/sbin:/bin unshare -m bash -euc '
          mount -t tmpfs none layers
          for dir in /usr /var; do
            mkdir -p layers$dir/{upper,work}
            mount -t overlay none -o lowerdir=$dir,upperdir=layers$dir/upper,workdir=layers$dir/work $dir
          done
          dpkg --no-triggers --path-include="*" -i "$package"
          ls /usr/share/{man/man1/qnx6-ls.1.gz,man/man8/fsck.qnx6.8.gz,zsh/vendor-completions/_qnx6,fish/vendor_completions.d/qnx6.fish}
          bash -n /usr/share/bash-completion/completions/qnx6
          truncate -s 8M v.img; mkfs -t qnx6 --mmi -d tree v.img
          fsck -t qnx6 -f -a $PWD/v.img; exits 8 fsck -t qnx6 $PWD/tree/big
          for options in ro,mmi_fs loop ro,loop; do
            mount -t qnx6 -o $options v.img mnt; cmp mnt/big tree/big; umount mnt
          done
          echo "$PWD/v.img $PWD/mnt qnx6 ro,nofail,loop,x-note 0 0" >fstab
          mount -T fstab -a; cmp mnt/big tree/big; umount mnt
          exits 32 mount -t qnx6 tree/big mnt'
    "#,
    );
}
