//! Whether an appraised boot may be the instance that it claims to be, with the key that it has.

use gec_attestation::enclave::Appraised;
use gec_records::attestation::{Binding, KeyOrigin, Notice, NoticeKind};
use gec_records::machine::Abilities;
use gec_records::{Digest, Time};

use crate::Error;
use crate::store::{Attestation, Instance, Key, Store, draft};
use crate::verifier::Refusal;

/// Records the boot and its key. Returns the instance and the number of this attestation.
pub(super) fn admit(
    store: Store<'_>,
    appraised: &Appraised<'_>,
    now: Time,
) -> Result<(Instance, u64), Refusal> {
    let (binding, endorsement) = (&appraised.binding, appraised.endorsement_id);
    let (id, key_id) = (binding.gec_instance_id, binding.public_key.id());
    let key = store.key(key_id)?;
    if key.as_ref().is_some_and(|key| key.compromised) {
        return Err(Error::KeyCompromised(key_id).into());
    }
    let abilities = appraised.abilities;
    if !abilities.keeps_key && binding.key_origin == KeyOrigin::Unsealed {
        return Err(Error::KeyPlanted.into());
    }
    let boot = Boot { store, binding, endorsement, abilities, key, now };
    let (instance, number) = match store.instance(id)? {
        None => (boot.enrol()?, 1),
        Some(instance) => {
            let newest = store.newest_attestation(id)?;
            (boot.continues(instance, &newest)?, newest.number + 1)
        }
    };
    if let Some(logged) = store.policy_version(id)?.filter(|v| *v > binding.policy_version) {
        return Err(Error::PolicyRollback { found: binding.policy_version, logged }.into());
    }
    store.certify(id, binding.public_key, endorsement, number)?;
    Ok((instance, number))
}

struct Boot<'a> {
    store: Store<'a>,
    binding: &'a Binding<'a>,
    endorsement: Option<Digest>,
    abilities: Abilities,
    /// What is on record of the bound key.
    key: Option<Key>,
    now: Time,
}

impl Boot<'_> {
    fn enrol(&self) -> Result<Instance, Refusal> {
        let id = self.binding.gec_instance_id;
        match (self.binding.key_origin, &self.key) {
            (KeyOrigin::Unsealed, _) => return Err(Error::KeyPlanted.into()),
            (KeyOrigin::Generated, Some(_)) => return Err(Error::KeyReused.into()),
            (KeyOrigin::Generated, None) => {}
        }
        if id != self.binding.public_key.id() {
            return Err(Error::InstanceUnknown(id).into());
        }
        let instance = Instance::new(id, self.endorsement);
        self.take_machine(&instance)?;
        Ok(instance)
    }

    fn continues(&self, mut instance: Instance, newest: &Attestation) -> Result<Instance, Refusal> {
        let (id, binding) = (instance.id, self.binding);
        if instance.endorsement.is_some() != self.endorsement.is_some() {
            return Err(Error::PlatformChanged.into());
        }
        // A key never leaves the machine and the instance that generated it.
        let key = self.key.as_ref();
        let own_key = key.filter(|key| key.instance == id && key.endorsement == self.endorsement);
        if own_key.is_some() && self.store.has_booted(id, binding.boot_id, binding.public_key)? {
            let renews =
                (newest.boot_id, newest.public_key) == (binding.boot_id, binding.public_key);
            return if renews { Ok(instance) } else { Err(Error::BootSuperseded.caused_by(id)) };
        }
        match (binding.key_origin, own_key) {
            (KeyOrigin::Unsealed, None) => return Err(Error::KeyPlanted.into()),
            (KeyOrigin::Unsealed, Some(key)) => self.check_unsealed(&instance, key)?,
            (KeyOrigin::Generated, _) if key.is_some() => return Err(Error::KeyReused.into()),
            (KeyOrigin::Generated, _) => self.check_successor(&instance, newest)?,
        }
        instance.endorsement = self.endorsement;
        self.take_machine(&instance)?;
        Ok(instance)
    }

    /// The host stores a new key only once it is certified. If it crashes in between, the key
    /// before comes back, and so a key retires only when a successor has signed the log.
    fn check_unsealed(&self, instance: &Instance, key: &Key) -> Result<(), Refusal> {
        if instance.endorsement != self.endorsement {
            return Err(Error::MachineNotEnrolled.into());
        }
        if self.store.was_witnessed_after(instance.id, key.rank)? {
            return Err(Error::KeyRetired.caused_by(instance.id));
        }
        Ok(())
    }

    fn check_successor(&self, instance: &Instance, newest: &Attestation) -> Result<(), Error> {
        if self.endorsement.is_some() && instance.endorsement == self.endorsement {
            return Ok(());
        }
        if let Some(order) = self.store.take_replacement(instance.id, self.now)? {
            let notice = draft(NoticeKind::MachineReplaced, &order.reason, self.now);
            let order = order.token.as_str().into();
            return self.store.add_notice(instance.id, Notice { order, ..notice });
        }
        if self.endorsement.is_some() {
            return Err(Error::MachineNotEnrolled);
        }
        // Without a TPM anyone can claim an instance. That is allowed only while it has no key in
        // use: its newest is compromised, or was perhaps lost in a crash before it signed anything.
        let current = self.store.key(newest.public_key.id())?.ok_or(Error::Damaged("key"))?;
        if current.compromised || !current.witnessed {
            Ok(())
        } else {
            Err(Error::SuccessorNotOrdered)
        }
    }

    /// Saves the instance, binds the machine to it and counts the boot.
    fn take_machine(&self, instance: &Instance) -> Result<(), Refusal> {
        self.store.save(instance)?;
        let Some(endorsement) = self.endorsement else { return Ok(()) };
        let machine = self.store.machine(endorsement)?;
        let counted = machine.as_ref().map_or(0, |machine| machine.boot_counter);
        let found =
            if self.abilities.counts_boots { self.binding.boot_counter } else { counted + 1 };
        if let Some(machine) = machine {
            let (owner, last) = (machine.instance, machine.boot_counter);
            if owner != instance.id && self.store.was_witnessed_after(owner, 0)? {
                let error = Error::MachineBound(owner);
                let is_its_machine = self.store.enrolled(owner)?.endorsement == self.endorsement;
                return Err(if is_its_machine { error.caused_by(owner) } else { error.into() });
            }
            if found <= last {
                return Err(Error::BootCounter { found, last }.caused_by(owner));
            }
            if owner != instance.id {
                // It crashed in its first boot, before the host could record who it was.
                self.store.forget(owner)?;
            }
        }
        Ok(self.store.count_boot(endorsement, instance.id, found)?)
    }
}
