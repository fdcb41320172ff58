//! The forensic commands, against outside witnesses.

use crate::script;

#[test]
fn recover_returns_the_samples_lost_files() {
    script(
        "shared",
        r#"
        for image in $SHARED/sample-*.img; do
          qnx6 recover --force $image out >first; qnx6 recover --force $image out | cmp - first
          is "$(cat out/previous/settings.ini) $(wc -c <out/previous/media/gone.txt)" 'volume=3 2500'
        done
    "#,
    );
}

#[test]
fn mactime_reads_every_name_of_the_timeline() {
    script(
        "mactime",
        r#"
        cp $REPO/fixtures/demo.img v.img; qnx6 mkdir v.img $'/a|b\nc%41'; qnx6 rm v.img /version
        qnx6 timeline v.img >body; mactime -b body -z UTC -d -y >times
        diff <(cut -d'|' -f2 body | sort -u) <(tail -n +2 times | cut -d'"' -f2 | sort -u)
        for name in '/a\x7cb\x0ac\x2541' '/version (previous, deleted)' '(deleted)'; do grep -qF "$name" times; done
    "#,
    );
}

#[test]
fn the_manifests_extents_give_its_hashes() {
    script(
        "jq sfdisk",
        r#"
        tree; echo odd >$'tree/back\\slash\nnewline'; truncate -s 8M disk.img; echo , | sfdisk -q disk.img
        qnx6 mkfs -q -b 512 -P 1 -d tree disk.img; echo more >more; qnx6 put disk.img more /dir
        cp disk.img before; qnx6 extract --manifest m.json --checksums sums disk.img out
        (cd out; sha256sum -c --quiet ../sums); is $(wc -l <sums) 6
        jq -r '.volumes[].entries[] | select(.sha256) | [.sha256, (.extents[] | "\(.image_offset),\(.size)")] | join(" ")' m.json |
          while read -r sum extents; do
            for it in $extents; do dd if=disk.img iflag=skip_bytes,count_bytes skip=${it%,*} count=${it#*,} status=none; done |
              sha256sum | grep -q $sum
          done
        for command in diff timeline 'recover --list' fsck; do qnx6 $command --json disk.img | jq -e '.damaged == false'; done
        qnx6 unallocated --slack --json disk.img free.bin >areas
        is $(jq '[.areas[].size] | add' areas) $(stat -c %s free.bin); [ -s free.bin.map ]; cmp disk.img before
    "#,
    );
}

#[test]
fn a_record_that_was_cut_short_does_not_stay() {
    script(
        "",
        r#"
        tree; qnx6 mkfs -q -d tree v.img
        exits 1 bash -o pipefail -c 'qnx6 extract --tar --manifest m.json v.img - | head -c1'
        said 'closed early'; [ ! -e m.json ]
        mkfifo pipe; exec 3<>pipe
        qnx6 extract --tar --manifest m.json v.img - >pipe &
        head -c1 <&3; [ -e m.json ]; kill $!; exits 143 wait $!; [ ! -e m.json ]
        qnx6 extract --manifest out/m.json v.img out; [ -s out/m.json ]
    "#,
    );
}
