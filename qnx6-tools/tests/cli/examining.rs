//! `grep`, `locate`, volumes without a superblock, and exhibits.

use serde_json::{Value, json};

use crate::harness::{Scratch, has};
use crate::helpers::files::{quoted, reference, sha256};

const NUMBER: &str = "5550123";

/// The values of some fields in each entry.
fn columns(result: &Value, keys: &[&str]) -> Value {
    let row = |entry: &Value| Value::from_iter(keys.iter().map(|key| entry[key].clone()));
    result["entries"].as_array().unwrap().iter().map(row).collect()
}

fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(order).collect()
}

/// A volume with the number in a live file in three encodings, and in a deleted one.
fn with_number() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("tree/plain", &format!("call {NUMBER} now"));
    scratch.write("tree/little", &utf16(&format!("é {NUMBER}!"), u16::to_le_bytes));
    scratch.write("tree/big", &utf16(&format!("é {NUMBER}!"), u16::to_be_bytes));
    scratch.write("tree/gone", &format!("old {NUMBER}"));
    scratch.qnx6("mkfs -q -b 1k --size 1M -d tree v.img");
    scratch.qnx6("rm v.img /gone");
    scratch
}

#[test]
fn grep_finds_every_encoding_and_its_offsets_are_true() {
    let scratch = with_number();
    let found = scratch.exits(0, &format!("grep --json v.img {NUMBER}")).json();
    let rows = columns(&found, &["path", "state", "file_offset", "size"]);
    let mut rows = rows.as_array().unwrap().clone();
    rows.sort_by_key(Value::to_string);
    let expected = json!([
        ["/big", "live", 4, 14],
        ["/gone", "previous", 4, 7],
        ["/little", "live", 4, 14],
        ["/plain", "live", 5, 7]
    ]);
    assert_eq!(Value::from(rows), expected);

    let (image, keys) = (scratch.read("v.img"), ["image_offset", "state", "path", "file_offset"]);
    let mut offsets = String::new();
    for entry in found["entries"].as_array().unwrap() {
        let [offset, size] =
            ["image_offset", "size"].map(|key| entry[key].as_u64().unwrap() as usize);
        let digits = image[offset..][..size].iter().copied().filter(|&byte| byte != 0);
        assert_eq!(digits.collect::<Vec<u8>>(), NUMBER.as_bytes());
        offsets += &format!(" {offset}");
    }
    let located = scratch.exits(0, &format!("locate --json v.img {offsets}")).json();
    assert_eq!(columns(&located, &keys), columns(&found, &keys));
}

#[test]
fn grep_has_the_exit_statuses_of_grep() {
    let scratch = with_number();
    scratch.exits(0, "grep -i v.img 'CALL \\d+'").printed("/plain +0");
    scratch.exits(1, "grep -F v.img 'call \\d+'");
    scratch.exits(2, "grep v.img '('");
    scratch.exits(2, "grep missing.img a");
    scratch.write("map", "0 +\n0 0x80000 +\n0x80000 0x200 -\n0x80200 0x7fe00 +\n");
    scratch.exits(3, "grep --bad-map map v.img absent").said("bytes 524288-524799 are unreadable");
    scratch.write("raw", &format!("no volume, but {NUMBER}"));
    scratch.exits(0, &format!("grep raw {NUMBER}")).printed("15  outside");
}

#[test]
fn a_file_of_patterns_may_come_from_any_editor() {
    let scratch = with_number();
    for bytes in
        [b"\xef\xbb\xbfnow \r\n\r\nabsent\r\n".to_vec(), utf16("\u{feff}now\r\n", u16::to_le_bytes)]
    {
        scratch.write("patterns", &bytes);
        assert_eq!(scratch.qnx6("grep -F -f patterns v.img").lines().count(), 1);
    }
    scratch.write("patterns", b"M\xfcller\n");
    scratch.exits(2, "grep -f patterns v.img").said("neither UTF-8 nor UTF-16");
}

#[test]
fn locate_reads_offsets_from_standard_input_and_refuses_bad_ones() {
    let scratch = Scratch::with_demo();
    let mut locate = scratch.command("qnx6", "locate v.img -");
    let output = locate.write_stdin("29696:text\r\n\n0x2000 more\n").output().unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    assert_eq!(text, "       29696  live      /etc/version +0\n        8192  metadata  -\n");
    scratch.exits(1, "locate v.img 1G").said("offset 1073741824 is not among");
    scratch.exits(2, "locate v.img twelve");
}

