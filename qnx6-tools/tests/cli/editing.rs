//! `mkfs` and the commands that change files.

use crate::script;

#[test]
fn mkfs_fills_from_a_folder_or_a_tar() {
    script(
        "",
        r#"
        tree; tar -C tree -czf t.tgz .; tar -C tree --format=pax --owner=7 --group=3000000 -cf t.tar .
        for source in tree t.tgz t.tar; do
          qnx6 mkfs -q -F -b 1k -e big -d $source v.img; qnx6 fsck v.img
          rm -rf out; qnx6 extract v.img out; same tree out
        done
        qnx6 ls -l v.img big | grep -q ' 7 3000000 '
        head -c 10240 t.tar >cut.tar; exits 1 qnx6 mkfs -d cut.tar new.img
        cat t.tar t.tar >two.tar; exits 1 qnx6 mkfs -d two.tar new.img
        exits 1 qnx6 mkfs --size 1M -d tree new.img; said 'no space'; [ ! -e new.img ]
    "#,
    );
}

#[test]
fn mkfs_is_reproducible_sparse_and_careful() {
    script(
        "mke2fs sfdisk",
        r#"
        tree; export SOURCE_DATE_EPOCH=1000 uuid=00010203-0405-0607-0809-0a0b0c0d0e0f
        qnx6 mkfs -u $uuid -d tree a.img; touch -a -d 2001-01-01 tree/hard; qnx6 mkfs -u $uuid -d tree b.img; cmp a.img b.img
        qnx6 mkfs --size 1G -T media -r 7 -g 2 -i 100 -L name -o -lfncksum big.img; [ $(stat -c %b big.img) -lt 2000 ]
        is "$(qnx6 dump big.img | grep -cE '^(flags +0x4 |reserved +7%|groups +2 |inodes +112 |block size +2048 )')" 5
        truncate -s 4M ext.img mbr.img; mke2fs -q ext.img; echo , | sfdisk -q mbr.img
        for image in a.img ext.img mbr.img; do
          cp $image before; exits 1 qnx6 mkfs $image; said --force; cmp $image before
          exits 1 qnx6 mkfs --force -n 99999999 $image; cmp $image before
          qnx6 mkfs --force --mmi $image; is $(qnx6 ls $image) .boot
        done
    "#,
    );
}

#[test]
fn the_commands_do_what_their_namesakes_do() {
    script(
        "",
        r#"
        tree; qnx6 mkfs -q --size 16M v.img; echo new >new
        qnx6 put v.img tree/. /; qnx6 put v.img tree/dir /empty
        qnx6 ln v.img big /second; qnx6 chown v.img 5:6 big; qnx6 chmod v.img 4711 big; qnx6 put v.img new big
        is "$(qnx6 ls -l v.img second | awk '{print $1, $2, $3, $4, $5}')" '-rws--x--x 2 5 6 4'
        qnx6 mkdir -p v.img a/b; qnx6 mv v.img empty/dir a/b; qnx6 ln -s v.img a/b/dir/small s; is $(qnx6 cat v.img s) small
        cp v.img before
        exits 1 qnx6 rm v.img a; said -r
        exits 1 qnx6 rm -r v.img a .boot
        exits 1 qnx6 put v.img <(echo x) big
        head -c 15M /dev/zero >large; exits 1 qnx6 put v.img large tree /; said 'no space'
        cmp v.img before
        qnx6 rm -r v.img a; exits 1 qnx6 cat v.img s
        qnx6 rollback v.img; is $(qnx6 cat v.img s) small; qnx6 fsck v.img
    "#,
    );
}

#[test]
fn a_script_is_all_or_nothing_however_it_was_saved() {
    script(
        "iconv",
        r#"
        export SOURCE_DATE_EPOCH=1000; demo=$REPO/fixtures/demo.img; echo x >x
        printf '# note\nmkdir "/für dich"\n\nput x "/für dich"\nchmod 600 /etc/version # why\n' >plain
        cp $demo wanted; qnx6 batch wanted plain
        sed 's/$/\r/' plain >crlf; (printf '\xef\xbb\xbf'; cat crlf) >bom
        for code in UTF-16 UTF-16BE UTF-16LE; do iconv -t $code crlf >$code; done
        for saved in crlf bom UTF-16*; do cp $demo v.img; qnx6 batch v.img $saved; cmp v.img wanted; done
        cp $demo v.img; qnx6 batch --dry-run v.img plain
        for bad in 'rm /typo' 'frob' 'put x \etc\version' 'mkdir “a b”' $'mkdir \xe4' 'mv /only'; do
          (cat plain; echo "$bad") >broken; exits 1 qnx6 batch v.img broken; said 'line 6'
        done
        cmp v.img $demo
    "#,
    );
}

#[test]
fn an_edit_does_not_spread_damage() {
    let mut raw = crate::support::raw::Raw::sample();
    [raw.pointer("/small", 0), raw.spare_block(0)]
        .into_iter()
        .for_each(|block| raw.flip_bitmap(block));
    crate::Scratch::new()
        .write("v.img", &raw.bytes)
        .run("exits 1 qnx6 mkdir v.img new; said 'fsck -y'");
}

#[test]
fn what_would_not_do_as_meant_is_refused_or_said() {
    script(
        "",
        r#"
        cp $REPO/fixtures/demo.img v.img; mkdir a b; echo 1 >a/f; echo 2 >b/f; ln -s a/f link
        exits 1 qnx6 put v.img a/f b/f /etc; said 'would both become /etc/f'
        exits 1 qnx6 mv v.img /etc/version /nope/; said '/nope/: no such directory'
        for line in 'mkdir /a && mkdir /b' 'mkdir /a; mkdir /b' 'rm -f /logs/*'; do
          echo "$line" >script; exits 1 qnx6 batch v.img script; said 'in quotes'
        done
        cmp v.img $REPO/fixtures/demo.img
        echo "mkdir /R&B '/*' '&&'" >script; qnx6 batch v.img script; qnx6 ls v.img '/R&B'
        exits 0 qnx6 put v.img link /; said 'copied as a symbolic link'
        qnx6 put -H v.img link /etc; is $(qnx6 cat v.img /etc/link) 1
        exits 2 qnx6 mkfs new.img 10M; said --size
        printf '\xfd7zXZ\0' >t.xz; exits 1 qnx6 mkfs -d t.xz new.img; said 'xz -dk'; [ ! -e new.img ]
    "#,
    );
}

#[test]
fn preening_does_not_drop_a_commit_whose_superblock_was_wiped() {
    script(
        "shared",
        r#"
        cp $SHARED/nfi.img older.img; cp $SHARED/nfi.img newer.img; chmod u+w *.img
        wipe older.img 16 1; exits 1 qnx6 fsck -p older.img
        wipe newer.img 792 1; cp newer.img before
        exits 4 qnx6 fsck -p newer.img; grep superblock-newer stdout; cmp newer.img before
        exits 1 qnx6 fsck -y newer.img; qnx6 fsck newer.img
    "#,
    );
}
