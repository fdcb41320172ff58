//! `batch`: a script is all or nothing, however it was saved.

use crate::harness::{Scratch, fixture};

const SCRIPT: &str =
    "# note\nmkdir \"/für dich\"\n\nput x \"/für dich\"\nchmod 600 /etc/version # why\n";
const BYTE_ORDER_MARK: &str = "\u{feff}";

fn with_script(script: &[u8]) -> Scratch {
    let scratch = Scratch::with_demo();
    scratch.write("x", "x\n").write("script", script);
    scratch
}

/// These bytes must make the very image that [`SCRIPT`] makes.
#[track_caller]
fn assert_reads_as_the_plain_script(saved: &[u8]) {
    let scratch = with_script(saved);
    scratch.write("plain", SCRIPT).write("wanted.img", &fixture("demo.img"));
    scratch.qnx6_at(1000, "batch wanted.img plain");
    scratch.qnx6_at(1000, "batch v.img script");
    scratch.assert_same_bytes("v.img", "wanted.img");
}

fn with_crlf() -> String {
    SCRIPT.replace('\n', "\r\n")
}

fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

#[test]
fn windows_line_ends_are_read() {
    assert_reads_as_the_plain_script(with_crlf().as_bytes());
}

#[test]
fn utf8_with_a_byte_order_mark_is_read() {
    assert_reads_as_the_plain_script(format!("{BYTE_ORDER_MARK}{}", with_crlf()).as_bytes());
}

#[test]
fn utf16_with_a_byte_order_mark_is_read() {
    let marked = format!("{BYTE_ORDER_MARK}{}", with_crlf());
    assert_reads_as_the_plain_script(&utf16(&marked, u16::to_le_bytes));
}

#[test]
fn little_endian_utf16_without_a_mark_is_read() {
    assert_reads_as_the_plain_script(&utf16(&with_crlf(), u16::to_le_bytes));
}

#[test]
fn big_endian_utf16_without_a_mark_is_read() {
    assert_reads_as_the_plain_script(&utf16(&with_crlf(), u16::to_be_bytes));
}

#[test]
fn a_dry_run_changes_nothing() {
    with_script(SCRIPT.as_bytes()).refuses(0, "v.img", "batch --dry-run v.img script");
}

#[test]
fn a_bad_line_is_named_and_no_line_takes_effect() {
    for line in [
        b"rm /typo".as_slice(),
        b"frob",
        br"put x \etc\version",
        "mkdir “a b”".as_bytes(),
        b"mkdir \xe4",
        b"mv /only",
    ] {
        println!("line: {}", line.escape_ascii());
        let scratch = with_script(&[SCRIPT.as_bytes(), line, b"\n"].concat());
        scratch.refuses(1, "v.img", "batch v.img script").said("line 6");
    }
}

#[test]
fn shell_operators_and_patterns_are_refused() {
    for line in ["mkdir /a && mkdir /b\n", "mkdir /a; mkdir /b\n", "rm -f /logs/*\n"] {
        println!("line: {line}");
        with_script(line.as_bytes()).refuses(1, "v.img", "batch v.img script").said("in quotes");
    }
}

#[test]
fn shell_characters_are_names_in_quotes_or_inside_a_word() {
    let scratch = with_script(b"mkdir /R&B '/*' '&&'\n");
    scratch.qnx6("batch v.img script");
    scratch.qnx6("ls v.img /R&B");
}

#[test]
fn a_line_that_would_do_something_else_is_refused_with_its_cause() {
    for (line, cause) in [
        (r"put x '\etc\x'", "written with /"),
        (r#"put x "etc\x""#, "written with /"),
        (r"mkdir a\\b", "written with /"),
        ("mkdir -p C:/logs", "no drives"),
        ("rm -f /log?", "not expanded"),
        ("rm -f /log[12]", "not expanded"),
        ("mkdir /{a,b}", "not expanded"),
        ("mkdir -p ~/a", "not expanded"),
        ("mkdir /$USER", "variables"),
        ("mkdir \"/${USER}\"", "variables"),
        ("mkdir /`date`", "variables"),
        ("mkdir /%USERNAME%", "variables"),
        ("mkdir /a&&mkdir /b", "operators"),
        ("mkdir /a&mkdir /b", "operators"),
        ("mkdir /a;mkdir /b", "operators"),
        ("mkdir /a||true", "operators"),
        ("mkdir /a 2>log", "operators"),
        ("mkdir /a mkdir /b", "two commands"),
        ("mkdir /a, /b", "commas"),
        ("mkdir –p /new", "a dash"),
        ("mkdir '/a' “/b”", "curly quote"),
        ("mkdir /a\u{3000}/b", "U+3000"),
        ("mkdir -p /a // why", "comment"),
        ("mkdir v.img /a", "the image"),
        ("put x ''", "empty"),
        ("rm -f !(log1)", "not expanded"),
        ("rm -f \"/logs/*\"", "single quotes"),
        ("mkdir ./v.img /a", "the image"),
        ("mkdir - p /new", "stands alone"),
        ("put x c:x", "no drives"),
        ("mkdir /%1", "variables"),
    ] {
        println!("line: {line}");
        let refused = with_script(line.as_bytes()).refuses(1, "v.img", "batch v.img script");
        refused.said("line 1: ").said(cause);
    }
}

#[test]
fn each_such_name_can_be_given_on_purpose() {
    let scratch = with_script(r"mkdir /n $'/n/a\\b' '/n/$x?' '/n/–p' /n/a\;b".as_bytes());
    scratch.qnx6("batch v.img script");
    assert_eq!(scratch.qnx6("ls v.img /n"), "$x?\na;b\na\\\\b\n–p\n");
}
