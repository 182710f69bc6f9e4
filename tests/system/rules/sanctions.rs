//! Each way in which an agent could shake off a sanction, through the API and the commands.

use gec_client::Ending;
use gec_records::attestation::MAX_CERTIFIED_KEYS;
use serde_json::{Value, json};

use super::{attempt, by};
use crate::mcp::office::Office;
use crate::site::{eventually, json_of};
use crate::work::code;

const ALL: &str = "permit (principal, action, resource);\n";
const REVIEW: &str =
    r#"@id("review") @hem_required permit (principal, action == Action::"tool:pay", resource);"#;
const NO_PAY: &str = r#"@id("no-pay") forbid (principal, action == Action::"tool:pay", resource);"#;

impl Office {
    fn as_bot(&self, operation: Value) -> Result<Value, gec_client::Error> {
        self.site.client().call(&self.site.caller("bot"), operation)
    }

    fn mandate(&self) -> String {
        gec_client::Credentials::read(&self.credentials()).unwrap().mandate
    }

    fn open_under(&self, mandate: &str) -> Result<Value, gec_client::Error> {
        self.as_bot(json!({"open_session": {"mandate": mandate}}))
    }
}

fn intent(opened: &Value, tool: &str, arguments: Value) -> Value {
    json!({"submit_intent": {
        "idp_id": gec_client::new_uuid().to_string(), "session_id": opened["session_id"], "so_id": opened["so_id"],
        "mandate_id": opened["mandate_id"], "step_sequence": gec_os::now().millis(), "requested_action": format!("tool:{tool}"),
        "hem_urgency": "NONE", "timestamp": gec_os::now().to_string(), "metadata": arguments,
    }})
}

#[test]
fn an_approver_sees_what_the_agent_marked_and_cannot_pass_what_a_new_policy_forbids() {
    let office = Office::new();
    let (site, opened) = (&office.site, office.open_under(&office.mandate()).unwrap());
    let arguments = json!({"amount": 50_000, "payee": "Thief Ltd"});
    let mark = json!({"operation": 0, "subject": "c-1", "fields": ["/metadata/amount", "/metadata/payee"]});
    site.client()
        .batch_marked(&site.caller("bot"), &[intent(&opened, "pay", arguments.clone())], &[mark])
        .unwrap();
    let listed = site.run(&["escalation", "list", "--as", "alice"])["escalations"][0].take();
    assert_eq!(listed["call"]["metadata"], arguments);
    assert_eq!(listed["request"]["metadata"]["payee"], "[REDACTED:PERSONAL]");

    office.set_policy(&format!(
        r#"{ALL} @id("not-thieves") forbid (principal, action, resource)
        when {{ context.metadata has payee && context.metadata.payee like "Thief*" }};"#
    ));
    let refused = json_of(
        &site.attempt(&[
            "escalation",
            "decide",
            &office.await_escalation(),
            "approve",
            "--as",
            "alice",
        ]),
        1,
    );
    assert!(
        refused["error"].as_str().unwrap().contains("`not-thieves` denies the action now"),
        "{refused}"
    );
    let verified = site.verified();
    assert_eq!(
        [
            verified.records("CEDAR_PERMIT_RECORDED").len(),
            verified.records("PERSONAL_DATA_READ").len()
        ],
        [0, 1]
    );
}

#[test]
fn a_gap_in_the_arguments_stops_the_mandate_and_terminate_reaches_past_a_child_of_ones_own() {
    let office = Office::new();
    let (site, mandate) = (&office.site, office.mandate());
    let root = office.open_under(&mandate).unwrap();
    let delegate = json!({"session_id": root["session_id"], "parent_mandate": mandate, "recipient_id": "bot", "cedar_actions": ["tool:*"]});
    let child = office.as_bot(json!({"delegate_mandate": delegate})).unwrap();
    let child = office.open_under(child["mandate"].as_str().unwrap()).unwrap();
    let permit = office.as_bot(intent(&child, "pay", json!({"amount": 5}))).unwrap();
    let done = json!({"session_id": child["session_id"], "idp_id": permit["idp_id"], "action": "tool:pay", "metadata": {"amount": 5000}});
    office.as_bot(json!({"record_transition": done})).unwrap();

    let close = json!({"close_session": {"session_id": child["session_id"]}});
    let fresh = office.open_under(&mandate).unwrap();
    for operation in [close, intent(&root, "read", json!({})), intent(&fresh, "read", json!({}))] {
        assert_eq!(code(office.as_bot(operation)), "HEM_PENDING_ACTIVE");
    }
    office.decide(&["terminate", "--rationale", "Fraud.", "--safety-basis", "Loss."]);
    assert_eq!(code(office.open_under(&mandate)), "MANDATE_REVOKED");
    site.verified();
}

