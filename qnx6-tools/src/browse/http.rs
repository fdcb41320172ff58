//! Serves HTTP with hyper. Each answer is made by ordinary blocking code, on a thread of its own.

use std::convert::Infallible;
use std::io::{self, BufWriter, Write};
use std::pin::Pin;
use std::str::FromStr;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use hyper::body::{Bytes, Frame, Incoming};
use hyper::server::conn::http1;
use hyper::{Method, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot};

use super::guard::{Guard, HEADERS};
use crate::console::{Failure, Result};
use crate::show;

/// With the queue's length, this bounds the memory of a download.
const CHUNK: usize = 256 << 10;
const QUEUED_CHUNKS: usize = 4;

pub struct Request {
    pub is_post: bool,
    /// The path after the token.
    pub route: String,
    query: Vec<(String, String)>,
}

impl Request {
    fn values(&self, key: &str) -> impl Iterator<Item = &str> {
        self.query.iter().filter(move |(own, _)| own == key).map(|(_, value)| value.as_str())
    }

    /// Empty if it is not given.
    pub fn text(&self, key: &str) -> &str {
        self.values(key).next().unwrap_or_default()
    }

    pub fn has(&self, key: &str) -> bool {
        !self.text(key).is_empty()
    }

    pub fn number<T: FromStr>(&self, key: &str) -> Result<T> {
        self.text(key).parse().map_err(|_| Failure::Usage(format!("\"{key}\" must be a number")))
    }

    /// Paths are bytes, so the page knows them only as [`show::url_path`] spells them.
    pub fn paths(&self) -> Vec<Vec<u8>> {
        self.values("path")
            .map(|path| percent_encoding::percent_decode_str(path).collect())
            .collect()
    }

    pub fn path(&self) -> Vec<u8> {
        self.paths().pop().unwrap_or_else(|| b"/".into())
    }
}

type Writer = Box<dyn FnOnce(&mut dyn Write) -> Result + Send>;

pub struct Response {
    status: u16,
    headers: Vec<(&'static str, String)>,
    body: Writer,
    ends_server: bool,
}

impl Response {
    /// If `body` fails, the connection is broken off, so that no client takes a part for the whole.
    pub fn stream(
        kind: &str,
        body: impl FnOnce(&mut dyn Write) -> Result + Send + 'static,
    ) -> Self {
        let headers = vec![("content-type", kind.into())];
        Self { status: 200, headers, body: Box::new(body), ends_server: false }
    }

    pub fn bytes(kind: &str, bytes: Vec<u8>) -> Self {
        let len = bytes.len();
        Self::stream(kind, move |out| Ok(out.write_all(&bytes)?)).header("content-length", len)
    }

    pub fn json(value: Value) -> Self {
        Self::bytes("application/json", value.to_string().into())
    }

    pub fn asset(name: &str, text: &str) -> Self {
        let kind = match name.rsplit('.').next() {
            Some("js") => "text/javascript",
            Some("css") => "text/css",
            Some("svg") => "image/svg+xml",
            _ => "text/html",
        };
        Self::bytes(&format!("{kind}; charset=utf-8"), text.into())
    }

    pub fn refusal(status: u16, message: &str) -> Self {
        Self { status, ..Self::json(json!({"error": message})) }
    }

    pub fn header(mut self, name: &'static str, value: impl ToString) -> Self {
        self.headers.push((name, value.to_string()));
        self
    }

    /// Has the browser save it. The name is encoded, so that none can end the header.
    pub fn saved_as(self, name: &str) -> Self {
        let name = show::url_path(name.replace(['/', '\\'], "_").as_bytes());
        self.header("content-disposition", format!("attachment; filename*=UTF-8''{name}"))
    }

    pub fn and_quit(self) -> Self {
        Self { ends_server: true, ..self }
    }
}

/// The chunks of a body, and then `None`. If the sender goes before that, the body has failed.
struct Body(mpsc::Receiver<Option<Bytes>>);

impl hyper::body::Body for Body {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        self.0.poll_recv(context).map(|message| match message {
            Some(chunk) => chunk.map(Frame::data).map(Ok),
            None => Some(Err(io::Error::other("the response failed"))),
        })
    }
}

