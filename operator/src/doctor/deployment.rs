//! What can be wrong with a deployment.

use std::net::{SocketAddr, TcpListener};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow, bail, ensure};
use gec_attestation::x509::Certificate;
use gec_os::{file, keyfile};
use gec_qemu::{Appliance, Image, Release, SoftwareTpm};
use gec_records::Time;
use gec_records::card::PartyRole;
use gec_records::jws::{Jws, TokenType};
use gec_records::key::PublicKey;
use gec_records::request::ROOT_OPERATOR;
use gec_transport::http;
use gec_transport::tls::TlsFiles;

use super::{Findings, Status, note, ok, stores};
use crate::deployment::*;
use crate::party;
use crate::policy::check_for_errors;

pub(super) type Outcome = Result<(Status, String)>;

/// The enclave refuses a request that is dated further ahead than this.
const CLOCK_TOLERANCE: Duration = Duration::from_secs(60);
const EXPIRY_NOTICE_DAYS: u64 = 30;

pub(super) fn examine(deployment: &Deployment, findings: &mut Findings) {
    findings.add(CONFIG, ok(deployment.path(CONFIG).display()));
    let trust = deployment.with_trust(|trust| trust.check().map_err(|fault| anyhow!(fault)));
    let anchors =
        deployment.with_anchors(|anchors| anchors.check().map_err(|fault| anyhow!(fault)));
    let are_sound = [(TRUST, trust), (ANCHORS, anchors)].map(|(name, checked)| {
        let checked = checked.flatten();
        let is_sound = checked.is_ok();
        findings.add(name, checked.and_then(|()| ok("well formed")));
        is_sound
    }) == [true; 2];
    if are_sound {
        findings.add("parties", parties(deployment));
    }
    findings.add("disk", stores::disks(deployment));
    findings.add("policy", policy(deployment));
    findings.add("keys", keys(deployment));
    findings.add("certificate", certificate(deployment));
    if deployment.config.platform != Platform::Process {
        findings.add("image", image(deployment));
    }
    findings.add("clock", clock(deployment));

    let Config { host, verifier, transparency, .. } = &deployment.config;
    let ca = |ca: &Option<PathBuf>| ca.as_ref().map(|ca| deployment.path(ca));
    let serving = service(&host.url, Some(deployment.ca()), Some(host.listen));
    let is_up = matches!(serving, Ok((Status::Ok, _)));
    findings.add(HOST, serving);
    for (name, url, ca, listen) in [
        (VERIFIER, &verifier.url, ca(&verifier.ca), verifier.embedded.then_some(verifier.listen)),
        (
            TRANSPARENCY,
            &transparency.url,
            ca(&transparency.ca),
            transparency.embedded.then_some(transparency.listen),
        ),
    ] {
        let outcome = service(url, ca, listen).map(|(status, detail)| match status {
            Status::Note if is_up => (Status::Problem, format!("the host needs it: {detail}")),
            _ => (status, detail),
        });
        findings.add(name, outcome);
    }
    if are_sound {
        findings.add("log", stores::log(deployment, is_up));
    }
    findings.add("segments", stores::segments(deployment));
    findings.add("vault", stores::vault(deployment));
    if transparency.embedded {
        findings.add("transparency log", stores::transparency(deployment));
    }
    if is_up {
        findings.add("attestation", attestation(deployment));
        findings.add("readiness", readiness(deployment));
    }
}

/// The anchors, the trust file and the keys must all name the same parties.
fn parties(deployment: &Deployment) -> Outcome {
    let config = &deployment.config;
    let (operator, verifier, transparency, witnesses) = deployment.with_anchors(|it| {
        (it.operator, it.verifier, it.transparency.key, Vec::from_iter(it.witnesses()))
    })?;
    let operators_key = deployment.key_path(ROOT_OPERATOR);
    for (is_here, path, anchored) in [
        (operators_key.exists(), operators_key, PublicKey::Ed25519(operator)),
        (config.verifier.embedded, deployment.service_key(VERIFIER), PublicKey::Ed25519(verifier)),
        (config.transparency.embedded, deployment.service_key(TRANSPARENCY), transparency),
    ] {
        ensure!(
            !is_here || PublicKey::Ed25519(keyfile::load(&path)?.public()) == anchored,
            "{} is not the key that {ANCHORS} names: put the right one of the two back",
            path.display()
        );
    }
    deployment.with_trust(|trust| {
        let listed = trust.verifier_keys.iter().any(|key| key == verifier)
            && trust.operator_keys.iter().any(|key| key == operator);
        ensure!(listed, "{TRUST} does not list the operator and the verifier that {ANCHORS} names");
        let is_taken = trust.allow_unattested || config.platform != Platform::Process;
        ensure!(is_taken, "the platform `process` needs `allow_unattested` in {TRUST}");
        Ok(())
    })??;
    for name in witnesses.iter().map(|witness| witness.name) {
        let card = deployment.card_of(PartyRole::Witness, name)?;
        party::connect(
            &card.with_context(|| format!("cards/ has no card of the witness `{name}`"))?,
        )?;
    }
    if deployment.with_anchors(|anchors| anchors.threshold() > 0)? {
        keyfile::load(deployment.path(LOG_KEY))?;
    }
    ok(format_args!("the keys are those that {ANCHORS} names"))
}

