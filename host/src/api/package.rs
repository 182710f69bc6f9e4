//! `POST /v1/packages/{id}`: an auditor fetches a package, with a signed `read` as the body, so
//! that the enclave checks the grant once more and logs the access.

use std::io::Read;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{Path, Request};
use axum::http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use axum::response::IntoResponse;
use gec_records::Uuid;
use gec_records::entry::{Entry, Payload};
use gec_records::event::Event;
use gec_records::jws::Jws;
use gec_records::outcome::{Code, Outcome};
use gec_transport::problem::Problem;

use super::request::submit;
use super::{Answered, Boot};

pub(super) async fn download(boot: Boot, Path(id): Path<String>, request: Request) -> Answered {
    let unknown = || Problem::new(Code::NotFound, "you have asked for no such package");
    let id: Uuid = id.parse().map_err(|_| unknown())?;
    let (token, acknowledged) = submit(&boot, request).await?;
    let first = acknowledged.results()?.first().and_then(|result| result.decode().ok());
    let (Some(Outcome::Readable(query)), false) = (first, acknowledged.is_retry) else {
        return Err(Problem::new(
            Code::RequestMalformed,
            "the body must be a new signed request for a `read`",
        ));
    };
    let caller = Jws::parse(&token).map_err(Problem::internal)?.header.kid.0;
    drop((token, acknowledged));

    let deadline = tokio::time::Instant::now() + boot.config.hold;
    let path = boot.config.files.package(id, "json");
    let file = loop {
        let (asked, ended) = boot.query(move |store| store.job(id)).await?.ok_or_else(unknown)?;
        let Event::PackageRequested(asked) = event(&asked)? else { return Err(unknown()) };
        if caller != Some(asked.auditor_id)
            || !query.scope.0.is_some_and(|scope| scope.covers(&asked.scope))
        {
            return Err(unknown());
        }
        let is_late = tokio::time::Instant::now() >= deadline;
        match (std::fs::File::open(&path), ended) {
            (Ok(file), _) => break file,
            (_, Some(ended)) if is_late || matches!(event(&ended)?, Event::PackageAbandoned(_)) => {
                return Err(Problem::new(
                    Code::NotFound,
                    "the package was abandoned or is no longer kept; request it again",
                ));
            }
            (_, None) if gec_os::lock(&boot.stalled_jobs).contains(&id) => {
                return Err(Problem::new(
                    Code::Conflict,
                    "the package needs entries whose segment is away; ask again when the operator \
                     has brought it back",
                ));
            }
            _ if is_late => {
                return Err(Problem::new(Code::Unavailable, "the package is still being produced")
                    .retry_after(1));
            }
            _ => tokio::time::sleep(Duration::from_millis(20)).await,
        }
    };
    let length = file.metadata().map_err(Problem::internal)?.len();
    let pieces = futures_util::stream::try_unfold(file, |file| async move {
        let read = tokio::task::spawn_blocking(move || {
            let mut piece = Vec::new();
            (&file)
                .take(64 << 10)
                .read_to_end(&mut piece)
                .map(|read| (read > 0).then_some((piece, file)))
        });
        read.await.map_err(std::io::Error::other)?
    });
    let headers =
        [(CONTENT_TYPE, "application/json".to_owned()), (CONTENT_LENGTH, length.to_string())];
    Ok((headers, Body::from_stream(pieces)).into_response())
}

fn event(line: &[u8]) -> Answered<Event<'_>> {
    Entry::from_line(line)
        .and_then(|entry| entry.payload.decode::<Payload<'_>>()?.event())
        .map_err(Problem::internal)
}