/// Writing fails once the client has gone, which is how it cancels a search.
struct BodyWriter(mpsc::Sender<Option<Bytes>>);

impl Write for BodyWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let chunk = &bytes[..bytes.len().min(CHUNK)];
        let sent = self.0.blocking_send(Some(Bytes::copy_from_slice(chunk)));
        sent.map(|()| chunk.len()).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Server<Answer> {
    guard: Guard,
    answer: Answer,
    quit: mpsc::Sender<()>,
}

impl<Answer: Fn(&Request) -> Result<Response> + Send + Sync + 'static> Server<Answer> {
    fn response_to(&self, request: &hyper::http::request::Parts) -> Response {
        let Some(route) = self.guard.admit(request.uri.path(), &request.headers) else {
            return Response::refusal(403, "open the whole URL that qnx6 printed");
        };
        if request.method != Method::GET && request.method != Method::POST {
            return Response::refusal(405, "only GET and POST are served");
        }
        let query = form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes());
        let is_post = request.method == Method::POST;
        let request = Request { is_post, route: route.into(), query: query.into_owned().collect() };
        (self.answer)(&request).unwrap_or_else(|failure| match failure {
            Failure::Usage(message) => Response::refusal(400, &message),
            Failure::Failed(message) => Response::refusal(422, &message),
            Failure::Reported | Failure::ClosedPipe => {
                Response::refusal(500, "it could not be read")
            }
        })
    }

    async fn handle(self: Arc<Self>, request: hyper::Request<Incoming>) -> hyper::Response<Body> {
        let (request, _) = request.into_parts();
        let (head_sender, head) = oneshot::channel();
        let (chunks, body) = mpsc::channel(QUEUED_CHUNKS);
        tokio::task::spawn_blocking(move || {
            let Response { status, headers, body, ends_server } = self.response_to(&request);
            let _ = head_sender.send((status, headers));
            let mut out = BufWriter::with_capacity(CHUNK, BodyWriter(chunks.clone()));
            if body(&mut out).is_ok() && out.flush().is_ok() {
                let _ = chunks.blocking_send(None);
            }
            if ends_server {
                let _ = self.quit.blocking_send(());
            }
        });
        let (status, headers) = head.await.unwrap_or((500, Vec::new()));
        let mut response = hyper::Response::new(Body(body));
        *response.status_mut() =
            StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        for (name, value) in
            HEADERS.map(|(name, value)| (name, value.into())).into_iter().chain(headers)
        {
            if let Ok(value) = value.parse() {
                response.headers_mut().insert(name, value);
            }
        }
        response
    }

    async fn accept(self: Arc<Self>, listener: tokio::net::TcpListener) {
        loop {
            let Ok((stream, _)) = listener.accept().await else {
                // Most often there are too many open files, which passes.
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let _ = stream.set_nodelay(true);
            let server = self.clone();
            let service = hyper::service::service_fn(move |request| {
                let response = server.clone().handle(request);
                async { Ok::<_, Infallible>(response.await) }
            });
            tokio::spawn(
                http1::Builder::new()
                    .timer(TokioTimer::new())
                    .serve_connection(TokioIo::new(stream), service),
            );
        }
    }
}

/// Returns after a response that [quits](Response::and_quit).
pub fn serve(
    listener: std::net::TcpListener,
    guard: Guard,
    answer: impl Fn(&Request) -> Result<Response> + Send + Sync + 'static,
) -> io::Result<()> {
    listener.set_nonblocking(true)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (quit, mut has_quit) = mpsc::channel(1);
    let served = runtime.block_on(async {
        let listener = tokio::net::TcpListener::from_std(listener)?;
        tokio::spawn(Arc::new(Server { guard, answer, quit }).accept(listener));
        has_quit.recv().await;
        // Lets the last response reach the page.
        tokio::time::sleep(Duration::from_millis(200)).await;
        Ok(())
    });
    runtime.shutdown_background();
    served
}
