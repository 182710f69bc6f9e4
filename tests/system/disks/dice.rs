//! Choices that follow from a seed.

use gec_records::Digest;

pub struct Dice(Digest);

impl Dice {
    pub fn new(seed: u64, stream: u64) -> Self {
        Self(Digest::of_parts(&[&seed.to_be_bytes(), &stream.to_be_bytes()]))
    }

    pub fn below(&mut self, limit: u64) -> u64 {
        self.0 = Digest::of(&self.0.0);
        u64::from_be_bytes(*self.0.0.first_chunk().unwrap()) % limit
    }

    pub fn one_in(&mut self, times: u64) -> bool {
        self.below(times) == 0
    }

    pub fn shuffle<T>(&mut self, items: &mut [T]) {
        for last in 1..items.len() {
            items.swap(last, self.below(last as u64 + 1) as usize);
        }
    }
}
