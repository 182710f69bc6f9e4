//! The core, driven through its wire commands by an honest or a hostile host.

use serde_json::json;

#[test]
fn a_session_survives_a_restart_a_lapse_and_an_audit() {
    gec_tests::run(|bench| {
        let session = bench.open("agent");
        bench.act(&session, "reserve");
        bench.restart();
        assert_eq!(bench.close(&session)["governance_decision"], "ALLOW");
        let snapshot = bench.snapshot();
        bench.open("agent");
        bench.lapse();
        bench.recover_from_lapse("agent");
        bench.restart_from(&snapshot);
        bench.rotate_key();
        let package: serde_json::Value =
            serde_json::from_slice(&bench.package(json!({})).text).unwrap();
        assert_eq!(package["sar_records"].as_array().unwrap().len(), 2);
    });
}
