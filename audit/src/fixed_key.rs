//! Ed25519 verification for a key that has signed a great many records.
//!
//! It is the check of RFC 8032 5.1.7 as `ed25519-dalek` makes it, one signature at a time: `S` is
//! canonical, and `[S]B - [k]A` encodes to exactly `R`. Only the arithmetic is cheaper. Multiples of
//! `A` and `B` are looked up, which leaves no doublings, and the encodings share one inversion.
//! Every input is public, so nothing here needs to take constant time.

use std::iter::successors;
use std::sync::LazyLock;

use curve25519_dalek::constants::ED25519_BASEPOINT_POINT;
use curve25519_dalek::edwards::CompressedEdwardsY;
use curve25519_dalek::{EdwardsPoint, Scalar};
use gec_records::key::Ed25519;
use sha2::{Digest, Sha512};

/// How many signatures are checked at once.
pub const AT_ONCE: usize = 64;
const HALF: usize = 128;

static BASEPOINT: LazyLock<Multiples> = LazyLock::new(|| Multiples::of(ED25519_BASEPOINT_POINT));

/// Row `i` holds the point times `256^i`, times 1 to 128. It takes 640 KiB.
struct Multiples(Vec<EdwardsPoint>);

impl Multiples {
    fn of(mut unit: EdwardsPoint) -> Self {
        let mut all = Vec::with_capacity(32 * HALF);
        for _ in 0..32 {
            all.extend(successors(Some(unit), |multiple| Some(multiple + unit)).take(HALF));
            unit = all.last().map_or(unit, |half| half + half);
        }
        Self(all)
    }

    /// Reads `scalar` as digits from -127 to 128. It is below 2^253, so no carry is left over.
    fn add_to(&self, mut sum: EdwardsPoint, scalar: &Scalar) -> EdwardsPoint {
        let mut carry = false;
        for (row, byte) in self.0.chunks(HALF).zip(scalar.as_bytes()) {
            let digit = usize::from(*byte) + usize::from(carry);
            carry = digit > HALF;
            let size = if carry { 2 * HALF - digit } else { digit };
            if let Some(multiple) = size.checked_sub(1).and_then(|index| row.get(index)) {
                sum = if carry { sum - multiple } else { sum + multiple };
            }
        }
        sum
    }
}

pub struct FixedKey {
    key: Ed25519,
    negated: Multiples,
}

/// A signature's `R`, and the point that it must be the encoding of.
pub struct Claim(CompressedEdwardsY, EdwardsPoint);

impl FixedKey {
    /// None for a key that is not on the curve, or is of small order.
    pub fn new(key: Ed25519) -> Option<Self> {
        let point =
            CompressedEdwardsY(key.0).decompress().filter(|point| !point.is_small_order())?;
        Some(Self { key, negated: Multiples::of(-point) })
    }

    /// None if the signature is malformed. Whether it is good is for [`settle`] to say.
    pub fn claim(&self, message: &[&[u8]], signature: &[u8; 64]) -> Option<Claim> {
        let (r, s) = (signature.first_chunk()?, signature.last_chunk()?);
        let s = Scalar::from_canonical_bytes(*s).into_option()?;
        let mut hash = Sha512::new().chain_update(r).chain_update(self.key.0);
        message.iter().for_each(|part| hash.update(part));
        let k = Scalar::from_bytes_mod_order_wide(&hash.finalize().into());
        let point = self.negated.add_to(BASEPOINT.add_to(EdwardsPoint::default(), &s), &k);
        Some(Claim(CompressedEdwardsY(*r), point))
    }
}

/// Whether each claim holds.
pub fn settle(claims: &[Option<Claim>]) -> impl Iterator<Item = bool> {
    claims.chunks(AT_ONCE).flat_map(|claims| {
        let point = |index: usize| Some(claims.get(index).and_then(Option::as_ref)?.1);
        let points: [_; AT_ONCE] = std::array::from_fn(|index| point(index).unwrap_or_default());
        let encodings = claims.iter().zip(EdwardsPoint::compress_batch(&points));
        encodings.map(|(claim, found)| claim.as_ref().is_some_and(|Claim(r, _)| *r == found))
    })
}

