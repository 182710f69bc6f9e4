//! A verifier whose clock is wrong.

use super::*;

#[test]
fn a_verifiers_wrong_clock_never_reaches_the_log_or_the_vault() {
    let Some(library) = libfaketime() else { return };
    let site = Site::new("process");
    let up = site.up();
    let work = Work::begin(&site);
    let mut session = work.open();
    work.client.batch(&work.agent, &personal(&mut session)).unwrap();
    up.stop();

    let _transparency = site.serve("transparency");
    for (shift, complaint) in [("+400d", "set the wrong one"), ("-30d", "the log has reached")] {
        let clock = [
            ("LD_PRELOAD", text(&library)),
            ("FAKETIME", shift),
            ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
        ];
        let (wrong, host) =
            (spawn_with(&site, "serve verifier", &clock), site.spawn(&["serve", "host"]));
        eventually("the complaint", || has_said(&site, complaint).then_some(()));
        assert_eq!(site.http("host").get("/readyz").unwrap().status, 503);
        assert!(problem(&site, "clock").contains("set the clock that is wrong"));
        wrong.stop();

        // The same host goes on once the clock is right, and nothing has timed out or expired.
        let _verifier = site.serve("verifier");
        await_ready(&site);
        work.act(&mut session);
        assert_eq!(data_keys(&site), 1);
        host.stop();
    }
    // Here it is this machine, with its own verifier, that the log is ahead of.
    let mut doctor = Command::new(GEC);
    doctor.args(["doctor", "--dir"]).arg(site.path("")).env("LD_PRELOAD", &library);
    let said = doctor.env("FAKETIME", "-1h").env("FAKETIME_DONT_FAKE_MONOTONIC", "1").output();
    assert!(String::from_utf8_lossy(&said.unwrap().stdout).contains("the log has reached"));

    let latest = site.verified().log.pop().unwrap()["timestamp"].take();
    let latest: gec_records::Time = latest.as_str().unwrap().parse().unwrap();
    assert!(latest <= gec_os::now().plus_seconds(60));
}
