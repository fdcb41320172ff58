//! The report, as a file and in a real browser.

use crate::harness::{Scratch, has};
use crate::support::{commit, formatted, options};

impl Scratch {
    /// What `page.html` holds once its script has run.
    fn browse(&self, search: &str) -> String {
        let offline = "--disable-background-networking --disable-component-update '--host-resolver-rules=MAP * ~NOTFOUND'";
        let page = format!("'file://{}#find={search}'", self.path("page.html").display());
        let flags =
            format!("--headless --no-sandbox --disable-gpu --user-data-dir=profile {offline}");
        self.witness(&format!("chromium {flags} --dump-dom {page}"))
    }
}

#[test]
fn the_findings_need_no_script_and_are_the_same_on_every_run() {
    if !has("sfdisk") {
        return;
    }
    let scratch = Scratch::with_two_volumes();
    scratch.qnx6("report --force disk page.html");
    let page = scratch.text("page.html");
    let (shown, _script) = page.split_once("<div id=\"index\"").unwrap();
    let version = format!("qnx6 {}", env!("CARGO_PKG_VERSION"));
    for words in [
        "No damage seen",
        ">clean<",
        "/p5/logs/trip.log",
        ">possibly intact<",
        &version,
        "qnx6 report --force disk page.html",
    ] {
        assert!(shown.contains(words), "{words}");
    }
    scratch.qnx6("report --force disk page.html");
    assert!(scratch.text("page.html") == page);
    scratch.exits(1, "report disk page.html").said("--force");
    scratch.refuses(1, "disk", "report --force disk disk");
}

#[test]
fn a_bad_volume_is_on_the_page_with_the_others() {
    if has("sfdisk") {
        let scratch = Scratch::with_two_volumes();
        scratch.spoil_p1();
        scratch.exits(3, "report disk page.html");
        let page = scratch.text("page.html");
        for words in ["<b>Damaged", "p1: no superblock is usable", "/p5/logs/trip.log"] {
            assert!(page.contains(words), "{words}");
        }
    }
}

#[test]
fn markup_in_names_stays_text() {
    if !has("chromium") {
        return;
    }
    let markup = "\"'><img src=x onerror=document.title=1><!--";
    let device = formatted(&options(1024).label("<img src=x>"), 256 << 10);
    commit(&device, |change| change.write(format!("/gone {markup}"), "text")).unwrap();
    commit(&device, |change| {
        change.remove_file(format!("/gone {markup}"))?;
        change.write(format!("/live\t\n{markup}"), "")?;
        change.symlink("</div></script><img src=x>", "/link")
    })
    .unwrap();
    let scratch = Scratch::new();
    scratch.write("v.img", &device.to_vec()).qnx6("report v.img page.html");
    let page = scratch.browse("img");
    assert!(!page.contains("<img") && page.contains("<title>v.img"), "{page}");
    assert!(page.contains("<span class=\"name\">/live\\x09\\x0a\"'&gt;&lt;img src=x"), "{page}");
    assert!(page.contains("-&gt; &lt;/div&gt;&lt;/script&gt;"));
}

#[test]
fn a_large_tree_is_searched_without_being_drawn() {
    if !has("chromium") {
        return;
    }
    let device = formatted(&options(1024).inodes(200_100), 72 << 20);
    commit(&device, |change| {
        (0..200_000).try_for_each(|number| change.create_file(format!("/file{number}")))
    })
    .unwrap();
    let scratch = Scratch::new();
    scratch.write("v.img", &device.to_vec()).qnx6("report v.img page.html");
    let page = scratch.browse("file199999+added");
    assert!(page.contains(">1 found<") && page.contains("<span class=\"name\">/file199999</span>"));
    assert!(page.matches("<li").count() < 600 && page.matches("<tr").count() < 1100);
}
