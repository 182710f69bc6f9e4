//! Saves and loads a table a row at a time, so that none is ever copied onto the stack.

use core::hash::Hash;

use gec_records::buffer::{Full, Write};
use gec_records::wire::write_postcard;
use heapless::index_map::FnvIndexMap;
use heapless::{Deque, Vec};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// An `Option` whose empty form is zero bytes. One other byte would move the whole of a static
/// state out of zeroed memory and into the image.
#[repr(u8)]
pub(super) enum Slot<T> {
    Empty,
    Filled(T),
}

impl<T> Slot<T> {
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        if let Self::Filled(row) = self { Some(row) } else { None }.into_iter()
    }
}

pub(crate) trait Table {
    fn empty(&mut self);
    fn save(&self, out: &mut dyn Write) -> Result<(), Full>;
    /// Adds the rows at the start of `bytes`, and returns what follows them.
    fn load<'a>(&mut self, bytes: &'a [u8]) -> Option<&'a [u8]>;
}

fn save(
    count: usize,
    mut rows: impl Iterator<Item: Serialize>,
    out: &mut dyn Write,
) -> Result<(), Full> {
    write_postcard(&count, out)?;
    rows.try_for_each(|row| write_postcard(&row, out))
}

fn load<Row: DeserializeOwned>(bytes: &[u8], mut add: impl FnMut(Row) -> bool) -> Option<&[u8]> {
    let (count, rows) = postcard::take_from_bytes::<usize>(bytes).ok()?;
    (0..count).try_fold(rows, |rest, _| {
        let (row, rest) = postcard::take_from_bytes(rest).ok()?;
        add(row).then_some(rest)
    })
}

macro_rules! tables {
    ($([$($generics:tt)*] $table:ty, $empty:expr, $add:expr;)*) => {$(
        impl<T: Serialize + DeserializeOwned, $($generics)*> Table for $table {
            fn empty(&mut self) {
                let empty: fn(&mut Self) = $empty;
                empty(self);
            }

            fn save(&self, out: &mut dyn Write) -> Result<(), Full> {
                save(self.iter().count(), self.iter(), out)
            }

            fn load<'a>(&mut self, bytes: &'a [u8]) -> Option<&'a [u8]> {
                let add: fn(&mut Self, _) -> bool = $add;
                load(bytes, |row| add(self, row))
            }
        }
    )*};
}

tables! {
    [] Slot<T>, |table| *table = Slot::Empty,
        |table, row| matches!(core::mem::replace(table, Slot::Filled(row)), Slot::Empty);
    [const N: usize] Vec<T, N>, |table| table.clear(), |table, row| table.push(row).is_ok();
    [const N: usize] Deque<T, N>, |table| table.clear(), |table, row| table.push_back(row).is_ok();
    [K: Serialize + DeserializeOwned + Eq + Hash, const N: usize] FnvIndexMap<K, T, N>,
        |table| table.clear(), |table, (key, row)| table.insert(key, row).is_ok();
}
