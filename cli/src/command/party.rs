//! `gec party`.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use gec_operator::change;
use gec_operator::deployment::{Anchoring, Deployment};
use gec_operator::party::{CARD, Card, NewParty, Party};
use gec_records::card::PartyRole;
use gec_records::key::KeyId;
use gec_records::{Name, Time};
use serde_json::json;

use super::Report;
use super::request::Signing;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a party's keys and its card, in the directory that --dir names
    #[command(
        after_help = "Example:\n  gec party init witness --name witness.example --dir witness"
    )]
    Init {
        /// verifier, witness, transparency, approver or agent
        role: PartyRole,
        /// What others will know it by. An approver's or an agent's is its principal's name
        #[arg(long)]
        name: Name,
        /// Where a service listens [default: a free port on loopback]
        #[arg(long, value_name = "ADDRESS")]
        listen: Option<SocketAddr>,
        /// Where others reach it, if not at that address
        #[arg(long)]
        url: Option<String>,
        /// For a verifier that takes over a deployment: that one's verifier/verifier.db
        #[arg(long, value_name = "FILE")]
        import: Option<PathBuf>,
    },
    /// Bring your card up to date and show it, or write one for a witness that runs other software
    #[command(after_help = "Example:\n  gec party card --name operator.example")]
    Card {
        /// For a deployment: the operator's name on the card
        #[arg(long, conflicts_with = "vkey")]
        name: Option<Name>,
        /// That witness's verifier key
        #[arg(long, value_name = "KEY", requires_all = ["url", "out"])]
        vkey: Option<String>,
        /// That witness's submission prefix
        #[arg(long, requires = "vkey")]
        url: Option<String>,
        /// Also write the card here
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
    },
    /// Replace your key. What the old one signed stays valid
    #[command(after_help = "Example:\n  gec party rotate --dir witness")]
    Rotate {
        /// Replace the TLS certificate and its authority instead
        #[arg(long)]
        tls: bool,
    },
    /// Say on your card that an old key may have been in other hands
    #[command(
        after_help = "Example:\n  gec party revoke --dir witness --since 2026-03-01T09:00:00Z"
    )]
    Revoke {
        /// By default, the key before the one in use
        #[arg(long, value_name = "KEY_ID")]
        key_id: Option<KeyId>,
        #[arg(long, value_name = "TIME")]
        since: Time,
    },
    /// In a deployment, take up parties' cards. In an agent's directory, take up its credentials
    #[command(after_help = "Example:\n  gec party accept verifier/card.json witness/card.json")]
    Accept {
        #[arg(value_name = "FILE")]
        files: Vec<PathBuf>,
        #[command(flatten)]
        witnessing: Witnessing,
        /// Take a witness out of the anchors
        #[arg(long, value_name = "NAME")]
        drop_witness: Vec<Name>,
        #[command(flatten)]
        signing: Signing,
    },
}

#[derive(clap::Args)]
pub struct Witnessing {
    /// How many witnesses must cosign, besides the verifier [default: more than half]
    #[arg(long, value_name = "N")]
    witness_threshold: Option<u64>,
    /// How long the log may go unwitnessed before nothing is permitted [default: 30]
    #[arg(long, value_name = "SECONDS")]
    witness_window: Option<u64>,
}

impl Witnessing {
    pub fn with(&self, cards: Vec<Card>) -> Anchoring {
        let (threshold, window_seconds) = (self.witness_threshold, self.witness_window);
        Anchoring { cards, threshold, window_seconds, dropped_witnesses: Vec::new() }
    }

    pub fn is_given(&self) -> bool {
        self.witness_threshold.or(self.witness_window).is_some()
    }
}

fn shown(done: &str, card: &Card, path: &Path) -> Result<Report> {
    let text =
        format!("{done} {card}.\nHand the others {}, which holds nothing secret.", path.display());
    Ok(Report::new(
        text,
        json!({"card": card.to_value()?, "path": path, "key_id": card.key().id().to_string()}),
    ))
}