fn policy(deployment: &Deployment) -> Outcome {
    let token = file::read(deployment.path(POLICY), 8 << 20).context("run `gec policy set`")?;
    let (mut scratch, mut claims) = (Vec::new(), Vec::new());
    let operator = PublicKey::Ed25519(deployment.with_anchors(|anchors| anchors.operator)?);
    let claims = Jws::parse(&token)
        .and_then(|token| token.verify(TokenType::Policy, &operator, &mut scratch, &mut claims))
        .with_context(|| {
            format!("{POLICY} is not signed by the operator of {ANCHORS}; run `gec policy set`")
        })?;
    let signed = claims.get("policies").and_then(|text| text.text()).map(|text| text.to_string());
    let text = file::read_text(deployment.path(POLICY_TEXT), 8 << 20)?;
    check_for_errors(&text).map_err(|why| anyhow!("{POLICY_TEXT}: {why}"))?;
    match signed == Some(text) {
        true => ok(format_args!("{POLICY_TEXT} is what was signed")),
        false => note(format_args!("{POLICY_TEXT} has changes that wait for `gec policy set`")),
    }
}

fn keys(deployment: &Deployment) -> Outcome {
    let principals = std::fs::read_dir(deployment.path("keys")).into_iter().flatten().flatten();
    let mut paths: Vec<_> = principals.map(|entry| entry.path()).collect();
    paths.extend([VERIFIER, TRANSPARENCY].map(|service| deployment.service_key(service)));
    paths.push(TlsFiles::in_directory(deployment.path(TLS)).key);
    paths.retain(|path| path.is_file());
    let is_open =
        |path: &&PathBuf| path.metadata().is_ok_and(|m| m.permissions().mode() & 0o77 != 0);
    let open: Vec<_> =
        paths.iter().filter(is_open).map(|path| path.display().to_string()).collect();
    ensure!(open.is_empty(), "open to other users: run `chmod 600 {}`", open.join(" "));
    ok(format_args!("{} private keys, each for its owner alone", paths.len()))
}

fn certificate(deployment: &Deployment) -> Outcome {
    let mut soonest: Option<(u64, PathBuf)> = None;
    for path in [TlsFiles::in_directory(deployment.path(TLS)).certificate, deployment.ca()] {
        let chain = Certificate::read_all(file::read_text(&path, 4 << 20)?.as_bytes())
            .with_context(|| path.display().to_string())?;
        let ends = chain.iter().map(|certificate| (certificate.not_after(), path.clone()));
        soonest = ends.chain(soonest).min();
    }
    let (end, path) = soonest.context("tls/ holds no certificate")?;
    let (end, now, path) = (Time::from_seconds(end), gec_os::now(), path.display());
    let remedy = "stop the deployment, and run `gec key renew-tls`";
    ensure!(end > now, "{path} expired at {end}: {remedy}");
    let Config { verifier, transparency, .. } = &deployment.config;
    let embedded = [(verifier.embedded, &verifier.url), (transparency.embedded, &transparency.url)];
    let urls: Vec<_> = embedded.iter().filter(|it| it.0).map(|it| it.1.as_str()).collect();
    let usable = TlsFiles::in_directory(deployment.path(TLS)).check(&deployment.ca(), &urls);
    usable.map_err(|why| anyhow!("{why}; {remedy}"))?;
    match end.seconds_since(now) / 86_400 {
        days @ ..EXPIRY_NOTICE_DAYS => note(format_args!("{path} has {days} days left: {remedy}")),
        _ => ok(format_args!("valid until {end}")),
    }
}

fn appliance(deployment: &Deployment) -> Outcome {
    let appliance = Appliance::open(&deployment.path(IMAGE)).context("run `gec image upgrade`")?;
    ensure!(
        appliance.uki().command_line().ends_with(&deployment.anchors_hash()?.hex().to_string()),
        "it was built for another {ANCHORS}: put that back, or run `gec image upgrade`"
    );
    ensure!(deployment.path(ENROLMENT).exists(), "no firmware is enrolled: run `gec image enrol`");
    ok("an appliance, on enrolled firmware; `gec doctor --attest` tries the machine")
}

