mod client;
#[path = "../../../tests/support/cluster.rs"]
mod cluster;
mod fixtures;
mod inspect;
mod issuers;
#[path = "../../../tests/support/needs.rs"]
mod needs;
mod outside;
mod routes;
mod service;
mod stores;

/// Fails the test unless `result` is an error of this pattern.
#[macro_export]
macro_rules! assert_refused {
    ($result:expr, $pattern:pat $(if $guard:expr)?) => {
        match $result {
            Err($pattern) $(if $guard)? => {}
            Err(other) => panic!("refused for another reason: {other:?}"),
            Ok(_) => panic!("not refused"),
        }
    };
}
