//! A cursor over untrusted bytes. A length field can only select bytes that are already there.

/// Input that is not the structure it was given as.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the {structure} is malformed: {problem}")]
pub struct Malformed {
    pub structure: &'static str,
    pub problem: String,
}

impl Malformed {
    pub(crate) fn new(structure: &'static str, problem: impl ToString) -> Self {
        Self { structure, problem: problem.to_string() }
    }
}

pub(crate) struct Reader<'a> {
    structure: &'static str,
    rest: &'a [u8],
    offset: usize,
}

impl<'a> Reader<'a> {
    pub fn new(structure: &'static str, bytes: &'a [u8]) -> Self {
        Self { structure, rest: bytes, offset: 0 }
    }

    pub fn offset(&self) -> usize {
        self.offset
    }

    pub fn malformed(&self, problem: impl std::fmt::Display) -> Malformed {
        Malformed::new(self.structure, format!("{problem} (at byte {})", self.offset))
    }

    pub fn take(&mut self, length: usize) -> Result<&'a [u8], Malformed> {
        let (taken, rest) = self.rest.split_at_checked(length).ok_or_else(|| {
            self.malformed(format!("{length} bytes are needed and {} are left", self.rest.len()))
        })?;
        self.rest = rest;
        self.offset += length;
        Ok(taken)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        self.take(N)?.try_into().map_err(|error| self.malformed(error))
    }

    pub fn u8(&mut self) -> Result<u8, Malformed> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16_be(&mut self) -> Result<u16, Malformed> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32_be(&mut self) -> Result<u32, Malformed> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn u64_be(&mut self) -> Result<u64, Malformed> {
        self.array().map(u64::from_be_bytes)
    }

    pub fn u16_le(&mut self) -> Result<u16, Malformed> {
        self.array().map(u16::from_le_bytes)
    }

    pub fn u32_le(&mut self) -> Result<u32, Malformed> {
        self.array().map(u32::from_le_bytes)
    }

    /// The contents of a TPM2B: bytes after a big-endian 16-bit size.
    pub fn tpm2b(&mut self) -> Result<&'a [u8], Malformed> {
        let length = self.u16_be()?;
        self.take(length.into())
    }

    pub fn finish(self) -> Result<(), Malformed> {
        match self.rest.len() {
            0 => Ok(()),
            extra => Err(self.malformed(format!("{extra} bytes follow its end"))),
        }
    }
}
