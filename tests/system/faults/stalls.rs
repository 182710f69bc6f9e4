//! A full disk under the vault, a rotation of its keys, and an enclave that hangs.

use super::*;
use crate::api::metric;

#[test]
fn a_full_disk_under_the_vault_stops_only_the_calls_that_need_it() {
    let site = Site::new("process");
    let (vault, full) = (site.path("vault"), site.path("vault.full"));
    let variables = [("LD_PRELOAD", text(&FAULTS)), ("GEC_FULL_UNDER", text(&vault))];
    let up = spawn_with(&site, "up", &variables);
    await_ready(&site);
    let work = Work::begin(&site);
    let (mut session, boots) = (work.open(), || metric(&site, "gec_boots_total"));
    work.client.batch(&work.agent, &personal(&mut session)).unwrap();

    // The first write that fails ends the boot, since its entries cannot be logged.
    std::fs::write(&full, "").unwrap();
    for _ in 0..5 {
        let [intent, _] = personal(&mut session);
        let refusal = work.client.call(&work.agent, intent).unwrap_err();
        assert!(refusal.to_string().contains("the vault can store no key"), "{refusal}");
        work.act(&mut session);
    }
    work.whole_session();
    assert_eq!((boots(), metric(&site, "gec_vault_closed")), (2.0, 1.0));
    let mut doctor = Command::new(GEC);
    let said =
        doctor.args(["doctor", "--dir"]).arg(site.path("")).envs(variables).output().unwrap();
    let said = String::from_utf8_lossy(&said.stdout);
    assert!(said.contains("PROBLEM disk") && said.contains("No space left"), "{said}");

    std::fs::remove_file(full).unwrap();
    eventually("the vault", || (metric(&site, "gec_vault_closed") == 0.0).then_some(()));
    work.client.batch(&work.agent, &personal(&mut session)).unwrap().result(1).unwrap();
    assert_eq!((boots(), data_keys(&site)), (2.0, json!(2)));
    up.stop();
    assert_eq!(site.verified().records("IDP_SUBMITTED").len(), 8);
}

#[test]
fn the_vaults_keys_are_rotated_and_revoked_while_the_enclave_serves() {
    let site = Site::new("process");
    let _up = site.up();
    let work = Work::begin(&site);
    let mut session = work.open();
    let actions: Vec<_> = (0..100).flat_map(|_| personal(&mut session)).collect();
    work.client.batch(&work.agent, &actions).unwrap();
    for (command, archived) in [("rotate", 1), ("revoke", 0)] {
        let status = site.run(&["vault", command]);
        let left = ["awaiting_rewrap", "unreported", "unreadable"].map(|count| &status[count]);
        assert!(left == [0; 3] && status["archived_masters"] == archived, "{status}");
    }
    assert_eq!(metric(&site, "gec_boots_total"), 1.0);
    let erased = site.run(&["erase", "casey@example.org", "--reason", "Request 1"]);
    assert_eq!(erased["keys_destroyed"], 100);
}

#[test]
fn a_hung_enclave_is_replaced_and_the_call_that_waited_goes_through() {
    let site = Site::new("process");
    site.configure("# hung_seconds = 5", "hung_seconds = 1");
    let up = site.up();
    let work = Work::begin(&site);
    let mut session = work.open();
    let mut all = descendants(up.0.id()).into_iter();
    let (enclave, _) = all.find(|(_, name)| name == "gec-enclave").unwrap();
    signal("STOP", enclave);
    work.act(&mut session);
    assert!(has_said(&site, "it is hung") && !is_running(enclave));
    assert!(metric(&site, "gec_boots_total") >= 2.0);
}
