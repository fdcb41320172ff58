//! Real mounts.

use crate::support::raw::*;
use crate::{Scratch, has, script};

#[test]
fn the_reference_images_mount_in_both_snapshots() {
    script(
        "fuse shared root",
        r#"
        for image in $SHARED/*.img; do for snapshot in active previous; do
          qnx6 mount -o ro,noatime,snapshot=$snapshot $image mnt
          qnx6 extract --keep-setid --snapshot $snapshot $image out; same mnt out
          case $snapshot-$image in
            active*nfi*) tar -C mnt --numeric-owner -dzf $SHARED/nfi.tar.gz ;;
            active*sample*) tar -C mnt --numeric-owner -dzf $SHARED/sample.tar.gz ;;
          esac
          umount mnt; rm -r out
        done; done
    "#,
    );
}

#[test]
fn a_mount_is_read_only_truthful_and_ends_cleanly() {
    script(
        "fuse",
        r#"
        tree; SOURCE_DATE_EPOCH=4000000000 qnx6 mkfs -q -d tree v.img; qnx6 mount -o uid=12,gid=34 v.img mnt
        grep -q "$PWD/mnt fuse.qnx6 ro,nosuid,nodev" /proc/mounts
        is "$(stat -c '%i %h %u %g %W' mnt/hard)" "$(qnx6 ls -i v.img hard | awk '{print $1}') 2 12 34 4000000000"
        is "$(stat -fc '%S %l' mnt)" '4096 510'
        exits 1 touch mnt/new; said 'Read-only file system'
        exits 1 qnx6 rm v.img big; said mounted
        seq 8 | xargs -P8 -I{} sh -c 'dd if=mnt/big iflag=direct bs={}000 status=none | cmp - tree/big'
        fusermount3 -u mnt; qnx6 rm v.img big
        set -m; qnx6 mount -f v.img mnt & set +m
        timeout 20 sh -c 'until [ -e mnt/hard ]; do sleep 0.05; done'
        kill -INT $!; wait $!; [ ! -e mnt/hard ]; rmdir mnt
        exits 2 qnx6 mount -o rw v.img mnt; exits 2 qnx6 mount -o typo v.img mnt
    "#,
    );
}

#[test]
fn a_loop_device_mounts_as_fuseblk_and_is_kept_from_writers() {
    script(
        "fuse loop root",
        r#"
        tree; truncate -s 8M v.img; device=$(losetup -f --show v.img)
        qnx6 mkfs -q -d tree $device; qnx6 rm $device link; qnx6 mount $device mnt
        grep -q "^$device $PWD/mnt fuseblk.qnx6 ro,nosuid,nodev" /proc/mounts; cmp mnt/big tree/big
        qnx6 mount --snapshot previous $device old; [ -L old/link ]; [ ! -L mnt/link ]; umount old
        exits 1 qnx6 mkdir $device new; exits 1 qnx6 mkdir v.img new; said mounted
        umount mnt; exits 1 qnx6 extract --tar --force $device v.img; qnx6 mkdir $device new
    "#,
    );
}

#[test]
fn an_ordinary_user_reads_everything_unless_others_may_enter() {
    // A private mount namespace gets its own /dev/fuse, so that the real one keeps its mode.
    script(
        "fuse root unshare setpriv",
        r#"
        tree; chmod 600 tree/big; qnx6 mkfs -q -d tree v.img
        chmod 755 .; cp $(command -v qnx6) .; mkdir -m 777 home node
        export user='setpriv --reuid=65534 --regid=65534 --clear-groups'; export -f exits said
        unshare -m bash -euc '
          mount -t tmpfs none node; mknod -m 666 node/fuse c 10 229; mount --bind node/fuse /dev/fuse
          $user ./qnx6 mount v.img home/mnt; $user cat home/mnt/big | cmp - tree/big; $user fusermount3 -u home/mnt
          exits 1 $user env FUSERMOUNT_PATH=/missing ./qnx6 mount v.img home/mnt; said "fusermount3 is missing"
          ./qnx6 mount -o allow_other v.img mnt; $user cat mnt/hard; exits 1 $user cat mnt/big; umount mnt
          mount -t tmpfs none /dev; exits 1 ./qnx6 mount v.img mnt; said /dev/fuse'
    "#,
    );
}

#[test]
fn damage_gives_eio_holes_can_be_found_and_a_shrinking_image_is_survived() {
    let mut raw = Raw::sample();
    raw.set(FLAGS, 0x2_0100);
    raw.set_pointer("/dir/inner", 1, 999_999);
    raw.rename("/fifo", b"a/b");
    (8..24).for_each(|slot| raw.set(raw.block(raw.pointer("/big", 0)) + 4 * slot, 0xFFFF_FFFE));
    if has("fuse perl") {
        Scratch::new().write("v.img", &raw.bytes).run(r#"
            qnx6 mount v.img mnt
            exits 1 cat mnt/dir/inner; said 'Input/output error'; cat mnt/dir/hard >/dev/null
            exits 1 stat mnt/qnx6-damaged-entry-*; said 'Input/output error'
            is "$(perl -e 'open F, "mnt/big"; print sysseek(F, 0, 4), " ", sysseek(F, 5000, 3)')" '4096 12288'
            truncate -s 20000 v.img; exits 1 cat mnt/big; said 'Input/output error'; umount mnt
        "#);
    }
}

#[test]
fn an_image_that_is_replaced_under_a_mount_gives_errors_and_no_stale_bytes() {
    script(
        "fuse",
        r#"
        cp $REPO/fixtures/demo.img v.img; cp v.img new.img; qnx6 rm new.img /etc/settings.ini
        exits 2 qnx6 mount --offset 512 -o offset=0 v.img mnt
        qnx6 mount v.img mnt; ls -l mnt/etc; dd if=new.img of=v.img conv=notrunc status=none
        exits 1 cat mnt/etc/settings.ini; said 'Input/output error'; fusermount3 -u mnt
    "#,
    );
}
