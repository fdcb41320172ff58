//! The real Linux driver, in User-Mode Linux, reads what we made and edited.

use crate::script;

/// `witness IMAGE...` unpacks the driver's view of each into `IMAGE.linux`, in one boot.
const WITNESS: &str = r#"
witness() {
  local disks=() letters=({a..z}) index=0
  {
    echo '#!/bin/sh'
    echo "PATH=/usr/sbin:/usr/bin:/sbin:/bin; cd $PWD; mkdir -p guest; busybox mount -t devtmpfs none /dev"
    echo 'busybox insmod /usr/lib/uml/modules/*/kernel/fs/qnx6/qnx6.ko'
    for image; do
      echo "busybox mount -t qnx6 -o ro$([[ $image != *mmi* ]] || echo ,mmi_fs) /dev/ubd${letters[index]} guest &&"
      echo "  tar -C guest -cf $image.tar . && find guest -printf '%i %P\n' >$image.read"
      echo 'busybox umount guest'
      disks+=("ubd$((index++))r=$PWD/$image")
    done
    echo 'sync; busybox poweroff -f'
  } >init
  chmod +x init
  timeout 200 setsid -w linux.uml mem=256M rootfstype=hostfs rootflags=/ rw init=$PWD/init uml_dir=$PWD \
    "${disks[@]}" con=null con0=null,fd:1 >boot.log 2>&1 || true
  for image; do
    [ -e $image.read ] || { tail boot.log; return 1; }
    mkdir $image.linux; tar -C $image.linux -xpf $image.tar 2>/dev/null
  done
}
"#;

#[test]
fn linux_finds_the_right_tree_in_what_we_made_and_edited() {
    script(
        "linux.uml busybox",
        &format!(
            "{WITNESS}{}",
            r#"
        tree; for index in {1..150}; do echo $index >"tree/empty/a long name for the pointer blocks $index"; done
        mkdir start; cp -a tree/dir start/old; seq 9000 >start/big
        printf 'rm -r /old\nput -p tree/. /\n' >changes
        for size in 512 1024 2048 4096; do for order in little big; do
          qnx6 mkfs -q --size 8M -i 4000 -b $size -e $order -d start $size-$order.img
        done; done
        qnx6 mkfs -q --size 8M -b 1k --mmi -d start mmi.img
        qnx6 mkfs -q --size 8M --no-boot-area -d start bare.img
        for image in *.img; do qnx6 batch $image changes; done
        qnx6 mkfs -q -d tree made.img
        witness *.img
        # The driver gives every file one link, so a hard link shows only in its inode number.
        rm tree/hard; cp -p tree/dir/small tree/hard
        for image in *.img; do
          same tree $image.linux
          is $(awk '$2 == "hard" { print $1 }' $image.read) $(awk '$2 == "dir/small" { print $1 }' $image.read)
        done
    "#
        ),
    );
}

#[test]
fn linux_reads_an_edited_volume_from_qnx() {
    script(
        "linux.uml busybox shared root",
        &format!(
            "{WITNESS}{}",
            r#"
        cp $SHARED/nfi.img v.img; chmod u+w v.img; seq 9000 >'a new file with a rather long name'
        qnx6 put v.img a\ new* /directory_1; qnx6 rm -r v.img directory_2
        witness v.img
        tar -C v.img.linux --anchored --exclude=directory_2 -dzf $SHARED/nfi.tar.gz
        cmp a\ new* v.img.linux/directory_1/a\ new*; [ ! -e v.img.linux/directory_2 ]
    "#
        ),
    );
}
