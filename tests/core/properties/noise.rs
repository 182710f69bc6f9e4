//! Arbitrary bytes, and sound bytes with a few changed, in every command and every phase.

use gec_records::name;
use gec_records::package::Section;
use proptest::prelude::RngExt;
use proptest::test_runner::{RngAlgorithm, TestRng};

use crate::steps::*;

fn spoil(sound: &[u8], random: &mut TestRng) -> Vec<u8> {
    let mut bytes = sound.to_vec();
    let at = random.random_range(0..bytes.len());
    match random.random_range(0..5) {
        0 => bytes = (0..at % 200).map(|_| random.random()).collect(),
        1 => bytes.truncate(at),
        2 => bytes[at] = random.random(),
        3 => bytes[at] = b"{}[]\",:\\\n+09"[random.random_range(0..12)],
        _ => drop(bytes.drain(at..bytes.len().min(at + random.random_range(1..40)))),
    }
    bytes
}

#[test]
fn no_bytes_in_any_command_panic_or_halt_the_core() {
    run(|bench| {
        let session = bench.open("agent");
        let permit = bench.intend(&session, "read");
        let gap = bench.report(&session, &permit, "write");
        bench.ok("alice", decision(&gap["hem_id"], "APPROVE", json!({})));
        bench.ok("operator", grant(bench, json!({}), DAY));
        bench.submit("agent", closing(&session));
        bench.ok("regulator", json!({"request_package": {}}));
        let (session_id, job_id) = (session.id.parse().unwrap(), bench.jobs()[0]);
        let statement = bench.build_sar(session_id, &bench.rows(session_id)).unwrap();
        let receipt = receipt(&statement, &key("transparency"));
        let about = json!({"subject": "casey@example.org", "reason": "casey@example.org asked"});
        bench.submit("operator", json!({"erase": about}));
        let erasure = bench.keys_for(gec_records::envelope::Purpose::Erasure).remove(0);
        let sound = [
            bench.token("agent", &[opening(&session.mandate)]).into_bytes(),
            bench.witness().checkpoint.into_bytes(),
            bench.snapshot().0,
            bench.lines(0),
            bench.last_request(),
            bench.rows(session_id).join(&b'\n'),
            canonical(&bench.last("AUDIT_ALERT_FIRED")),
            text(&bench.last("ENCLAVE_ATTESTED")["result"]).into(),
            statement.clone(),
            receipt.clone(),
            bench.vault.join(&b'\n'),
            erasure.clone(),
        ];
        let (mut random, principal_id) =
            (TestRng::from_seed(RngAlgorithm::ChaCha, &[1; 32]), name!("auditor"));
        let mut guests =
            vec![std::mem::replace(&mut bench.guest, Guest::boot(&bench.image).unwrap())];
        bench.attest().unwrap();
        guests.push(std::mem::replace(&mut bench.guest, Guest::boot(&bench.image).unwrap()));
        guests.push(Guest::boot(&bench.image).unwrap());

        for round in 0..600 {
            let bytes = &spoil(&sound[round % sound.len()], &mut random)[..];
            let entry_id = &String::from_utf8_lossy(&bytes[..bytes.len().min(40)]);
            let commands = [
                Command::Boot { anchors: bytes, policy: bytes, sealed_key: bytes, instance: None },
                Command::Certify { result: bytes },
                Command::Restore { snapshot: bytes },
                Command::Resume { checkpoint: bytes },
                Command::Replay { entries: bytes },
                Command::Request { token: bytes },
                Command::Acknowledge { entry: bytes },
                Command::Witnessed { checkpoint: bytes },
                Command::Countersigned { ale: bytes },
                Command::BeginSar { session_id },
                Command::SarRows { payloads: bytes },
                Command::FinishSar,
                Command::Registered {
                    statement: bytes,
                    receipt: &receipt,
                    entry_id,
                    service_record: &[],
                },
                Command::Registered {
                    statement: &statement,
                    receipt: bytes,
                    entry_id,
                    service_record: bytes,
                },
                Command::AlertToken { alert: bytes, principal_id },
                Command::AlertDelivered { alert: bytes, principal_id },
                Command::BeginScan { job_id },
                Command::Scan { lines: bytes },
                Command::FinishScan { checkpoint: bytes },
                Command::BeginScan { job_id },
                Command::PackagePart {
                    section: Section::ALL[round % Section::ALL.len()],
                    text: bytes,
                },
                Command::FinishPackage,
                Command::OfferKeys { keys: bytes },
                Command::OfferIntent { entry: bytes, call: bytes },
                Command::Redact { erasure: &erasure, keys: bytes },
                Command::FinishErasure { erasure: bytes, withheld: u64::MAX },
                Command::ExpireKeys { keys: bytes },
                Command::BeginExpiry,
                Command::Expire { entries: bytes },
                Command::FinishExpiry,
                Command::Report { event: bytes },
            ];
            for guest in &mut guests {
                for command in &commands {
                    let refusal = guest.handle(command).2.done().err();
                    assert_ne!(
                        refusal.map(|refusal| refusal.code),
                        Some(Code::Internal),
                        "{command:?}"
                    );
                }
            }
        }
        for round in 0..40 {
            let mut image = bench.image.clone();
            match round % 2 {
                0 => image.anchors = spoil(&image.anchors, &mut random),
                _ => {
                    image.policy =
                        String::from_utf8_lossy(&spoil(image.policy.as_bytes(), &mut random)).into()
                }
            }
            assert_ne!(Guest::boot(&image).err().map(|refusal| refusal.code), Some(Code::Internal));
        }
    });
}