#[test]
fn the_phone_number_is_placed_wherever_another_writer_left_it() {
    if !has("shared") {
        return;
    }
    let image = quoted(&reference("../cases/phone-number.img"));
    let found = Scratch::new().exits(0, &format!("grep --json -F {image} +4915100000000")).json();
    let expected = json!([
        [32784, "deleted"],
        [33795, "free"],
        [35835, "live"],
        [36964, "slack"],
        [37888, "live"]
    ]);
    assert_eq!(columns(&found, &["image_offset", "state"]), expected);
}

#[test]
fn a_volume_without_superblocks_is_read_with_status_3_and_never_written() {
    for options in ["-b 512", "-b 1k -e big", "-b 4k", "-b 1k --mmi"] {
        let scratch = Scratch::new();
        scratch.write("tree/dir/a name that is long enough for the long name table", "one");
        for number in 0..if options.contains("mmi") { 0 } else { 300 } {
            scratch.write(
                format!("tree/navigation_track_recording_{number:04}.gpx"),
                &number.to_string(),
            );
        }
        scratch.write("tree/large", &crate::support::pattern(1, 100_000));
        scratch.qnx6(&format!("mkfs -q {options} --size 4M -i 400 -d tree v.img"));
        scratch.write("tree/newest", "two");
        scratch.qnx6("put v.img tree/newest /");
        let mut image = scratch.read("v.img");
        let is_superblock = |sector: &&mut [u8]| {
            [0x6819_1122u32.to_le_bytes(), 0x6819_1122u32.to_be_bytes()]
                .iter()
                .any(|magic| sector.starts_with(magic))
        };
        image.chunks_mut(512).filter(is_superblock).for_each(|sector| sector.fill(0));
        scratch.write("v.img", &image);
        scratch.exits(3, "extract v.img out").said("inferred");
        scratch.assert_same_contents("tree", "out");
        for command in ["rm v.img /large", "trim v.img", "rollback v.img", "resize v.img"] {
            scratch.refuses(1, "v.img", command);
        }
        let status = scratch.command("qnx6", "fsck -y v.img").output().unwrap().status;
        assert!(status.code() >= Some(4) && scratch.read("v.img") == image, "{options}");
    }
}

#[test]
fn a_large_file_comes_back_from_its_pointer_blocks_after_a_quick_format() {
    let scratch = Scratch::new();
    let mut picture = b"\xff\xd8\xff\xe0".to_vec();
    picture.extend(crate::support::pattern(7, 60_000));
    picture.extend(b"\xff\xd9");
    scratch.write("tree/a", &vec![1; 1 << 20]).write("tree/photo", &picture);
    scratch.qnx6("mkfs -q -b 1k --size 4M -i 128 -d tree v.img");
    let device = qnx6_core::disk::open_writable(scratch.path("v.img")).unwrap();
    crate::support::options(1024).inodes(128).format(device).unwrap();
    let found = scratch.exits(0, "recover --json --checksums sums v.img out").json();
    let entries = found["entries"].as_array().unwrap();
    let item = entries.iter().find(|item| item["sha256"] == sha256(&picture)).unwrap();
    assert_eq!((&item["source"], &item["inode"]), (&json!("pointer-block"), &Value::Null));
    assert_eq!(item["name_confirmed"], false);
    let path = item["output_path"].as_str().unwrap();
    assert!(path.ends_with(".jpg") && scratch.read(format!("out/{path}")) == picture);
    assert!(scratch.text("sums").contains(&format!("{}  {path}\n", sha256(&picture))));
    assert_eq!(found["tool"]["version"], env!("CARGO_PKG_VERSION"));
}

#[test]
fn a_file_that_a_rename_replaced_is_deleted_at_the_time_of_that_commit() {
    let scratch = Scratch::with_demo();
    scratch.qnx6_at(1_800_000_000, "mv v.img /etc/settings.ini /etc/version");
    let found = scratch.exits(0, "recover --list --json v.img").json();
    let rows = columns(&found, &["path", "state", "deleted_time"]);
    assert!(
        rows.as_array().unwrap().contains(&json!(["/etc/version", "deleted", 1_800_000_000])),
        "{rows}"
    );
    scratch.exits(0, "timeline v.img").printed("/etc/version (deleted)");
}

#[test]
fn recover_writes_archives_and_says_what_it_did_not_search() {
    let scratch = Scratch::with_demo();
    scratch.qnx6("mkfs -q --size 1M empty.img");
    scratch.exits(0, "recover --list empty.img").said("Not searched");
    if has("tar unzip") {
        scratch.qnx6("recover --tar v.img out.tar");
        scratch.qnx6("recover --zip v.img out.zip");
        for unpack in ["tar -xOf out.tar", "unzip -p out.zip"] {
            assert!(
                scratch.witness(&format!("{unpack} previous/logs/trip.log")).contains("Ingolstadt")
            );
        }
    }
}