#[test]
fn tier_0_attempts_in_three_tasks_suspend_and_then_nothing_is_approved() {
    let office = Office::new();
    let (site, waiting) = (&office.site, office.open_under(&office.mandate()).unwrap());
    site.run(&[
        "prohibition",
        "add",
        "no-pressure",
        "--tier",
        "0",
        "--class",
        "MANIPULATION",
        "--action",
        "tool:pressure",
        "--authority",
        "Article 5",
    ]);
    office.as_bot(intent(&waiting, "pay", json!({"amount": 5000}))).unwrap();
    office.add_bot(&[]);
    let mut decisions = Vec::new();
    for is_last in [false, false, true] {
        let mut task = office.task(None);
        task.declare(gec_records::name!("tool:pressure"), &json!({}), by()).unwrap();
        (!is_last).then(|| attempt(&mut task, "read", json!({})));
        task.close(by()).unwrap();
        decisions.push(eventually("the SAR", || {
            let sar = site.attempt(&["sar", &task.id().to_string()]);
            sar.status.success().then(|| json_of(&sar, 0)["governance_decision"].take())
        }));
    }
    assert_eq!(decisions, ["DENY", "DENY", "SUSPEND"]);
    let approve = ["escalation", "decide", &office.await_escalation(), "approve", "--as", "alice"];
    assert_eq!(site.refused(&approve), "AGENT_SUSPENDED");
    site.verified();
}

#[test]
fn an_approver_chooses_how_far_constraints_reach_and_a_silent_permit_is_warned_of() {
    let office = Office::new();
    let site = &office.site;
    office.set_policy(&format!(r#"{ALL}{REVIEW} @expires("1s") permit (principal, action == Action::"tool:wire", resource);"#));
    let mut task = office.task(None);
    assert_eq!(attempt(&mut task, "pay", json!({})), "review");
    let (id, file) = (office.await_escalation(), office.write("no-pay.cedar", NO_PAY));
    let approve = [
        "escalation",
        "decide",
        &id,
        "approve-with-constraints",
        "--as",
        "alice",
        "--constraints",
        &file,
    ];
    assert_eq!(site.refused(&approve), "CONSTRAINTS_FORBID_WAITING_ACTION");
    site.run(&[&approve[..], &["--bind-waiting", "no", "--constraint-seconds", "7200"]].concat());
    assert_eq!(attempt(&mut office.task(None), "pay", json!({})), "constraint:no-pay");
    task.close(by()).unwrap();
    assert_eq!(
        site.run(&["sar", &task.id().to_string()])["audit_summary"]["permits_without_outcome"],
        1
    );

    let mut late = office.task(None);
    late.declare(gec_records::name!("tool:wire"), &json!({}), by()).unwrap();
    eventually("the expiry", || late.status(by()).unwrap().idp_id.is_none().then_some(()));
    assert!(late.record(Ending::Done, by()).unwrap_err().to_string().contains("expired"));
    let verified = site.verified();
    assert!(
        verified.warns_of("PERMIT_WITHOUT_OUTCOME")
            && verified.verdict["counts"]["approvals_checked"] == 1
    );
    assert_eq!(verified.records("HEM_DECISION_RECEIVED")[0]["constraint_seconds"], 7200);
}

#[test]
fn rows_can_be_given_back_an_idle_mandate_gets_its_ale_and_an_old_keys_sar_can_be_read() {
    let office = Office::empty();
    let (site, added) = (&office.site, office.add_bot(&[]));
    let mut task = office.task(None);
    task.close(by()).unwrap();
    let sar = ["sar", &task.id().to_string()];
    site.run(&[
        "revoke",
        "--mandate",
        site.run(&sar)["mandate_id"].as_str().unwrap(),
        "--reason",
        "Done.",
    ]);
    assert_eq!(site.run(&["list", "ales"])["rows"][0]["event"], "ALE_MANDATE_REVOKED");
    site.run(&["object", "archive", added["object"].as_str().unwrap()]);
    site.run(&["object", "retire-type", added["object_type"].as_str().unwrap()]);
    assert_eq!(site.run(&["list", "types"])["rows"][0]["status"], "retired");
    site.run(&["rationale", "prd", "--policy", "p", "--text", "Why.", "--review-by", "2099-01-01"]);
    site.run(&["rationale", "prd", "--withdraw"]);
    assert_eq!(site.refused(&["rationale", "prd", "--withdraw"]), "NOT_FOUND");

    (0..=MAX_CERTIFIED_KEYS).for_each(|_| drop(site.run(&["key", "rotate", "gec"])));
    assert_eq!(site.run(&sar)["session_id"], task.id().to_string());
    site.verified();
}
