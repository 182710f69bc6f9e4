//! The PCR values that travel beside a quote, and the file in which tpm2-tools keeps them.
//!
//! That file is a little-endian memory image: a TPML_PCR_SELECTION, a count, and that many
//! TPML_DIGESTs, with every array at its full capacity.

use crate::wire::Reader;
use crate::{HashAlgorithm, Malformed, Pcrs};

const STRUCTURE: &str = "PCR file";
const SELECTION_SLOTS: usize = 16;
const SELECTION_BYTES: usize = 8;
const DIGEST_SLOTS: usize = 8;
const DIGEST_BYTES: usize = 64;

/// Banks in signing order, each with its PCR indices in rising order.
pub(super) type Selection = Vec<(HashAlgorithm, Vec<u32>)>;

pub(super) fn indices(bitmap: &[u8]) -> Vec<u32> {
    let bits = bitmap.iter().flat_map(|byte| (0..8).map(move |bit| byte >> bit & 1 == 1));
    (0..).zip(bits).filter_map(|(index, set)| set.then_some(index)).collect()
}

pub(super) fn describe(selection: &Selection) -> String {
    let banks = selection.iter().map(|(bank, indices)| {
        let indices: Vec<_> = indices.iter().map(u32::to_string).collect();
        format!("{bank}:{}", indices.join(","))
    });
    banks.collect::<Vec<_>>().join("+")
}

/// Claimed PCR values of one or more banks.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PcrValues(Vec<(HashAlgorithm, Pcrs)>);

impl From<Pcrs> for PcrValues {
    fn from(sha256: Pcrs) -> Self {
        Self::default().with_bank(HashAlgorithm::Sha256, sha256)
    }
}

impl PcrValues {
    /// Sets the values of one bank, which goes last.
    pub fn with_bank(mut self, bank: HashAlgorithm, pcrs: Pcrs) -> Self {
        self.0.retain(|(other, _)| *other != bank);
        if !pcrs.is_empty() {
            self.0.push((bank, pcrs));
        }
        self
    }

    pub fn bank(&self, bank: HashAlgorithm) -> Option<&Pcrs> {
        self.banks().find_map(|(other, pcrs)| (other == bank).then_some(pcrs))
    }

    pub fn banks(&self) -> impl Iterator<Item = (HashAlgorithm, &Pcrs)> {
        self.0.iter().map(|(bank, pcrs)| (*bank, pcrs))
    }

    pub(super) fn selection(&self) -> Selection {
        self.banks().map(|(bank, pcrs)| (bank, pcrs.keys().copied().collect())).collect()
    }

    /// These values in the order of `selection`, if they are exactly the selected ones.
    pub(super) fn arranged_as(&self, selection: &Selection) -> Option<Self> {
        let banks = selection.iter().map(|(bank, indices)| {
            let pcrs = self.bank(*bank).filter(|pcrs| pcrs.keys().eq(indices))?;
            Some((*bank, pcrs.clone()))
        });
        banks.collect::<Option<_>>().filter(|_| selection.len() == self.0.len()).map(Self)
    }

    /// What the quote's digest is the hash of. `None` if a value has the wrong size, since bytes
    /// moved from one PCR to its neighbour would hash the same.
    pub(super) fn concatenated(&self) -> Option<Vec<u8>> {
        self.is_well_sized().then(|| self.values().flatten().copied().collect())
    }

    fn is_well_sized(&self) -> bool {
        self.banks().all(|(bank, pcrs)| pcrs.values().all(|value| value.len() == bank.size()))
    }

    fn values(&self) -> impl Iterator<Item = &Vec<u8>> {
        self.0.iter().flat_map(|(_, pcrs)| pcrs.values())
    }

