//! The console.

pub(super) fn routes() -> axum::Router<std::sync::Arc<crate::Host>> {
    axum::Router::new()
}
