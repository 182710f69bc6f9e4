//! Who may send a request at all.

use std::net::IpAddr;

use axum::http::header::{AUTHORIZATION, HOST, ORIGIN};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode};
use gec_records::Digest;

use crate::{Error, Listen, token};

pub struct Access {
    /// Digests are compared, so the time taken says nothing of the token.
    token: Option<Digest>,
    is_tls: bool,
}

impl Access {
    pub fn new(listen: &Listen) -> Result<Self, Error> {
        if listen.token_file.is_none() && !listen.address.ip().is_loopback() {
            return Err(Error::OpenToAll(listen.address));
        }
        let token = listen.token_file.as_deref().map(token::read_or_make).transpose()?;
        Ok(Self { token: token.map(|it| Digest::of(it.as_bytes())), is_tls: listen.tls.is_some() })
    }

    pub fn check(&self, headers: &HeaderMap) -> Result<(), (StatusCode, &'static str)> {
        let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default());
        let host = text(HOST).unwrap_or_default();
        // A web page can point its own name at this address, but has no certificate for that.
        if !self.is_tls && !is_loopback(host) {
            return Err((StatusCode::FORBIDDEN, "the Host header must name a loopback address"));
        }
        let own = format!("{}://{host}", if self.is_tls { "https" } else { "http" });
        if text(ORIGIN).is_some_and(|origin| !origin.eq_ignore_ascii_case(&own)) {
            return Err((StatusCode::FORBIDDEN, "the request comes from another origin"));
        }
        let given = text(AUTHORIZATION).and_then(|value| value.split_once(' '));
        let given = given.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
        let given = given.map(|(_, token)| Digest::of(token.trim().as_bytes()));
        match self.token.is_none() || given == self.token {
            true => Ok(()),
            false => Err((StatusCode::UNAUTHORIZED, "the bearer token is missing or wrong")),
        }
    }
}

fn is_loopback(host: &str) -> bool {
    let Ok(authority) = host.parse::<Authority>() else { return false };
    let name = authority.host().trim_matches(['[', ']']);
    let is_address = name.parse::<IpAddr>().is_ok_and(|address| address.is_loopback());
    !host.contains('@') && (is_address || name.eq_ignore_ascii_case("localhost"))
}
