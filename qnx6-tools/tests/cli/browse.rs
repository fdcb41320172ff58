//! The server of `qnx6 browse`, over plain HTTP and through Chromium.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use serde_json::Value;

use crate::harness::{Scratch, fixture, has};
use crate::helpers::files::quoted;
use crate::helpers::running::{Running, wait_until};
use crate::support::{commit, formatted, have, hostile, options, repository};

const HOSTILE_NAME: &str = "\"'><img src=x onerror=alert(1)>\r\nSet-Cookie: a=b";
const SCRIPT: &str = "<svg xmlns='http://www.w3.org/2000/svg'><script>alert(1)</script></svg>";

struct Server {
    running: Running,
    url: String,
}

struct Answer {
    status: u16,
    head: String,
    body: Vec<u8>,
}

impl Server {
    fn start(scratch: &Scratch, arguments: &str) -> Self {
        let mut running = scratch.start(&format!("browse --no-open {arguments}"));
        let mut url = String::new();
        BufReader::new(running.child.stdout.as_mut().unwrap()).read_line(&mut url).unwrap();
        let mut messages = running.child.stderr.take().unwrap();
        std::thread::spawn(move || std::io::copy(&mut messages, &mut std::io::sink()));
        let server = Self { running, url: url.trim_end().into() };
        let is_ready = || server.json("state")["stage"] != "opening";
        wait_until("the image is open", Duration::from_secs(120), is_ready);
        server
    }

    fn host_and_token(&self) -> (&str, &str) {
        self.url.strip_prefix("http://").unwrap().split_once('/').unwrap()
    }

    fn send(&self, line: &str, headers: &str) -> Answer {
        let mut stream = TcpStream::connect(self.host_and_token().0).unwrap();
        write!(stream, "{line} HTTP/1.0\r\n{headers}\r\n\r\n").unwrap();
        let mut bytes = Vec::new();
        stream.read_to_end(&mut bytes).unwrap();
        let end = bytes.windows(4).position(|own| own == b"\r\n\r\n").unwrap();
        let head = String::from_utf8(bytes[..end].into()).unwrap();
        Answer { status: head[9..12].parse().unwrap(), head, body: bytes[end + 4..].into() }
    }

    fn ask(&self, method: &str, route: &str) -> Answer {
        let (host, token) = self.host_and_token();
        let route = route.replacen('?', "?image=1&volume=0&", 1);
        self.send(&format!("{method} /{token}{route}"), &format!("Host: {host}"))
    }

    fn json(&self, route: &str) -> Value {
        serde_json::from_slice(&self.ask("GET", route).body).unwrap()
    }
}

fn with_disk() -> Scratch {
    let device = formatted(&options(1024).inodes(1100), 2 << 20);
    commit(&device, |change| {
        ["/data", "/many", "/web"].into_iter().try_for_each(|path| change.create_dir(path))?;
        (0..1000).try_for_each(|number| change.create_file(format!("/many/file{number:03}")))?;
        let wide = "Grüße aus Köln".encode_utf16().flat_map(u16::to_le_bytes);
        change.write("/data/wide.txt", wide.collect::<Vec<u8>>())?;
        change.write("/data/contacts.db", "SQLite format 3\0")?;
        change.write("/data/contacts.db-wal", "newest")?;
        change.write("/data/inner.img", fixture("demo.img"))?;
        change.write("/data/map.png", include_bytes!("../../../docs/browse.png"))?;
        for name in ["page.html", "drawing.svg", HOSTILE_NAME] {
            change.write(format!("/web/{name}"), SCRIPT)?;
        }
        change.write("/trip.log", "Ingolstadt to Munich")
    })
    .unwrap();
    commit(&device, |change| change.remove_file("/trip.log")).unwrap();
    let scratch = Scratch::new();
    scratch.write("disk.img", &device.to_vec()).write("notes.txt", "no image");

    let device = formatted(&options(1024), 1 << 20);
    commit(&device, |change| change.write("/log", "a line of the log\n".repeat(6000))).unwrap();
    let image = device.to_vec();
    let last_line = image.windows(6).rposition(|own| own == b"a line").unwrap();
    scratch.write("cut.img", &image[..last_line - 2000]);
    scratch
}

