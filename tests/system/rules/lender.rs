//! examples/lender, through each client.

use serde_json::json;

use super::{attempt, by, example};
use crate::mcp::gateway::{Gateway, PATIENT, call};
use crate::mcp::office::{Office, blocks, printed, repository};
use crate::site::{gec, json_of, outside, text};

const FILES: [&str; 4] = ["policy.cedar", "payments.cedar", "accounts.cedar", "staff.cedar"];

fn lender() -> Office {
    let office = Office::new();
    office.site.run(&["policy", "set", "--strict", &example("policy.cedar")]);
    office
}

#[test]
fn each_file_is_sound_alone_and_together_they_pass_their_cases() {
    let files = FILES.map(example);
    for file in &files {
        let checked = json_of(&gec(&["policy", "check", "--strict", "--json", file]), 0);
        assert_eq!(checked["notes"], json!([]));
    }
    let cases = example("cases.toml");
    let arguments =
        ["policy", "test", "--json", &cases].into_iter().chain(files.iter().map(String::as_str));
    assert_eq!(json_of(&gec(&arguments.collect::<Vec<_>>()), 0)["passed"], 10);
}

#[test]
fn the_python_client_meets_each_limit() {
    let Some(python) = outside("GEC_PYTHON") else { return };
    let program = r#"
import asyncio, gec
agent = gec.Agent("bot.credentials.json", timeout=240)
refund = agent.tool(name="refund")(lambda amount: "paid")
read = agent.tool(name="read_customer_file")(lambda file: "read")

@agent.tool
async def send_email(subject):
    await asyncio.sleep(0.2)
    return "sent"

def outcome(call, *arguments):
    try:
        return call(*arguments)
    except gec.Denied as denial:
        return str(denial)

print([outcome(refund, 1999) for _ in range(10)].count("paid"), outcome(refund, 1.01), outcome(refund, -5), sep="\n")

async def task(count, first=lambda: None):
    async with agent.session():
        first()
        sent = await asyncio.gather(*(send_email("hi") for _ in range(count)), return_exceptions=True)
    print(sent.count("sent"), {it.limit.name for it in sent if it != "sent"})

for arguments in [(12,), (1, lambda: read("f")), (2,)]:
    asyncio.run(task(*arguments))
"#;
    let office = lender();
    let said = printed(office.start(&python, text(&python), &["-c", program]));
    let denied = "the GEC denied `tool:refund` under `refunds-2000-a-day` (POLICY_DENY): ";
    let expected = format!(
        "1\n{denied}`refunded` would come to 2000.01 for this agent within 1d\n\
         {denied}a rule could not be evaluated on these arguments\n5 {{'emails'}}\n0 {{'read_a_file'}}\n2 set()\n"
    );
    assert_eq!(said, expected);
    let counts = &office.site.verified().verdict["counts"];
    assert_eq!([&counts["decisions_replayed"], &counts["decisions_unknown"]], [28, 0]);
}

#[test]
fn a_run_of_the_gateway_is_one_task_and_a_limit_outlasts_a_kill() {
    let mut office = lender();
    for _ in 0..2 {
        let gateway = Gateway::start(&office, &PATIENT);
        (1..=5).for_each(|id| gateway.pass(call(id, "send_email", json!({}))));
        gateway.send(call(6, "send_email", json!({})));
        gateway.assert_not_run(6, "`emails` would come to 6 for this task");
        (1..=5).for_each(|id| gateway.answer(id, json!({})));
        assert_eq!(gateway.finish(), 0);
    }
    assert_eq!(attempt(&mut office.task(None), "refund", json!({"amount": 1999})), "PERMIT");
    office.up = None;
    office.up = Some(office.site.up());
    assert_eq!(
        attempt(&mut office.task(None), "refund", json!({"amount": 2})),
        "refunds-2000-a-day"
    );
    office.site.verified();
}

