//! `qnx6 browse`: a local server, and a page with which to look through an image.
//!
//! `http` is the only module that knows the protocol, and `guard` decides who may ask. The others
//! each answer some of the requests in [`answer`]. The page's own files are in `assets`.

mod chooser;
mod content;
mod download;
mod guard;
mod history;
mod http;
mod listing;
mod overview;
mod search;
mod session;

use std::io::Write;
use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::json;

use self::guard::Guard;
use self::http::{Request, Response};
use self::session::Session;
use crate::console::{Console, Failure, Result};
use crate::select::Reading;

macro_rules! assets {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("../../assets/", $name)))),*] };
}

const ASSETS: [(&str, &str); 14] = assets![
    "index.html",
    "icon.svg",
    "theme.css",
    "browse.css",
    "api.js",
    "app.js",
    "chooser.js",
    "dom.js",
    "file.js",
    "lists.js",
    "overview.js",
    "preview.js",
    "rows.js",
    "search.js"
];

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The disk or volume. Without it, the page asks for one
    image: Option<PathBuf>,
    /// Only print the page's URL
    #[arg(long)]
    no_open: bool,
    /// The port on 127.0.0.1 [default: any free one]
    #[arg(long, value_name = "N")]
    port: Option<u16>,
    #[command(flatten)]
    reading: Reading,
}

impl Args {
    pub fn run(&self) -> u8 {
        let console = Console::new(self.image.as_deref().unwrap_or(Path::new("browse")));
        console.conclude(self.serve(&console))
    }

    fn serve(&self, console: &Console) -> Result {
        let failed = |error| Failure::Failed(format!("cannot serve the page: {error}"));
        let listener =
            TcpListener::bind((Ipv4Addr::LOCALHOST, self.port.unwrap_or(0))).map_err(failed)?;
        let guard = Guard::new(listener.local_addr().map_err(failed)?.port()).map_err(failed)?;
        let session = Arc::new(Session::default());
        if let Some(image) = &self.image {
            session.open(image.clone(), self.reading.clone());
        }
        writeln!(std::io::stdout(), "{}", guard.url())?;
        if !self.no_open && open::that_detached(guard.url()).is_err() {
            console.note("no browser could be started; open the URL in one");
        }
        console.note("serving until Ctrl-C, or until Quit on the page");
        http::serve(listener, guard, move |request| answer(&session, request)).map_err(failed)
    }
}

fn answer(session: &Arc<Session>, request: &Request) -> Result<Response> {
    let name = if request.route.is_empty() { "index.html" } else { &request.route };
    if let Some((name, text)) = ASSETS.iter().find(|(own, _)| *own == name) {
        return Ok(Response::asset(name, text));
    }
    let image = || session.image(request);
    match (request.is_post, name) {
        (true, "open") => chooser::open(session, request),
        (true, "quit") => Ok(Response::json(json!({})).and_quit()),
        (true, "enter") => content::enter(&*image()?, request),
        (false, "state") => Ok(Response::json(session.state())),
        (false, "folder") => chooser::list(request),
        (false, "disk") => Ok(overview::disk(&*image()?)),
        (false, "health") => overview::health(&*image()?, request),
        (false, "list") => listing::page(&*image()?, request),
        (false, "deleted") => history::deleted(&*image()?, request),
        (false, "changes") => history::changes(&*image()?, request),
        (false, "details") => content::details(&*image()?, request),
        (false, "bytes") => content::bytes(&*image()?, request),
        (false, "picture") => content::picture(&*image()?, request),
        (false, "hash") => content::hash(&*image()?, request),
        (false, "search") => search::start(image()?, request),
        (false, "download") => download::file(image()?, request),
        (false, "zip") => download::selection(image()?, request),
        (false, "report") => Ok(download::report(image()?)),
        _ => Ok(Response::refusal(404, "there is no such page")),
    }
}
