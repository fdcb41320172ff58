//! Disks and containers that real tools made.

use crate::script;

/// A scaled-down MMI disk: three primary and five logical partitions, aligned to 63 sectors.
const MMI_DISK: &str = r#"
truncate -s 20M disk.img
{
  printf '63,4032,4d\n4095,4032,4e\n8127,4032,4f\n12159,,5\n'
  for index in {0..4}; do echo "$((12222 + index * 4095)),4032,bb"; done
} | sfdisk -q disk.img
for number in 1 2 3 5 6 7 8 9; do
  mkdir -p all/p$number; seq $number 7 900000 >all/p$number/data
  qnx6 mkfs -q -b 1k -P $number $([ $number != 6 ] || echo --mmi) -d all/p$number disk.img
done
whole() { rm -rf out; exits 0 qnx6 extract "$1" out; diff -r -x .boot all out; }
"#;

#[test]
fn an_mmi_disk_opens_whole_and_is_written_only_inside_a_partition() {
    script(
        "sfdisk fuse jq",
        &format!(
            "{MMI_DISK}{}",
            r#"
        whole disk.img; is "$(qnx6 ls disk.img | xargs)" 'p1 p2 p3 p5 p6 p7 p8 p9'
        qnx6 mount disk.img mnt; diff -r -x .boot all mnt; umount mnt
        diff <(qnx6 scan --deep --json disk.img | jq -c '.partitions[] | [.offset, .size]') \
          <(sfdisk -J disk.img | jq -c '.partitiontable.partitions[] | [.start * 512, .size * 512]')
        exits 2 qnx6 cat disk.img data; said '-P 9'; exits 1 qnx6 mkfs -P 4 disk.img; exits 1 qnx6 mkfs -P 5 disk.img
        cp disk.img before; qnx6 mkfs -F -P 5 disk.img; qnx6 mkdir --offset $((12222 * 512)) disk.img new
        wipe disk.img $((12222 + 16)) 1; exits 1 qnx6 fsck -y -P 5 disk.img
        cmp -n $((12222 * 512)) disk.img before; cmp -i $(((12222 + 4032) * 512)) disk.img before
        wipe before 0 1; exits 0 qnx6 extract before found; cmp found/$((63 * 512))/data all/p1/data; is $(ls found | wc -l) 8
    "#
        ),
    );
}

#[test]
fn gpt_and_large_sectors_are_read_and_neighbours_named() {
    script(
        "fdisk mke2fs mkfs.vfat mkntfs jq",
        r#"
        for label in g o; do for sector in 512 4096; do
          rm -f disk.img; truncate -s 16M disk.img; kind=$([ $label = g ] || echo 'p\n')
          printf "$label\nn\n${kind}1\n\n+4M\nn\n${kind}2\n\n+4M\nw\n" | fdisk -b $sector disk.img >/dev/null
          qnx6 mkfs -q -P 2 disk.img; mke2fs -q -F -E offset=$((1 << 20)) disk.img 4M
          is "$(qnx6 scan --json disk.img | jq -c '[.sector_size, (.partitions[] | .offset, .content)]')" "[$sector,1048576,\"ext\",5242880,\"QNX6\"]"
          if [ $label = g ]; then wipe disk.img 1 20; exits 0 qnx6 ls -P 2 disk.img; said backup; fi
        done; done
        truncate -s 4M FAT NTFS QNX4 IFS; mkfs.vfat FAT; mkntfs -qFf NTFS 2>/dev/null
        printf / | dd of=QNX4 bs=512 seek=1 conv=notrunc status=none; printf '\xeb\x7e\xff\0\1\0' | dd of=IFS conv=notrunc status=none
        for name in FAT NTFS QNX4 IFS; do exits 1 qnx6 ls ./$name; grep -q "holds.*$name" stderr; done
    "#,
    );
}

#[test]
fn every_container_reads_whole() {
    script(
        "sfdisk ewfacquire qemu-img",
        &format!(
            "{MMI_DISK}{}",
            r#"
        split -b 3000000 -d -a 3 --numeric-suffixes=1 disk.img raw.; whole raw.001; whole raw.003
        exits 1 qnx6 mkdir -P 1 raw.001 new; said 'split image'
        for how in none fast; do ewfacquire -q -u -c $how -S 1MiB -t $how disk.img >/dev/null; [ -e $how.E02 ]; whole $how.E01; done
        qemu-img convert -O qcow2 disk.img plain; whole plain; exits 1 qnx6 mkdir -P 1 plain new; said qcow2
        qemu-img convert -c -O qcow2 disk.img packed; whole packed
        for kind in monolithicSparse streamOptimized monolithicFlat twoGbMaxExtentSparse twoGbMaxExtentFlat; do
          qemu-img convert -O vmdk -o subformat=$kind disk.img $kind.vmdk; whole $kind.vmdk
        done
        qemu-img convert -O vpc disk.img vhd; exits 1 qnx6 ls vhd; said 'qemu-img convert'
        cp $REPO/fixtures/demo.img copy.001; cp $REPO/fixtures/mmi.img copy.002; qnx6 scan copy.002 | grep -q mmi,
    "#
        ),
    );
}

#[test]
fn damaged_containers_give_what_they_have_and_never_silent_zeros() {
    script(
        "sfdisk ewfacquire qemu-img jq",
        &format!(
            "{MMI_DISK}{}",
            r#"
        # Every file that the manifest calls whole is right, and the named one is there.
        partly() {
          rm -rf out m.json; exits 3 qnx6 extract --manifest m.json "$1" out; cmp {all,out}/$2/data
          jq -r '.volumes[].entries[] | select(.sha256 and .unreadable == []) | .output_path' m.json | xargs -I{} cmp all/{} out/{}
        }
        split -b 256K -d -a 3 --numeric-suffixes=1 disk.img raw.
        truncate -s -4096 raw.011; partly raw.001 p9; said .011
        rm raw.002; partly raw.001 p9; said .002; is $(stat -c %s out/p1/data) $(stat -c %s all/p1/data)
        ewfacquire -q -u -c none -S 1MiB -t set disk.img >/dev/null
        printf XXXX | dd of=set.E01 bs=1 seek=400000 conv=notrunc status=none; partly set.E01 p2; said checksum
        rm set.E03; partly set.E01 p9; said 'segment 3 is missing'
        for format in raw qcow2 vmdk; do qemu-img convert -O $format disk.img cut; truncate -s 3M cut; partly cut p1; done
    "#
        ),
    );
}

#[test]
fn an_image_cannot_name_a_file_outside_its_folder() {
    script(
        "qemu-img",
        r#"
        cp $REPO/fixtures/demo.img secret; mkdir in; ln -s ../secret in/link
        for name in ../secret $PWD/secret link; do
          printf '# Disk DescriptorFile\nRW 256 FLAT "%s" 0\n' $name >in/d.vmdk
          exits 1 qnx6 ls in/d.vmdk; said 'outside its folder'
        done
        qemu-img create -q -f qcow2 -F raw -b $PWD/secret in/overlay; exits 1 qnx6 ls in/overlay; said 'backing file'
        head -c 4096 secret >in/d.001; ln -s ../secret in/d.002; exits 1 qnx6 ls in/d.001; said 'outside its folder'
        qemu-img create -q -f qcow2 empty 100T; exits 1 qnx6 scan --deep empty
        for magic in 'QFI\xfb\0\0\0\3' KDMV 'EVF\t\r\n\xff\0'; do
          (printf "$magic"; head -c 9000 /dev/zero | tr '\0' '\377') >bad; exits 1 qnx6 ls bad
        done
    "#,
    );
}
