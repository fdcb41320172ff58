//! Every command, and the mount, on images that were made to hurt.

use crate::support::hostile;
use crate::{Scratch, has};

const COMMANDS: &str = r#"
# Any status that the contract has will do, but not a crash, and no escape may reach the terminal.
ends() {
  local status=0
  qnx6 "$@" >stdout 2>stderr || status=$?
  [ $status -le 8 ] && { [ $status = 0 ] || [ -s stderr ] || [ -s stdout ]; } || { echo "$*: $status"; cat stderr; return 1; }
  ! LC_ALL=C grep -aP '[\x00-\x08\x0b-\x1f]|\xc2[\x80-\x9f]' stdout stderr
}
mkdir -p jail/untarred; cd jail
ends extract ../h.img out; [ -s stderr ] || [ $damaged = false ]
[ $fatal = true ] || is $(wc -c <out/small) 700
[ $name != cloned-file ] || is $(stat -c %h out/small) 60001
[ $(du -sm out 2>/dev/null | cut -f1 || true)0 -lt 1000 ]
(qnx6 extract --tar ../h.img - | tar -C untarred -x) 2>/dev/null || true
[ ! -e escaped ]; [ ! -e ../escaped ]; cd ..
for command in 'scan --deep' 'ls -lR' 'ls -R --json' dump 'dump --map' 'dump --block 30' diff timeline 'recover --list' fsck; do
  ends $command h.img
done
ends cat h.img /a /dir/inner/x; ends unallocated --slack h.img free
cp h.img copy.img; ends rm -r copy.img /dir; ends fsck -y copy.img
"#;

const MOUNT: &str = r#"
if qnx6 mount h.img mnt 2>/dev/null || [ $? = 3 ]; then
  [ $fatal = true ] || is $(wc -c <mnt/small) 700
  timeout 100 find mnt -maxdepth $([[ $name = cloned-* ]] && echo 1 || echo 100) -ls >/dev/null 2>&1 || [ $? = 1 ]
  [[ $name != file-bomb ]] || exits 1 cat mnt/dir/inner
  umount mnt
else
  [ $fatal = true ]
fi
"#;

#[test]
fn every_command_ends_and_a_mount_survives() {
    let mount = if cfg!(feature = "mount") && has("fuse") { MOUNT } else { "" };
    for (name, is_damaged, image) in hostile::images() {
        println!("{name}");
        let settings =
            format!("name={name} damaged={is_damaged} fatal={}", name.starts_with("fatal"));
        Scratch::new().write("h.img", &image).run(&format!("{settings}{COMMANDS}{mount}"));
    }
}