#[test]
fn the_further_files_work_with_5000_payees_two_approvers_an_end_user_and_a_group() {
    let office = Office::empty();
    let site = &office.site;
    office.add_bot(&["--approver", "alice", "--approver", "bob"]);
    let iban = |n: u32| format!("XY00 {n:04} 0000 0000 0000 00");
    let payees: String = (0..5000).map(|n| iban(n) + "\r\n").collect();
    assert_eq!(
        site.run(&["policy", "list", "set", "payees", &office.write("payees.txt", payees)])["members"],
        5000
    );
    // The test must pass at any hour. The cases file has the office hours.
    let payments = std::fs::read_to_string(example("payments.cedar")).unwrap();
    let payments = office.write(
        "payments.cedar",
        payments.replace("unless {\n  context.local", "unless { true || context.local"),
    );
    site.run(&[
        "policy",
        "set",
        "--strict",
        &example(FILES[0]),
        &payments,
        &example(FILES[2]),
        &example(FILES[3]),
    ]);

    let mut task = office.task(Some("C-1001"));
    let mut pay = |amount: u64, n| {
        attempt(&mut task, "pay", json!({"amount": amount, "iban": iban(n).replace(' ', "")}))
    };
    assert_eq!([pay(5, 4999), pay(5, 5000)], ["PERMIT", "listed-payees-only"]);
    site.run(&["policy", "list", "add", "payees", &iban(5000)]);
    site.run(&["policy", "list", "remove", "payees", &iban(1)]);
    site.run(&["erase", &iban(4999), "--reason", "Asked to."]);
    assert_eq!(
        [pay(5, 5000), pay(5, 1), pay(5, 4999)],
        ["PERMIT", "listed-payees-only", "listed-payees-only"]
    );
    assert_eq!(site.run(&["policy", "list", "show"])["lists"], json!({"payees": 4999}));
    let show = ["policy", "list", "show", "payees", "--purpose", "A review"];
    assert_eq!(site.refused(&show), "FORBIDDEN");
    site.run(&["personal-data", "grant", "operator"]);
    assert_eq!(site.run(&show)["members"].as_array().unwrap()[4998], iban(5000));

    assert_eq!(pay(50_000, 7), "two-approvers-above-10000");
    let approve = ["escalation", "decide", &office.await_escalation(), "approve", "--as"];
    assert_eq!(
        site.run(&[&approve[..], &["alice"]].concat())["approvals"],
        json!({"given": 1, "needed": 2})
    );
    assert_eq!(site.refused(&[&approve[..], &["alice"]].concat()), "FORBIDDEN");
    let half = task.status(by()).unwrap();
    site.run(&[&approve[..], &["bob"]].concat());
    let whole = task.status(by()).unwrap();
    assert!(!task.is_permitted(&half) && task.is_permitted(&whole));
    task.record(gec_client::Ending::Done, by()).unwrap();

    assert_eq!(attempt(&mut task, "admin_reset", json!({})), "admin-tools-for-staff-only");
    site.run(&["agent", "groups", "bot", "staff"]);
    assert_eq!(attempt(&mut task, "admin_reset", json!({})), "PERMIT");
    let gateway = Gateway::start(&office, &[&PATIENT[..], &["--on-behalf-of", "C-1002"]].concat());
    gateway.send(call(1, "read_account", json!({"customer": "C-1001"})));
    gateway.assert_not_run(1, "own-account-only");
    gateway.pass(call(2, "read_account", json!({"customer": "C-1002"})));
    gateway.answer(2, json!({}));
    assert_eq!(gateway.finish(), 0);
    assert_eq!(site.verified().records("ENCLAVE_ATTESTED").len(), 2);
}

#[test]
fn the_manuals_page_runs_as_written() {
    let Some(python) = outside("GEC_PYTHON") else { return };
    let (office, page) = (Office::empty(), include_str!("../../../docs/guides/policies.md"));
    std::os::unix::fs::symlink(repository("examples"), office.site.scratch("examples")).unwrap();
    let permit = "permit (principal, action, resource);";
    office.write("draft.cedar", blocks(page, "cedar").concat() + permit);
    office.write("cases.toml", blocks(page, "toml").concat());
    let said = office.shell(&python, &blocks(page, "sh").concat());
    assert!(said.contains("1 passed, 0 failed") && said.contains("Of 0 calls"), "{said}");
}
