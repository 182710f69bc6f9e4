//! An enclave that gives no evidence of its code.

use gec_records::anchors::{RootOfTrust, Trust};
use gec_records::machine::{self, Abilities};
use gec_records::{Digest, Time};

use super::{Error, Machine, Vouched};

pub(super) struct Unattested;

impl Machine for Unattested {
    fn abilities(&self) -> Abilities {
        machine::PROCESS
    }

    fn appraise(&self, _: &[u8], trust: &Trust<'_>, _: Time) -> Result<Vouched, Error> {
        if !trust.allow_unattested {
            return Err(Error::Unattested);
        }
        Ok(Vouched {
            root_of_trust: RootOfTrust::None,
            reference: None,
            endorsement_id: None,
            is_release: false,
            root: None,
            maker: None,
            caveat: None,
        })
    }

    fn claimed_id(&self) -> Option<Digest> {
        None
    }
}
