//! A program written against `gec-client` 0.2.0. It is never edited: if it stops compiling or
//! passing, compatibility is broken.

use std::path::Path;
use std::time::Duration;

use gec_client::{Answer, Attestation, Caller, Client, Error, Extras, MandateTerms, new_uuid};
use gec_records::json::Json;
use gec_records::name;
use gec_service::http::HttpError;
use gec_service::{file, keyfile};
use serde_json::{Value, json};

/// Takes one action in the running deployment in `dir`, whose agent `bot` has `object`.
/// Returns the session's id.
pub fn run(dir: &Path, url: &str, object: &str, object_type: &str) -> Result<String, Error> {
    let (text, mut canonical) = (file::read(dir.join("trust.json"), 1 << 20).unwrap(), Vec::new());
    let trust = Json::parse(&text, &mut canonical).unwrap().decode().unwrap();
    assert!(matches!(Client::new("no url", None, &trust), Err(Error::Http(HttpError::Url(_)))));
    let mut client = Client::new(url, Some(&dir.join("tls/ca.pem")), &trust)?;
    client.patience = Duration::from_secs(240);
    let [operator, bot] = [name!("operator"), name!("bot")]
        .map(|id| Caller { id, signer: keyfile::load(dir.join(format!("keys/{id}.pem"))).unwrap() });
    assert_eq!(bot.jwk()["kty"], "OKP");

    let Attestation { instance, expires_at, .. } = client.attestation()?;
    assert!(expires_at > gec_service::now());
    let terms = MandateTerms {
        agent_id: bot.id,
        agent_key: bot.public_key(),
        so_id: object.parse().unwrap(),
        so_type_id: object_type.parse().unwrap(),
        actions: &[name!("tool:*")],
        mission_ref: None,
        seconds: 600,
    };
    let open = json!({"open_session": {"mandate": operator.mandate(instance, &terms)}});
    let opened = client.call(&bot, open)?;
    let (session_id, idp_id) = (&opened["session_id"], new_uuid().to_string());
    let intent = json!({"submit_intent": {
        "idp_id": idp_id, "session_id": session_id, "so_id": opened["so_id"],
        "mandate_id": opened["mandate_id"], "step_sequence": 1, "requested_action": "tool:greet",
        "hem_urgency": "NONE", "timestamp": gec_service::now().to_string(),
        "metadata": {"name": "Casey"},
    }});
    let mark = json!({"operation": 0, "subject": "customer-1", "fields": ["/metadata/name"]});
    assert_eq!(client.batch_marked(&bot, &[intent], &[mark])?.result(0)?["decision"], "PERMIT");

    let done = json!({"session_id": session_id, "idp_id": idp_id, "action": "tool:greet"});
    let done = [json!({"record_transition": done})];
    let token = bot.sign_with(instance, &done, &Extras::default())?;
    let (first, again) = (client.send(&token)?, client.send_once(&token)?);
    assert_eq!(first.acknowledgement, again.acknowledgement);
    let refusal = client.send(&bot.sign(instance, &done)?)?.result(0).unwrap_err();
    assert!(refusal.code().is_some() && !refusal.is_transient());
    match refusal {
        Error::Refused { code: _, detail: _, acknowledged } => assert!(acknowledged),
        Error::Http(_)
        | Error::Untrusted(_)
        | Error::Expired(_)
        | Error::Unsendable(_)
        | Error::Io(_) => return Err(refusal),
    }

    let close = json!({"close_session": {"session_id": session_id}});
    let Answer { acknowledgement: _, rows } = client.batch(&bot, &[close])?;
    let mut record: Value = rows[0][0]["payload"]["record"].clone();
    client.check_record(&record)?;
    record["sar_id"] = new_uuid().to_string().into();
    assert!(matches!(client.check_record(&record), Err(Error::Untrusted(_))));
    Ok(session_id.as_str().unwrap().to_owned())
}
