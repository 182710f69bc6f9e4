//! `gec doctor` against `gec up`, on a deployment that is damaged.

use std::collections::BTreeMap;

use super::*;

/// Whether `gec up` comes to serve.
fn starts(site: &Site) -> bool {
    let (mut up, host) = (site.spawn(&["up"]), site.http("host"));
    let is_ready = eventually("the start", || match up.0.try_wait().unwrap() {
        Some(_) => Some(false),
        None => host.get("/readyz").is_ok_and(|it| it.is_success()).then_some(true),
    });
    is_ready.then(|| up.stop()).is_some()
}

#[test]
fn doctor_passes_no_damaged_deployment_that_would_not_start() {
    let site = Site::on_sqlite();
    let up = site.up();
    Work::begin(&site).whole_session();
    up.stop();
    let names = files_below(&site.path("")).into_iter().map(|name| text(&name).to_owned());
    let sound: BTreeMap<_, _> = names
        .filter(|name| !name.ends_with(".lock"))
        .map(|name| (site.path(&name), std::fs::read(site.path(&name)).unwrap()))
        .map(|(path, bytes)| (path.clone(), (bytes, path.metadata().unwrap().permissions())))
        .collect();
    let put_back = || {
        for name in files_below(&site.path("")) {
            std::fs::remove_file(site.path(text(&name))).unwrap();
        }
        for (path, (bytes, permissions)) in &sound {
            std::fs::write(path, bytes).unwrap();
            std::fs::set_permissions(path, permissions.clone()).unwrap();
        }
    };
    let (mut found, mut missed) = (0, Vec::new());
    for (path, (bytes, _)) in sound.iter().filter(|(path, _)| !path.starts_with(site.path("keys")))
    {
        for kept in [None, Some(&bytes[..bytes.len() / 2])] {
            kept.map_or_else(|| std::fs::remove_file(path), |it| std::fs::write(path, it)).unwrap();
            match site.attempt(&["doctor"]).status.code() {
                Some(1) => found += 1,
                _ if starts(&site) => {}
                _ => missed.push((path, kept.map(<[u8]>::len))),
            }
            put_back();
        }
    }
    assert!(found >= 28 && missed.is_empty(), "{found} found, and missed {missed:?}");
    site.run(&["doctor"]);
}

#[test]
fn doctor_notices_a_sound_file_that_is_out_of_date() {
    let site = Site::on_sqlite();
    site.up().stop();
    let files = [
        ("policy.jwt", "policy"),
        ("verifier/key.pem", "parties"),
        ("host/sealed-key", "log"),
        ("host/journal", "log"),
        ("tls/ca.pem", "certificate"),
    ];
    let old = files.map(|(name, _)| std::fs::read(site.path(name)).unwrap());
    for line in ["key rotate operator", "key rotate verifier", "key renew-tls", "key rotate gec"] {
        site.run(&words(line));
        site.run(&["doctor"]);
    }
    site.up().stop();
    for ((name, check), old) in files.into_iter().zip(old) {
        let new = std::fs::read(site.path(name)).unwrap();
        std::fs::write(site.path(name), old).unwrap();
        problem(&site, check);
        std::fs::write(site.path(name), new).unwrap();
    }
}

#[test]
fn a_transparency_service_cannot_begin_again_unnoticed() {
    let site = Site::on_sqlite();
    let up = site.up();
    let work = Work::begin(&site);
    work.whole_session();
    up.stop();
    let lose = |signs: &[&str]| {
        let all = files_below(&site.path("transparency")).into_iter();
        for name in all.filter(|name| signs.iter().any(|sign| text(name).contains(sign))) {
            std::fs::remove_file(site.path("transparency").join(name)).unwrap();
        }
    };
    let goes_on_with_a_warning = || {
        let up = site.up();
        Work::resume(&site).whole_session();
        up.stop();
        site.verified().warns_of("TRANSPARENCY_WENT_BACK")
    };
    lose(&[".db"]);
    assert!(!starts(&site) && has_said(&site, "its store has lost some"));
    assert!(problem(&site, "transparency log").contains("gec key rotate transparency"));
    site.run(&words("key rotate transparency"));
    assert!(!goes_on_with_a_warning());

    // An operator who also removes the service's own note is given away by the receipts.
    lose(&[".db", "log-head"]);
    assert!(goes_on_with_a_warning());
}