fn image(deployment: &Deployment) -> Outcome {
    if deployment.has_software_tpm() {
        SoftwareTpm::open(&deployment.path(TPM)).context("run `gec replace-machine`")?;
    }
    if deployment.config.platform == Platform::Appliance {
        return appliance(deployment);
    }
    ensure!(deployment.config.host.tpm_device.is_none(), crate::launch::TPM_DEVICE);
    let image = Image::open(&deployment.path(IMAGE)).context("run `gec image upgrade`")?;
    ensure!(
        image.anchors_hash() == deployment.anchors_hash()?.0,
        "it was built for another {ANCHORS}: put that back, or run `gec image upgrade`"
    );
    if Release::is_in(image.dir()) {
        return ok(format_args!("release {:?}", Release::open(image.dir())?.name()));
    }
    let read = |path: &Path| file::read(path, 1 << 30);
    match read(&image.dir().join(RUNTIME))? == read(&runtime_path()?)? {
        true => ok(format_args!("this program's runtime, on Linux {}", image.kernel_release())),
        false => {
            note("its runtime is not this program's gec-enclave: `gec image upgrade` moves to it")
        }
    }
}

/// A clock that was set back shows in files that were written in its future.
fn clock(deployment: &Deployment) -> Outcome {
    for path in [deployment.files().journal(), deployment.path(POLICY), deployment.path(TRUST)] {
        let written = path.metadata().and_then(|file| file.modified()).ok();
        let ahead = written.and_then(|written| written.duration_since(SystemTime::now()).ok());
        let ahead = ahead.unwrap_or_default();
        ensure!(
            ahead <= CLOCK_TOLERANCE,
            "{} was written {} s from now: set the clock, as with `timedatectl set-ntp true`",
            path.display(),
            ahead.as_secs()
        );
    }
    let verifier = &deployment.config.verifier;
    let ca = verifier.ca.as_ref().map(|ca| deployment.path(ca));
    let client = http::Client::with_timeout(&verifier.url, ca.as_deref(), Duration::from_secs(3));
    let theirs = client.ok().and_then(|it| gec_kia_verifier::Client::new(it).time().ok()?);
    let own = gec_os::now();
    if let Some(theirs) = theirs {
        ensure!(
            theirs.seconds().abs_diff(own.seconds()) <= CLOCK_TOLERANCE.as_secs(),
            "the verifier's says {theirs}, and this machine's {own}: set the clock that is wrong"
        );
    }
    ok(own)
}

/// `listen` is given for a service that `gec up` starts. Another make may have no `/healthz`.
fn service(url: &str, ca: Option<PathBuf>, listen: Option<SocketAddr>) -> Outcome {
    let client = http::Client::with_timeout(url, ca.as_deref(), Duration::from_secs(3))?;
    let silence = match client.get("/healthz") {
        Ok(answer) if answer.status < 500 => return ok(format_args!("answers at {url}")),
        Ok(answer) => bail!("it answers {} at {url}: read its log", answer.status),
        Err(silence) => silence,
    };
    let listen = listen.with_context(|| format!("start it, or mend its `url`: {silence}"))?;
    let own: Option<SocketAddr> =
        url.trim_start_matches("https://").trim_end_matches('/').parse().ok();
    ensure!(
        own.is_none_or(|own| !own.ip().is_loopback() || own.port() == listen.port()),
        "its `url` is {url}, and it would listen on {listen}; make the two agree"
    );
    TcpListener::bind(listen).with_context(|| {
        format!(
            "{silence}. It cannot listen on {listen} either; free that port, or change `listen` and `url`"
        )
    })?;
    note(format_args!("not running, and {listen} is free; `gec up` starts it"))
}

fn attestation(deployment: &Deployment) -> Outcome {
    let mut client = deployment.client()?;
    client.patience = Duration::ZERO;
    let attestation = client.attestation().context("is the enclave still booting?")?;
    let (label, root, end) = (attestation.label, attestation.root_of_trust, attestation.expires_at);
    ensure!(
        end > gec_os::now(),
        "it expired at {end}: check the verifier and both clocks, then run `gec recover`"
    );
    ok(format_args!("{label}, root of trust {root}, until {end}"))
}

fn readiness(deployment: &Deployment) -> Outcome {
    let Some((code, detail)) = deployment.obstacle()? else { return ok("it can permit") };
    let remedy = if code == "ATTESTATION_LOST" { "; run `gec recover`" } else { "" };
    bail!("it permits nothing ({code}): {detail}{remedy}")
}
