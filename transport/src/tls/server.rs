//! HTTP/1.1 over TLS 1.3, with a bound on everything that a peer could hold.

use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use axum::Router;
use axum::http::header::CONNECTION;
use gec_records::outcome::Code;
use tokio::net::TcpSocket;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{oneshot, watch};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::connection::Connection;
pub use super::connection::Peer;
use super::slots::ConnectionSlots;
use super::{TlsError, TlsFiles};
use crate::problem::Problem;

/// The standard library's is 128. A peer that finds it full hears nothing, and retries after seconds.
const ACCEPT_QUEUE: u32 = 4096;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// Connections beyond the limit, which are kept only to be told so.
const REFUSALS: usize = 128;
const REFUSAL_STALL: Duration = Duration::from_millis(500);

#[derive(Debug, thiserror::Error)]
pub enum ServerError {
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error("cannot listen on {address}: {cause}; stop what holds it, or choose another address")]
    Bind { address: SocketAddr, cause: io::Error },
    #[error("{0} is not a loopback address, so it needs a TLS certificate and key")]
    Plaintext(SocketAddr),
    #[error("cannot start the server: {0}")]
    Start(io::Error),
}

#[derive(Debug, Clone, Copy)]
pub struct Limits {
    /// Further peers get a 429.
    pub connections: usize,
    /// At that limit, a connection that has waited this long for its peer gives way to a new one.
    pub stall: Duration,
    pub handshake: Duration,
    /// For a request's head, and so also for an idle connection.
    pub header: Duration,
    /// For a peer that has stopped reading.
    pub write: Duration,
    /// For the requests in progress at shutdown.
    pub shutdown: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            // Half the usual limit on descriptors, so that peers cannot starve the store.
            connections: 512,
            stall: Duration::from_secs(1),
            handshake: Duration::from_secs(10),
            header: Duration::from_secs(30),
            write: Duration::from_secs(60),
            shutdown: Duration::from_secs(5),
        }
    }
}

pub struct Server {
    listener: std::net::TcpListener,
    address: SocketAddr,
    tls: Option<TlsAcceptor>,
    limits: Limits,
}

impl Server {
    /// Starts to queue connections. It needs no runtime. Only loopback may go without TLS.
    pub fn bind(address: SocketAddr, tls: Option<TlsFiles>) -> Result<Self, ServerError> {
        let tls = tls.map(|files| files.load()).transpose()?.map(|config| Arc::new(config).into());
        if tls.is_none() && !address.ip().is_loopback() {
            return Err(ServerError::Plaintext(address));
        }
        let failed = |cause| ServerError::Bind { address, cause };
        let listener = std::net::TcpListener::bind(address).map_err(failed)?;
        listener.set_nonblocking(true).map_err(failed)?;
        let address = listener.local_addr().map_err(failed)?;
        Ok(Self { listener, address, tls, limits: Limits::default() })
    }

    pub fn with_limits(self, limits: Limits) -> Self {
        Self { limits, ..self }
    }

    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    /// Such as `https://127.0.0.1:8443`.
    pub fn url(&self) -> String {
        format!("{}://{}", if self.tls.is_some() { "https" } else { "http" }, self.address)
    }

    /// Serves until `shutdown` is ready, then lets the requests in progress finish.
    pub async fn serve(
        self,
        router: Router,
        shutdown: impl Future<Output = ()>,
    ) -> Result<(), ServerError> {
        let Self { listener, tls, limits, .. } = self;
        // Listening again only lengthens the queue.
        let socket = TcpSocket::from_std_stream(OwnedFd::from(listener).into());
        let listener = socket.listen(ACCEPT_QUEUE).map_err(ServerError::Start)?;
        let (stop, stopping) = watch::channel(());
        let serving = Connection { router: router.with_state(()), tls, limits, stopping };
        let refusing = Connection { router: refusal(), ..serving.clone() };
        let mut served = ConnectionSlots::new(limits.connections, limits.stall);
        let mut refused = ConnectionSlots::new(REFUSALS, REFUSAL_STALL);
        let accept = async {
            loop {
                let (stream, from) = match listener.accept().await {
                    Ok(accepted) => accepted,
                    Err(cause) => {
                        tracing::warn!(%cause, "cannot accept a connection");
                        sleep(ACCEPT_PAUSE).await;
                        continue;
                    }
                };
                let (slots, connection) = loop {
                    if served.free_one() {
                        break (&mut served, &serving);
                    } else if refused.free_one() {
                        break (&mut refused, &refusing);
                    }
                    sleep(ACCEPT_PAUSE / 10).await;
                };
                slots.take(|stall| connection.clone().open(stream, from.ip(), stall));
            }
        };
        tokio::select! {
            () = shutdown => {}
            () = accept => {}
        }
        drop((listener, stop, refused));
        if timeout(limits.shutdown, served.drain()).await.is_err() {
            tracing::warn!("ending requests that outlasted shutdown");
        }
        Ok(())
    }

    /// Serves on a thread and a runtime of its own, until the result is dropped.
    pub fn spawn(self, router: Router) -> Result<Background, ServerError> {
        let (address, url, grace) = (self.address, self.url(), self.limits.shutdown);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(ServerError::Start)?;
        let (stop, stopped) = oneshot::channel();
        let thread = std::thread::Builder::new().name("gec-server".into()).spawn(move || {
            let shutdown = async { stopped.await.unwrap_or_default() };
            if let Err(cause) = runtime.block_on(self.serve(router, shutdown)) {
                tracing::error!(%cause, %address, "the server has stopped");
            }
            runtime.shutdown_timeout(grace);
        });
        Ok(Background { address, url, running: Some((stop, thread.map_err(ServerError::Start)?)) })
    }
}

fn refusal() -> Router {
    Router::new().fallback(async || {
        ([(CONNECTION, "close")], Problem::new(Code::Overloaded, "too many connections are open"))
    })
}

/// A server on its own thread. Dropping this stops it and waits until its address is free.
#[derive(Debug)]
pub struct Background {
    address: SocketAddr,
    url: String,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Background {
    /// Serves plain HTTP on a free loopback port.
    pub fn on_loopback(router: Router) -> Result<Self, ServerError> {
        Server::bind(([127, 0, 0, 1], 0).into(), None)?.spawn(router)
    }

    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    pub fn url(&self) -> &str {
        &self.url
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            if thread.join().is_err() {
                tracing::error!(address = %self.address, "the server's thread panicked");
            }
        }
    }
}

/// Ready at the first SIGINT or SIGTERM after this call, even one that comes before it is polled.
///
/// # Panics
///
/// Outside a Tokio runtime.
pub fn shutdown_signal() -> impl Future<Output = ()> + Send {
    let [interrupt, terminate] = [SignalKind::interrupt(), SignalKind::terminate()].map(|kind| {
        let handler = signal(kind);
        async move {
            match handler {
                Ok(mut handler) => handler.recv().await,
                Err(cause) => {
                    tracing::warn!(%cause, ?kind, "this signal will end the process at once");
                    std::future::pending().await
                }
            }
        }
    });
    async {
        tokio::select! {
            _ = interrupt => {}
            _ = terminate => {}
        }
    }
}
