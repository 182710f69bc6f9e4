//! Where to look for each provision of Article 12 of Regulation (EU) 2024/1689.
//!
//! The paragraphs are those of the Regulation. Table 2 of GAR 11.1 numbers them otherwise.

use std::io;

use gec_records::event::EventType::{self, *};

use super::{Page, figure};

struct Provision {
    number: &'static str,
    asks: &'static str,
    answer: &'static str,
    /// The entries that bear on it.
    counted: &'static [(&'static str, EventType)],
}

const PROVISIONS: [Provision; 7] = [
    Provision {
        number: "12(1)",
        asks: "Events can be logged automatically over the system's lifetime.",
        answer: "The GEC logs each request that it decides. This record covers one period, and \
                 nothing that an agent did without asking.",
        counted: &[("Intents", IdpSubmitted), ("Actions", StateTransitioned)],
    },
    Provision {
        number: "12(2)(a)",
        asks: "Logs help to identify situations that may lead to a risk or to a substantial \
               modification.",
        answer: "See the alerts, the attestation gaps and the changes of policy.",
        counted: &[("Alerts", AlertFired), ("Denials", CedarDeny), ("Policies", PolicyLoaded)],
    },
    Provision {
        number: "12(2)(b)",
        asks: "Logs support post-market monitoring under Article 72.",
        answer: "Each finished session has a signed audit record, which is registered with a \
                 transparency service.",
        counted: &[("Audit records", SarGenerated), ("Audits", AuditCompleted)],
    },
    Provision {
        number: "12(2)(c)",
        asks: "Logs support the deployer's monitoring of operation under Article 26(5).",
        answer: "See each session's timeline, and what led to what.",
        counted: &[("Referrals", HemTriggered), ("Sessions revoked", SessionRevoked)],
    },
    Provision {
        number: "12(3)(a)",
        asks: "The start and end of each use are recorded.",
        answer: "Each session has the times of its opening and its close.",
        counted: &[("Opened", SessionOpened), ("Closed", SessionClosing)],
    },
    Provision {
        number: "12(3)(b), (c)",
        asks: "The reference database, and the input that led to a match, are recorded.",
        answer: "Not covered. The GEC has no field for either.",
        counted: &[],
    },
    Provision {
        number: "12(3)(d)",
        asks: "The people who verified the results are identified.",
        answer: "Each answer to a referral names the account that gave it. The operator must say \
                 which person that is.",
        counted: &[("Answers", HemDecisionReceived)],
    },
];

pub fn write(page: &mut Page<'_>) -> io::Result<()> {
    if !page.verdict.valid {
        return page
            .put("<p>A record that failed verification is not offered as evidence.</p>\n", &[]);
    }
    page.put(
        "<p>Article 12 of Regulation (EU) 2024/1689 sets out record-keeping for high-risk AI \
         systems. This table says where to look. <b>It is not a finding of compliance</b>, nor that \
         the Article applies. Paragraph 3 concerns only remote biometric identification (Annex III, \
         point 1(a)). Counts include entries that have expired.</p>\
         <table class=\"article\"><thead><tr><th>Provision<th>In short<th>What the GEC keeps\
         <th>In this record</thead>\n",
        &[],
    )?;
    for Provision { number, asks, answer, counted } in &PROVISIONS {
        page.put("<tr><td><b>{}</b><td>{}<td>{}<td>", &[number, asks, answer])?;
        for (name, kind) in *counted {
            page.put("{}: {}<br>", &[name, &figure(page.story.count(*kind))])?;
        }
    }
    page.put(
        "</table><p class=\"note\">Article 19(1) has providers keep such logs for at least six \
         months, unless other law provides otherwise. This page does not check that.</p>\n",
        &[],
    )
}
