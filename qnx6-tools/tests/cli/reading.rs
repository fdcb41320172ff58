//! `ls`, `cat`, `extract`, `dump` and `fsck`.

use crate::support::raw::*;
use crate::{Scratch, has, script};

#[test]
fn the_reference_images_extract_as_their_tars() {
    script(
        "shared root",
        r#"
        for image in nfi sample-be-512 sample-mmi sample-16k; do
          tar=$SHARED/${image%%-*}.tar.gz
          qnx6 extract $SHARED/$image.img $image
          tar -C $image --numeric-owner -dzf $tar
          qnx6 extract --tar $SHARED/$image.img - | tar -C $image --numeric-owner -d
          qnx6 extract --snapshot previous $SHARED/$image.img $image.old
          qnx6 fsck $SHARED/$image.img
        done
        is "$(find nfi -mindepth 1 | wc -l) $(ls -A nfi.old)" '33 .boot'
        is "$(cat sample-*.old/settings.ini | uniq)" volume=3
        qnx6 extract $SHARED/fox-le.img fox
        is "$(cat fox/dir/another.txt | wc -c)" 14
    "#,
    );
}

#[test]
fn released_fixtures_still_read_whole() {
    script(
        "",
        r#"
        for image in "$REPO"/fixtures/*.img; do
          qnx6 ls -lR "$image" | diff - "${image%.img}.txt"
          qnx6 extract --force "$image" out
          (cd out; sha256sum -c --quiet "${image%.img}.sha256")
          qnx6 fsck "$image"
          qnx6 fsck --snapshot previous "$image"
        done
    "#,
    );
}

#[test]
fn extract_never_overwrites_or_leaves_its_folder() {
    script(
        "",
        r#"
        tree; chmod 6755 tree/big; qnx6 mkfs -q -d tree v.img
        qnx6 extract v.img out; is $(stat -c %a out/big) 755
        exits 1 qnx6 extract v.img out; said --force
        mkdir outside; echo mine >outside/big
        rm -r out/dir out/big; ln -s ../outside out/dir; ln -s ../outside/big out/big
        qnx6 extract --force --keep-setid v.img out
        same tree out; is "$(ls outside) $(cat outside/big)" 'big mine'
        exits 1 qnx6 extract --tar --force v.img v.img
        exits 1 qnx6 extract --tar --force --manifest x v.img x
        exits 1 qnx6 extract v.img part typo; [ ! -e part ]
        qnx6 extract v.img part dir/small /dir/small; is "$(find part -type f)" part/dir/small
        exits 1 qnx6 extract --tar v.img /dev/full; said 'make room'
    "#,
    );
}

#[test]
fn long_names_are_shortened_in_a_folder_and_kept_in_a_tar() {
    script(
        "",
        r#"
        qnx6 mkfs -q --size 1M v.img; echo one >1; echo two >2; name=$(printf 'é%.0s' {1..250})
        qnx6 put v.img 1 "/${name}1.txt"; qnx6 put v.img 2 "/${name}2.txt"
        exits 0 qnx6 extract v.img out; said shortened
        is "$(cat out/*.txt | sort | xargs)" 'one two'
        qnx6 extract --tar v.img out.tar; is $(tar -xOf out.tar "${name}2.txt") two
    "#,
    );
}

#[test]
fn holes_stay_holes_and_damage_exits_3() {
    let mut raw = Raw::sample();
    raw.set(FLAGS, 0x2_0100);
    raw.set_inode("/small", 0, &(12u64 << 30).to_le_bytes());
    raw.set_inode("/small", POINTERS, &[[0xFF; 64].as_slice(), &[3]].concat());
    (0..40)
        .step_by(2)
        .for_each(|slot| raw.set(raw.block(raw.pointer("/big", 0)) + 4 * slot, 0xFFFF_FFFE));
    let scratch = Scratch::new();
    scratch.write("v.img", &raw.bytes).run(r#"
        exits 0 qnx6 extract v.img out; is "$(stat -c '%s %b' out/small)" "$((12 << 30)) 0"
        mkdir untarred; qnx6 extract --tar v.img - | tar -C untarred -x
        cmp out/big untarred/big; qnx6 cat v.img big | cmp - out/big; is $(stat -c %s untarred/small) $((12 << 30))
        exits 1 qnx6 cat v.img small; said --max-zeros
    "#);
    let mut raw = Raw::sample();
    raw.set_pointer("/dir/inner", 1, 999_999);
    raw.set_inode("/big", 104, &[1]);
    scratch.write("d.img", &raw.bytes).run(
        r#"
        exits 3 qnx6 extract d.img damaged; said 'bytes 512-1023'; said encrypted
        is $(stat -c %s damaged/dir/inner) 1500; [ ! -e damaged/big ]
        exits 3 qnx6 cat d.img dir/inner; cmp stdout damaged/dir/inner
        cp d.img before; exits 4 qnx6 fsck -f d.img; exits 4 qnx6 fsck -p d.img; cmp d.img before
        exits 1 qnx6 fsck -y d.img; exits 0 qnx6 fsck -n d.img
        exits 16 qnx6 fsck -n -y d.img; exits 8 qnx6 fsck missing.img
    "#,
    );
}

#[test]
fn mistakes_are_named() {
    script(
        "",
        r#"
        demo=$REPO/fixtures/demo.img; seq 100000 >text
        exits 1 qnx6 ls text; said 'not a QNX6 volume'
        exits 1 qnx6 ls /tmp $demo; said 'first argument'
        exits 1 qnx6 cat $demo /etc/typo; said '/etc/typo: no such file'
        exits 2 qnx6 ls
        gzip <$demo >packed; exits 1 qnx6 ls packed; said 'gzip -dc'
        qnx6 cat $demo $(printf '/version %.0s' {1..20000}) 2>stderr | head -c 1 >/dev/null; [ ! -s stderr ]
    "#,
    );
}

#[test]
fn dump_shows_where_bytes_are_and_what_is_bad() {
    if has("jq") {
        Scratch::new().run(r#"
            cp $REPO/fixtures/demo.img v.img
            read -r offset block < <(qnx6 dump --json --path /etc/version v.img | jq -r '.extents[0] | "\(.image_offset) \(.block)"')
            is "$(dd if=v.img bs=1 skip=$offset count=8 status=none)" 'demo 1.0'
            is $(qnx6 dump --json --block $block v.img | jq -r '.previous.owners[0].path') /etc/version
            is $(qnx6 dump --json --map v.img | jq '(.used | add) + .volume.free_blocks - .volume.blocks') 0
            wipe v.img 16 1; exits 3 qnx6 dump --json v.img
            is "$(jq -r '.superblocks[].state' stdout | xargs)" 'bad active'
            wipe v.img 248 1; exits 3 qnx6 dump v.img; grep -q 'second is bad' stdout
        "#);
    }
}