pub fn run(dir: &Path, command: Command) -> Result<Report> {
    let path = dir.join(CARD);
    match command {
        Command::Init { role, name, listen, url, import } => shown(
            "Made the",
            &Party::init(dir, &NewParty { role, name, listen, url, import })?.card,
            &path,
        ),
        Command::Card { vkey: Some(vkey), url: Some(url), out: Some(out), .. } => {
            let card = Card::of_witness(&vkey, &url)?;
            card.write(&out)?;
            shown("Wrote the card of the", &card, &out)
        }
        Command::Card { name, out, .. } => own_card(dir, name, out),
        Command::Rotate { tls } => {
            ensure!(
                Party::is_in(dir) || Deployment::open(dir).is_err(),
                "an operator runs `gec key rotate operator`"
            );
            let mut party = Party::open(dir)?;
            if tls {
                party.renew_tls()?
            } else {
                party.rotate()?
            }
            let done = if tls {
                "Restart it, to serve the new certificate of the"
            } else {
                "It now signs as the"
            };
            shown(done, &party.card, &path)
        }
        Command::Revoke { key_id, since } => {
            let mut party = Party::is_in(dir).then(|| Party::open(dir)).transpose()?;
            let mut card = match &party {
                Some(party) => party.card.clone(),
                None => Deployment::open(dir)?.own_card(None)?,
            };
            let previous = card.keys.iter().rev().nth(1).map_or(card.key(), |own| own.key);
            let key_id = key_id.unwrap_or(previous.id());
            card.revoke(key_id, since)?;
            match &mut party {
                Some(party) => {
                    party.card = card.clone();
                    party.publish()?
                }
                None => card.write(&path)?,
            }
            shown(&format!("Revoked key {key_id} of the"), &card, &path)
        }
        Command::Accept { files, .. } if Party::is_in(dir) => {
            let [grant] = &files[..] else { bail!("give the one file that `gec agent add` wrote") };
            let credentials = Party::open(dir)?.take_grant(grant)?;
            let text =
                format!("Its credentials, with its private key, are in {}.", credentials.display());
            Ok(Report::new(text, json!({"credentials": credentials})))
        }
        Command::Accept { files, witnessing, drop_witness, signing } => {
            let cards = files.iter().map(|file| Card::read(file)).collect::<Result<Vec<_>>>()?;
            let mut lines: Vec<_> =
                cards.iter().map(|card| format!("Accepted the {card}.")).collect();
            let is_principal =
                |card: &Card| matches!(card.role, PartyRole::Approver | PartyRole::Agent);
            let (principals, services): (Vec<_>, Vec<_>) =
                cards.into_iter().partition(is_principal);
            let reanchors =
                !services.is_empty() || !drop_witness.is_empty() || witnessing.is_given();
            ensure!(reanchors || !principals.is_empty(), "give a card, or a setting to change");
            let mut deployment = Deployment::open(dir)?;
            for card in principals {
                change::rekey(
                    &deployment,
                    &deployment.client()?,
                    &signing.caller(&deployment)?,
                    card,
                )?;
            }
            if reanchors {
                change::accept(
                    &mut deployment,
                    Anchoring { dropped_witnesses: drop_witness, ..witnessing.with(services) },
                )?;
                lines.push("The enclave boots with the new anchors. Run `gec agent add` again if the verifier's key changed.".into());
            }
            Ok(Report::done(lines.join("\n")))
        }
    }
}

fn own_card(dir: &Path, name: Option<Name>, out: Option<PathBuf>) -> Result<Report> {
    let deployment = (!Party::is_in(dir)).then(|| Deployment::open(dir)).transpose()?;
    ensure!(deployment.is_some() || name.is_none(), "a party keeps the name that it was made with");
    let card = match &deployment {
        Some(deployment) => deployment.own_card(name)?,
        None => Party::open(dir)?.card,
    };
    out.as_ref().map_or(Ok(()), |out| card.write(out))?;
    let mut report = shown("This is the", &card, &out.unwrap_or(dir.join(CARD)))?;
    if let Some(deployment) = deployment
        && let Some((instance, vkey)) = deployment.instance_or_waiting().zip(deployment.log_vkey()?)
    {
        report.text += &format!(
            "\nIts instance is {instance}.\nA witness that runs other software knows its log as {vkey}"
        );
        report.json["gec_instance_id"] = instance.to_string().into();
        report.json["log_vkey"] = vkey.into();
    }
    Ok(report)
}