#[test]
fn every_table_is_csv_in_which_no_name_is_a_formula() {
    if !has("python3") {
        return;
    }
    let scratch = with_number();
    scratch.write("formula", "=1+1");
    scratch.qnx6("put v.img formula '/=A1,\"x\";+B2'");
    let reader = "python3 -c \"import csv,io,json,sys; \
        print(json.dumps(list(csv.reader(io.TextIOWrapper(sys.stdin.buffer, 'utf-8-sig', newline='')))))\"";
    for command in [
        "ls -R v.img",
        "timeline v.img",
        "diff v.img",
        "grep -F v.img =1+1",
        "recover --list v.img",
    ] {
        let table = scratch.exits(0, &format!("{command} --csv")).bytes().to_vec();
        assert!(table.starts_with(b"\xef\xbb\xbf"));
        let rows: Vec<Vec<String>> =
            serde_json::from_str(&scratch.witness_fed(reader, table)).unwrap();
        assert!(
            rows.len() > 1 && rows.iter().all(|row| row.len() == rows[0].len()),
            "{command}: {rows:?}"
        );
        let mut parts = rows.iter().flatten().flat_map(|cell| cell.split(';'));
        assert!(!parts.any(|part| part.starts_with(['=', '+', '-', '@'])), "{command}: {rows:?}");
    }
}

#[test]
fn extract_takes_patterns_and_prefers_a_file_of_that_very_name() {
    let scratch = Scratch::new();
    for name in ["a.db", "b.txt", "deep/c.db", "[a].db"] {
        scratch.write(format!("tree/{name}"), name);
    }
    scratch.qnx6("mkfs -q -d tree v.img");
    for (index, (pattern, names)) in
        [("*.db", &["[a].db", "a.db"][..]), ("/**/c.*", &["deep"]), ("[a].db", &["[a].db"])]
            .into_iter()
            .enumerate()
    {
        scratch.qnx6(&format!("extract v.img out{index} '{pattern}'"));
        assert_eq!(scratch.names(&format!("out{index}")), names);
    }
    scratch.exits(1, "extract v.img none '*.jpg'").said("nothing matches");
    assert!(!scratch.exists("none"));
}

#[test]
fn diff_shows_moves_old_modes_and_bytes_outside_the_files() {
    let scratch = Scratch::with_demo();
    scratch.write("new.img", &scratch.read("v.img"));
    scratch.qnx6("mv new.img /etc/version /elsewhere");
    scratch.qnx6("chmod new.img 600 /etc/settings.ini");
    scratch.patch("new.img", 100, b"\x01\x02\x03");
    let printed =
        scratch.exits(0, "diff v.img new.img").printed("moved     /etc/version -> /elsewhere");
    printed
        .printed("(mode 0644 -> 0600)")
        .printed("outside   boot area  (3 bytes differ, from offset 100)");
}

#[test]
fn manifest_and_report_name_the_case_and_link_only_to_passive_files() {
    if !has("ewfacquire") {
        return;
    }
    let scratch = Scratch::new();
    scratch.write("tree/a b.txt", "text").write("tree/web/page.html", "<script></script>");
    scratch.qnx6("mkfs -q -d tree v.img");
    scratch.witness("ewfacquire -q -u -C 24/7 -e '<Examiner>' -t case v.img");
    let image = scratch.exits(0, "extract --json case.E01 files").json()["image"].take();
    assert_eq!(
        (&image["case"]["case_number"], &image["case"]["examiner"]),
        (&json!("24/7"), &json!("<Examiner>"))
    );
    assert_eq!(image["stored_hashes"]["md5"], scratch.witness("md5sum v.img")[..32]);
    scratch.qnx6("report --link files case.E01 page.html");
    let page = scratch.text("page.html");
    assert!(page.contains("24/7") && !page.contains("<Examiner>"));
    assert!(page.contains("\t./files/a%20b.txt\n") && page.contains("\t./files/web/\n"));
}

#[test]
fn an_unnamed_file_is_found_with_an_extension_and_without() {
    let scratch = Scratch::new();
    scratch.write("tree/d/note", "some text").write("other", "x");
    scratch.qnx6("mkfs -q -d tree v.img");
    for edit in ["rm -r v.img /d", "chmod v.img 700 /", "chmod v.img 755 /"] {
        scratch.qnx6(edit);
    }
    let found = scratch.exits(0, "recover --json v.img out").json();
    let entries = found["entries"].as_array().unwrap();
    let path = entries.iter().find_map(|item| item["output_path"].as_str()).unwrap();
    assert_eq!(scratch.text(&format!("out/{path}")), "some text");
    assert_eq!(scratch.text(&format!("out/{}", path.strip_suffix(".txt").unwrap())), "some text");
}
