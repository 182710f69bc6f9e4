//! One connection, from its handshake to its end.

use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::Router;
use axum::body::{Body, Bytes, HttpBody};
use http_body_util::BodyExt;
use hyper::body::{Frame, Incoming, SizeHint};
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_io_timeout::TimeoutWriter;
use tokio_rustls::TlsAcceptor;

use super::server::Limits;
use super::slots::Stall;

const MAX_HEAD: usize = 64 * 1024;
/// How long the rest of a refused body is read and thrown away.
const LINGER: Duration = Duration::from_secs(2);

/// The other end of a connection. Each request has it as an extension, in an [`Arc`].
#[derive(Debug)]
pub struct Peer {
    pub address: IpAddr,
    /// For the service to set: whether the connection's latest request was authentic.
    pub is_proven: AtomicBool,
}

#[derive(Clone)]
pub(super) struct Connection {
    pub router: Router,
    pub tls: Option<TlsAcceptor>,
    pub limits: Limits,
    /// Its sender is dropped at shutdown.
    pub stopping: watch::Receiver<()>,
}

impl Connection {
    pub async fn open(mut self, stream: TcpStream, address: IpAddr, stall: Stall) {
        if let Err(cause) = stream.set_nodelay(true) {
            return tracing::debug!(%cause, "a connection ended before it was set up");
        }
        let mut stream = TimeoutWriter::new(stream);
        stream.set_timeout(Some(self.limits.write));
        let stream = Box::pin(stream);
        let Some(tls) = self.tls.take() else { return self.serve(stream, address, stall).await };
        let handshake = tokio::select! {
            handshake = timeout(self.limits.handshake, tls.accept(stream)) => handshake,
            _ = self.stopping.changed() => return,
        };
        match handshake.unwrap_or_else(|late| Err(late.into())) {
            Ok(stream) => self.serve(stream, address, stall).await,
            Err(cause) => tracing::debug!(%cause, "a TLS handshake failed"),
        }
    }

    async fn serve(
        mut self,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        address: IpAddr,
        stall: Stall,
    ) {
        let peer = Arc::new(Peer { address: address.to_canonical(), is_proven: false.into() });
        let router = TowerToHyperService::new(self.router);
        let service = service_fn(move |request: hyper::Request<Incoming>| {
            let mut request = request.map(|body| Upload::new(body, stall.clone()));
            request.extensions_mut().insert(peer.clone());
            let (handled, stall) = (router.call(request), stall.clone());
            async move { Ok::<_, Infallible>(handled.await?.map(|body| download(body, stall))) }
        });
        let mut connection = pin!(
            http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(self.limits.header)
                .max_buf_size(MAX_HEAD)
                .serve_connection(TokioIo::new(stream), service)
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

/// A streamed answer does not count as stalled while its peer keeps taking pieces.
fn download(body: Body, stall: Stall) -> Body {
    stall.begin();
    if body.size_hint().exact().is_some() {
        return body;
    }
    Body::new(body.map_frame(move |frame| {
        stall.begin();
        frame
    }))
}

/// A request's body. The connection counts as stalled until all of it has come.
struct Upload {
    /// None once it has ended.
    rest: Option<Incoming>,
    stall: Stall,
}

impl Upload {
    fn new(body: Incoming, stall: Stall) -> Self {
        let rest = Some(body).filter(|body| !body.is_end_stream());
        if rest.is_some() {
            stall.begin()
        } else {
            stall.end()
        }
        Self { rest, stall }
    }
}

impl HttpBody for Upload {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, hyper::Error>>> {
        let Some(rest) = &mut self.rest else { return Poll::Ready(None) };
        let frame = ready!(Pin::new(&mut *rest).poll_frame(context));
        if frame.is_none() || rest.is_end_stream() {
            self.rest = None;
            self.stall.end();
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        self.rest.as_ref().map_or(SizeHint::with_exact(0), Incoming::size_hint)
    }
}

/// Closing on a peer that is still sending would give it a reset in place of our refusal.
impl Drop for Upload {
    fn drop(&mut self) {
        if let (Some(mut rest), Ok(runtime)) =
            (self.rest.take(), tokio::runtime::Handle::try_current())
        {
            runtime.spawn(async move {
                timeout(LINGER, async { while let Some(Ok(_)) = rest.frame().await {} }).await
            });
        }
    }
}
