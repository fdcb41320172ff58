//! Tests of the command, as scripts that a user could have typed.

mod disks;
mod editing;
mod forensics;
mod harness;
mod hostile;
mod install;
mod linux;
mod manual;
#[cfg(feature = "mount")]
mod mount;
mod reading;
#[path = "../../../qnx6-core/tests/support/mod.rs"]
mod support;

use std::path::Path;
use std::process::{Command, Stdio};

use harness::{BINARY, Scratch, has};

const PRELUDE: &str = r#"
set -Eeuo pipefail
umask 022
trap 'echo "failed: $BASH_COMMAND" >&2' ERR
# Leaves no mount and no loop device behind.
cleanup() {
  grep -o " $PWD/[^ ]*" /proc/mounts | xargs -r umount -l || true
  losetup -nO NAME,BACK-FILE 2>/dev/null | grep " $PWD/" | cut -d' ' -f1 | xargs -r losetup -d || true
  chmod -R u+rwX .
}
trap cleanup EXIT
# exits STATUS COMMAND: its output goes to `stdout` and `stderr`.
exits() {
  local wanted=$1 status=0
  shift
  "$@" >stdout 2>stderr || status=$?
  [ $status = "$wanted" ] || { echo "$*: status $status, not $wanted" >&2; cat stderr >&2; return 1; }
}
said() { grep -qF -- "$1" stderr || { echo "not said: $1" >&2; cat stderr >&2; return 1; }; }
is() { [ "$1" = "$2" ] || { echo "'$1' is not '$2'" >&2; return 1; }; }
wipe() { dd if=/dev/zero of="$1" bs=512 seek="$2" count="$3" conv=notrunc status=none; }
describe() { (cd "$1"; find . -mindepth 1 ! -path ./.boot -printf '%p %y %m %n %Ts %l\n' | sort; find . -type f -exec md5sum {} + | sort); }
same() { diff <(describe "$1") <(describe "$2"); }
tree() {
  mkdir -p tree/{dir/sub,empty}
  seq 300000 >tree/big
  echo small >tree/dir/small
  echo long >"tree/dir/a name that is too long for one entry, für März"
  ln tree/dir/small tree/hard
  ln -s dir/small tree/link
  mkfifo tree/fifo
  chmod 750 tree/dir/sub
  touch -d 2040-01-01 tree/big
}
"#;

impl Scratch {
    /// Runs a script that must succeed, and returns what it printed.
    #[track_caller]
    fn run(&self, script: &str) -> String {
        let path = format!(
            "{}:{}:/usr/sbin:/sbin",
            Path::new(BINARY).parent().unwrap().display(),
            std::env::var("PATH").unwrap()
        );
        let mut bash = Command::new("bash");
        bash.args(["-c", &format!("{PRELUDE}{script}")])
            .current_dir(self.root())
            .stdin(Stdio::null());
        bash.env("PATH", path)
            .env("REPO", support::repository())
            .env("LC_ALL", "C.UTF-8")
            .env_remove("SOURCE_DATE_EPOCH");
        let output =
            bash.env("SHARED", support::repository().join("../shared/images")).output().unwrap();
        let (stdout, stderr) =
            (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
        assert!(output.status.success(), "{stdout}{stderr}");
        stdout.into()
    }
}

#[track_caller]
fn script(needs: &str, script: &str) {
    if has(needs) {
        Scratch::new().run(script);
    }
}
