//! A vault that can store no key.

use super::*;

#[test]
fn with_the_vault_closed_only_what_needs_a_key_is_refused_and_leaves_no_trace() {
    run(|bench| {
        let (session, so_id) = (bench.open("agent"), bench.create(ORDER));
        let mandate = bench.mandate("agent", &so_id, json!({}));
        let idp = merged(bench.idp(&session, "read"), json!({"metadata": {"to": EMAIL}}));
        let person = json!({
            "principal_id": "carol", "principal_type": "HEM", "key": jwk(&key("carol")),
            "person": "Carol Example",
        });
        let needing = [
            ("agent", json!({"submit_intent": idp})),
            ("agent", json!({"open_session": {"mandate": mandate, "on_behalf_of": "user-7"}})),
            ("source", json!({"report_record": {"data_type": "BLUEPRINT", "body": {}}})),
            ("operator", json!({"register_principal": person})),
            ("operator", json!({"change_list": {"list_id": "payees", "add": ["acme"]}})),
            ("operator", erasure("user-8")),
            ("operator", json!({"place_legal_hold": {"subject": "user-9", "reason": "a case"}})),
        ];
        bench.command(Command::Vault { takes_keys: false }).unwrap();
        for (caller, operation) in &needing {
            let before = bench.entries.len();
            assert_eq!(bench.refused(caller, operation.clone()), Code::Unavailable, "{operation}");
            assert_eq!(bench.entries.len(), before + 1, "only the request is logged: {operation}");
        }
        let other = bench.open("agent");
        submit(bench, &other, json!({"note": "nothing personal"}), json!([]));
        bench.close(&other);
        assert!(bench.vault.is_empty() && !is_logged(bench, EMAIL));

        bench.command(Command::Vault { takes_keys: true }).unwrap();
        needing.into_iter().for_each(|(caller, operation)| drop(bench.ok(caller, operation)));
        assert!(bench.vault.len() >= 5);
    });
}