#[test]
fn only_a_request_with_the_token_from_our_own_page_is_answered() {
    let scratch = Scratch::with_demo();
    let mut server = Server::start(&scratch, "v.img");
    let (host, token) = server.host_and_token();
    assert!(host.starts_with("127.0.0.1:"));
    let (ours, port) = (format!("Host: {host}"), host.rsplit(':').next().unwrap());
    let page = server.send(&format!("GET /{token}"), &format!("{ours}\r\nOrigin: http://{host}"));
    assert!(
        page.status == 200 && page.head.contains("content-security-policy: default-src 'none'")
    );
    for (line, headers) in [
        ("GET /".into(), ours.clone()),
        ("GET /app.js".into(), ours.clone()),
        (format!("GET /{}/state", "0".repeat(32)), ours.clone()),
        (format!("GET /{token}state"), format!("Host: other.example:{port}")),
        (format!("GET /{token}state"), "Accept: */*".into()),
        (format!("POST /{token}quit"), format!("{ours}\r\nOrigin: null")),
    ] {
        assert_eq!(server.send(&line, &headers).status, 403, "{line} {headers}");
    }
    assert_eq!(server.ask("GET", "quit").status, 404);
    assert_eq!(server.ask("POST", "quit").status, 200);
    assert!(server.running.wait().success() && scratch.read("v.img") == fixture("demo.img"));
}

#[test]
fn nothing_from_an_image_is_served_as_a_page_or_reaches_a_header() {
    let scratch = with_disk();
    let server = Server::start(&scratch, "disk.img");
    let rows = server.json("list?path=/web")["rows"].take();
    assert_eq!(rows.as_array().unwrap().len(), 3);
    for row in rows.as_array().unwrap() {
        let path = row["path"].as_str().unwrap().replace('%', "%25");
        let download = server.ask("GET", &format!("download?path={path}"));
        assert_eq!(download.body, SCRIPT.as_bytes());
        assert!(
            download.head.contains("application/octet-stream")
                && download.head.contains("attachment")
        );
        assert!(!download.head.contains(['<', '"']) && !download.head.contains("\nSet-Cookie"));
        assert_eq!(server.ask("GET", &format!("picture?path={path}")).status, 422);
    }
}

#[test]
fn a_damaged_file_is_never_given_as_whole() {
    let scratch = with_disk();
    let server = Server::start(&scratch, "cut.img");
    assert_eq!(server.json("list?")["rows"][1]["is_damaged"], true);
    assert!(server.json("details?path=/log")["lost"].is_string());
    assert!(server.json("hash?path=/log")["lost"].is_string());
    assert!(server.ask("GET", "download?path=/log").head.contains("''DAMAGED-log"));
    assert!(server.ask("GET", "bytes?path=/log&at=107000&size=99").head.contains("lost: [[0,99]]"));
    scratch.write("all.zip", &server.ask("GET", "zip?path=/").body);
    if has("unzip") {
        assert!(scratch.witness("unzip -p all.zip DAMAGED.txt").contains("/log"));
        assert!(scratch.witness("unzip -p all.zip manifest.json").contains("\"damaged\":true"));
    }
}

#[test]
fn a_page_of_an_earlier_image_gets_nothing_of_a_later_one() {
    let scratch = with_disk();
    let server = Server::start(&scratch, "disk.img");
    assert_eq!(server.ask("POST", "open?typed=cut.img").status, 200);
    assert!(server.json("list?")["error"].as_str().unwrap().contains("another image"));
}

#[test]
fn every_request_on_a_hostile_image_is_answered() {
    for (name, _, image) in hostile::images() {
        let scratch = Scratch::new();
        scratch.write("h.img", &image);
        let server = Server::start(&scratch, "h.img");
        for route in ["disk?", "health?", "list?", "deleted?", "changes?", "details?path=/big"] {
            assert!(server.json(route).is_object(), "{name}: {route}");
        }
    }
}

#[test]
fn a_person_does_the_whole_job_in_chromium() {
    let puppeteer = repository().join(".ci/node_modules/puppeteer-core");
    if !has("chromium node") || !have(puppeteer.exists(), "`npm ci --prefix .ci`") {
        return;
    }
    let scratch = with_disk();
    let mut server = Server::start(&scratch, "");
    let script = quoted(&repository().join("qnx6-tools/tests/page/journey.mjs"));
    scratch.witness(&format!("node {script} {}", server.url));
    assert!(server.running.wait().success());
}
