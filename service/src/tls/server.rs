//! HTTP/1.1 over TLS 1.3, with a bound on everything that a peer could hold.

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{oneshot, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_io_timeout::TimeoutWriter;
use tokio_rustls::TlsAcceptor;

use super::{TlsError, TlsFiles};

const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const MAX_HEAD: usize = 64 * 1024;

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
    /// Further peers wait in the kernel's queue.
    pub connections: usize,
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
        let listener = TcpListener::from_std(listener).map_err(ServerError::Start)?;
        let (stop, stopping) = watch::channel(());
        let template = Connection { router: router.with_state(()), limits, stopping };
        let (mut shutdown, mut connections) = (pin!(shutdown), JoinSet::new());
        loop {
            tokio::select! {
                () = &mut shutdown => break,
                Some(_) = connections.join_next() => {}
                accepted = listener.accept(), if connections.len() < limits.connections => {
                    match accepted {
                        Ok((stream, _)) => {
                            connections.spawn(template.clone().open(stream, tls.clone()));
                        }
                        Err(cause) => {
                            tracing::warn!(%cause, "cannot accept a connection");
                            sleep(ACCEPT_PAUSE).await;
                        }
                    }
                }
            }
        }
        drop((listener, stop));
        let drained = async { while connections.join_next().await.is_some() {} };
        if timeout(limits.shutdown, drained).await.is_err() {
            tracing::warn!(count = connections.len(), "ending requests that outlasted shutdown");
            connections.shutdown().await;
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

#[derive(Clone)]
struct Connection {
    router: Router,
    limits: Limits,
    /// Its sender is dropped at shutdown.
    stopping: watch::Receiver<()>,
}

impl Connection {
    async fn open(mut self, stream: TcpStream, tls: Option<TlsAcceptor>) {
        if let Err(cause) = stream.set_nodelay(true) {
            return tracing::debug!(%cause, "a connection ended before it was set up");
        }
        let mut stream = TimeoutWriter::new(stream);
        stream.set_timeout(Some(self.limits.write));
        let stream = Box::pin(stream);
        let Some(tls) = tls else { return self.serve(stream).await };
        let handshake = tokio::select! {
            handshake = timeout(self.limits.handshake, tls.accept(stream)) => handshake,
            _ = self.stopping.changed() => return,
        };
        match handshake.unwrap_or_else(|late| Err(late.into())) {
            Ok(stream) => self.serve(stream).await,
            Err(cause) => tracing::debug!(%cause, "a TLS handshake failed"),
        }
    }

    async fn serve(mut self, stream: impl AsyncRead + AsyncWrite + Unpin) {
        let mut connection = pin!(
            http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(self.limits.header)
                .max_buf_size(MAX_HEAD)
                .serve_connection(TokioIo::new(stream), TowerToHyperService::new(self.router))
        );
        let ended = tokio::select! {
            ended = connection.as_mut() => ended,
            _ = self.stopping.changed() => {
                connection.as_mut().graceful_shutdown();
                connection.await
            }
        };
        if let Err(cause) = ended {
            tracing::debug!(%cause, "a connection ended early");
        }
    }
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