#[cfg(test)]
#[allow(clippy::unwrap_used, clippy::indexing_slicing)]
mod tests {
    use curve25519_dalek::constants::EIGHT_TORSION;
    use gec_records::key::Signer;

    use super::*;

    fn scalar(seed: usize) -> Scalar {
        Scalar::from_bytes_mod_order_wide(&Sha512::digest(seed.to_be_bytes()).into())
    }

    /// Returns how many are good.
    fn assert_agrees_with_the_library(key: Ed25519, signed: &[(Vec<u8>, [u8; 64])]) -> usize {
        let fixed = FixedKey::new(key).unwrap();
        let claims: Vec<_> = signed.iter().map(|(text, sig)| fixed.claim(&[text], sig)).collect();
        let expected = signed.iter().map(|(text, sig)| key.verify(&[text], sig).is_ok());
        assert_eq!(settle(&claims).collect::<Vec<_>>(), expected.collect::<Vec<_>>());
        settle(&claims).filter(|holds| *holds).count()
    }

    #[test]
    fn looked_up_products_are_right_at_the_edges_of_each_digit() {
        let edges = [0, 1, 127, 128, 129, 255].map(|byte| {
            let mut bytes = [byte; 32];
            bytes[31] &= 0x0f;
            Scalar::from_bytes_mod_order(bytes)
        });
        for factor in edges.into_iter().chain([-Scalar::ONE]).chain((0..200).map(scalar)) {
            let product = BASEPOINT.add_to(EdwardsPoint::default(), &factor);
            assert_eq!(product, EdwardsPoint::mul_base(&factor));
        }
    }

    #[test]
    fn every_changed_bit_of_a_signature_is_refused_and_its_neighbours_are_not() {
        let signer = Signer::from_seed(&[7; 32]);
        let mut signed = Vec::new();
        for bit in 0..512usize {
            let text = vec![b'x'; bit];
            let (good, mut bad) = (signer.sign(&[&text]), signer.sign(&[&text]));
            bad[bit / 8] ^= 1 << (bit % 8);
            signed.extend([(text.clone(), good), (text, bad), (vec![b'y'], good)]);
        }
        // The same `S` plus the order of the group.
        let (text, mut large) = signed[0].clone();
        let mut carry = 1;
        for (byte, more) in large[32..].iter_mut().zip((-Scalar::ONE).to_bytes()) {
            let sum = u16::from(*byte) + u16::from(more) + carry;
            (*byte, carry) = (sum.to_le_bytes()[0], sum >> 8);
        }
        signed.push((text, large));
        assert_eq!(assert_agrees_with_the_library(signer.public(), &signed), 512);
    }

    /// These are the signatures on which Ed25519 implementations, and batch checks, disagree.
    #[test]
    fn points_with_a_part_of_small_order_fare_as_in_the_library() {
        for twist in EIGHT_TORSION {
            assert!(FixedKey::new(Ed25519(twist.compress().0)).is_none());
            let key = Ed25519((EdwardsPoint::mul_base(&scalar(0)) + twist).compress().0);
            let sign = |seed: usize| {
                let nonce = if seed < 8 { Scalar::ZERO } else { scalar(seed) };
                let r = (EdwardsPoint::mul_base(&nonce) + EIGHT_TORSION[seed % 8]).compress().0;
                let k =
                    Scalar::from_bytes_mod_order_wide(&Sha512::digest([r, key.0].concat()).into());
                (Vec::new(), [r, (nonce + k * scalar(0)).to_bytes()].concat().try_into().unwrap())
            };
            let signed: Vec<_> = (0..100).map(sign).collect();
            assert!((1..50).contains(&assert_agrees_with_the_library(key, &signed)));
        }
    }
}
