//! Decides whether a request comes from our own page.

use std::io;

use hyper::HeaderMap;
use hyper::header::{HOST, ORIGIN};

use crate::show;

/// Every response has these. Only our own scripts run, and nothing is loaded from elsewhere.
pub const HEADERS: [(&str, &str); 5] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
        base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    ),
    ("x-content-type-options", "nosniff"),
    ("cross-origin-resource-policy", "same-origin"),
    // The URL holds the token. With `no-referrer`, a browser would also hide our own origin.
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
];

pub struct Guard {
    port: u16,
    /// The first name of every path, between its slashes.
    prefix: String,
}

impl Guard {
    pub fn new(port: u16) -> io::Result<Self> {
        let mut token = [0; 16];
        getrandom::fill(&mut token).map_err(|error| io::Error::other(error.to_string()))?;
        Ok(Self { port, prefix: format!("/{}/", show::hex(&token)) })
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}{}", self.port, self.prefix)
    }

    /// The path after the token, if the request may be answered. The check of `Host` keeps out a
    /// site whose name was made to lead to 127.0.0.1.
    pub fn admit<'a>(&self, path: &'a str, headers: &HeaderMap) -> Option<&'a str> {
        let host = headers.get(HOST)?.to_str().ok()?;
        let (name, port) = host.split_once(':').unwrap_or((host, "80"));
        let is_our_host =
            matches!(name, "127.0.0.1" | "localhost") && port == self.port.to_string();
        let is_our_origin =
            headers.get_all(ORIGIN).iter().all(|own| *own == *format!("http://{host}"));
        let (prefix, route) = path.split_at_checked(self.prefix.len())?;
        // Comparing every byte keeps the time from showing how much of a guess was right.
        let difference =
            prefix.bytes().zip(self.prefix.bytes()).fold(0, |sum, (a, b)| sum | (a ^ b));
        (is_our_host && is_our_origin && difference == 0).then_some(route)
    }
}