    /// Reads the file that `tpm2_quote --pcr` writes and `tpm2_checkquote --pcr` reads.
    pub fn from_file(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut reader = Reader::new(STRUCTURE, bytes);
        let banks = reader.u32_le()? as usize;
        if banks > SELECTION_SLOTS {
            return Err(reader.malformed(format!("it claims {banks} banks")));
        }
        let mut selection = Vec::new();
        for _ in 0..banks {
            let (id, size, bitmap) = (reader.u16_le()?, reader.u8()?, reader.array::<4>()?);
            let _alignment = reader.u8()?;
            let bitmap = bitmap.get(..size.into());
            let bitmap = bitmap.ok_or_else(|| reader.malformed("a selection is too wide"))?;
            selection.push((id, indices(bitmap)));
        }
        reader.take((SELECTION_SLOTS - banks) * SELECTION_BYTES)?;
        let mut digests = read_digests(reader)?.into_iter();

        let malformed = |problem: String| Malformed::new(STRUCTURE, problem);
        let mut values = Self::default();
        for (id, indices) in selection.into_iter().filter(|(_, indices)| !indices.is_empty()) {
            let bank = HashAlgorithm::from_tpm_id(id).filter(|bank| values.bank(*bank).is_none());
            let bank =
                bank.ok_or_else(|| malformed(format!("bank {id:#06x} is unknown or repeated")))?;
            let pcrs = indices.into_iter().map(|index| match digests.next() {
                Some(digest) if digest.len() == bank.size() => Ok((index, digest.to_vec())),
                _ => Err(malformed(format!("it has no {bank} value for PCR {index}"))),
            });
            values = values.with_bank(bank, pcrs.collect::<Result<_, _>>()?);
        }
        match digests.next() {
            None => Ok(values),
            Some(_) => Err(malformed("it has more values than it selects".into())),
        }
    }

    /// Writes that file. Fails on an index above 31 or a value of the wrong size.
    pub fn to_file(&self) -> Result<Vec<u8>, Malformed> {
        if !self.is_well_sized() {
            return Err(Malformed::new(STRUCTURE, "a value has the wrong size for its bank"));
        }
        let count = |count: usize| (count as u32).to_le_bytes();
        let mut file = count(self.0.len()).to_vec();
        for (bank, pcrs) in self.banks() {
            let bitmap =
                pcrs.keys().try_fold(0, |map, index| Some(map | 1u32.checked_shl(*index)?));
            let bitmap = bitmap.ok_or_else(|| Malformed::new(STRUCTURE, "a PCR is above 31"))?;
            file.extend(bank.tpm_id().to_le_bytes());
            file.push(if bitmap >> 24 == 0 { 3 } else { 4 });
            file.extend(bitmap.to_le_bytes());
            file.push(0);
        }
        file.resize(4 + SELECTION_SLOTS * SELECTION_BYTES, 0);

        let values: Vec<_> = self.values().collect();
        file.extend(count(values.len().div_ceil(DIGEST_SLOTS)));
        for list in values.chunks(DIGEST_SLOTS) {
            file.extend(count(list.len()));
            for slot in 0..DIGEST_SLOTS {
                let value = list.get(slot).map_or(&[][..], |value| value);
                file.extend((value.len() as u16).to_le_bytes());
                file.extend(value.iter().chain(std::iter::repeat(&0)).take(DIGEST_BYTES));
            }
        }
        Ok(file)
    }
}

fn read_digests(mut reader: Reader<'_>) -> Result<Vec<&[u8]>, Malformed> {
    let mut digests = Vec::new();
    for _ in 0..reader.u32_le()? {
        let used = reader.u32_le()? as usize;
        if used > DIGEST_SLOTS {
            return Err(reader.malformed(format!("a list claims {used} values")));
        }
        for _ in 0..used {
            let size = reader.u16_le()?;
            let digest = reader.take(DIGEST_BYTES)?.get(..size.into());
            digests.push(digest.ok_or_else(|| reader.malformed("a value is too long"))?);
        }
        reader.take((DIGEST_SLOTS - used) * (2 + DIGEST_BYTES))?;
    }
    reader.finish()?;
    Ok(digests)
}
