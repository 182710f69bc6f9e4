//! The demo's parties, each in a directory of its own. Only cards pass between them.

use std::path::{Path, PathBuf};

use anyhow::Result;
use gec_qemu::{Firmware, Kernel, Release};
use gec_records::anchors::RootOfTrust;
use gec_records::card::PartyRole;
use gec_records::key::KeyId;
use gec_records::{Name, name};

use crate::deployment::{
    self, Anchoring, Deployment, Init, Platform, TPM_ROOT, TRUST, runtime_path,
};
use crate::party::{self, NewParty, Party, TrustFile};
use crate::services::{Children, Service};

const WITNESSES: [Name; 3] = [name!("witness-1"), name!("witness-2"), name!("witness-3")];

pub(super) struct Cast {
    pub deployment: Deployment,
    pub agent: Party,
    pub approver: Party,
    /// The regulator's.
    pub trust: PathBuf,
    verifier: Party,
    transparency: Party,
    witnesses: Vec<Party>,
}

impl Cast {
    pub fn gather(root: &Path, platform: Platform) -> Result<Self> {
        let new =
            |role, name: Name| Party::init(&root.join(name.as_str()), &NewParty::new(role, name));
        let verifier = new(PartyRole::Verifier, name!("verifier"))?;
        let transparency = new(PartyRole::Transparency, name!("transparency"))?;
        let witnesses = WITNESSES.iter().map(|name| new(PartyRole::Witness, *name));
        let witnesses = witnesses.collect::<Result<Vec<_>>>()?;
        let agent = new(PartyRole::Agent, name!("refund-agent"))?;
        let approver = new(PartyRole::Approver, name!("reviewer"))?;

        let dir = root.join("release");
        let release = (platform == Platform::Qemu).then(|| pack(&dir)).transpose()?;
        let services = [&verifier, &transparency].into_iter().chain(&witnesses);
        let cards: Vec<_> = services.map(|party| party.card.clone()).collect();
        let init = Init {
            anchoring: Anchoring { cards: cards.clone(), ..Anchoring::default() },
            release: release.is_some().then_some(dir),
            ..Init::throwaway(platform)
        };
        let deployment = deployment::init(&root.join("operator"), &init)?;
        let operator = deployment.own_card(None)?;

        (platform == Platform::Appliance).then(|| crate::attest::enrol(&deployment)).transpose()?;
        let trust_machine = |trust: &mut TrustFile| match &release {
            Some(release) => {
                trust.add_release(release)?;
                trust.add_root(&deployment.path(TPM_ROOT), RootOfTrust::Emulated)
            }
            None if platform == Platform::Appliance => trust.add(&deployment.path(TRUST)),
            None => Ok(trust.allow_unattested()),
        };
        for party in [&verifier, &approver].into_iter().chain(&witnesses) {
            TrustFile::change(&party.path(TRUST), |trust| trust.add_card(operator.clone()))?;
        }
        for party in [&transparency, &approver] {
            TrustFile::change(&party.path(TRUST), |trust| trust.add_card(verifier.card.clone()))?;
        }
        for party in [&verifier, &approver] {
            TrustFile::change(&party.path(TRUST), trust_machine)?;
        }
        gec_os::file::create_directory(root.join("regulator"))?;
        let trust = root.join("regulator").join(TRUST);
        TrustFile::change(&trust, |trust| {
            let mut all = cards.into_iter().chain([operator, approver.card.clone()]);
            all.try_for_each(|card| trust.add_card(card).map(drop))?;
            trust_machine(trust)
        })?;
        Ok(Self { deployment, agent, approver, trust, verifier, transparency, witnesses })
    }

    pub fn serve(&self) -> Result<Children> {
        let mut children = Children::none()?;
        let witnesses = self.witnesses.iter().map(|party| (Service::Witness, party));
        let others =
            [(Service::Verifier, &self.verifier), (Service::Transparency, &self.transparency)];
        for (service, party) in witnesses.chain(others) {
            children.add(service, &party.dir, &party::connect(&party.card)?)?;
        }
        Ok(children)
    }

    /// The verifier is told last, since the instance starts as soon as it is.
    pub fn enrol(&self, instance: KeyId) -> Result<()> {
        let parties = self.witnesses.iter().chain([&self.approver, &self.verifier]);
        let mut files = [self.trust.clone()].into_iter().chain(parties.map(|it| it.path(TRUST)));
        files.try_for_each(|file| {
            TrustFile::change(&file, |trust| Ok(trust.add_instance(instance))).map(drop)
        })
    }
}

fn pack(dir: &Path) -> Result<Release> {
    let name = concat!("gec ", env!("CARGO_PKG_VERSION"), " as packed for the demo");
    let kernel = Kernel::fetch(&gec_qemu::default_cache_dir()?)?;
    Ok(Release::pack(name, &runtime_path()?, &kernel, &Firmware::system()?, dir)?)
}
