//! The values that are bound to a statement's `?` marks.

use rusqlite::types::Value;

use super::DatabaseError;

pub trait Param {
    fn value(&self) -> Result<Value, DatabaseError>;
}

/// A tuple, or an array of one type.
pub trait Params {
    fn values(self) -> Result<Vec<Value>, DatabaseError>;
}

macro_rules! integers {
    ($($type:ty),*) => {$(
        impl Param for $type {
            fn value(&self) -> Result<Value, DatabaseError> {
                let too_large = |_| DatabaseError::TooLarge(self.to_string());
                i64::try_from(*self).map(Value::Integer).map_err(too_large)
            }
        }
    )*};
}

integers!(i32, i64, u32, u64, usize);

macro_rules! copied {
    ($($type:ty => $variant:ident),*) => {$(
        impl Param for $type {
            fn value(&self) -> Result<Value, DatabaseError> {
                Ok(Value::$variant(self[..].into()))
            }
        }
    )*};
}

copied!(str => Text, String => Text, [u8] => Blob, Vec<u8> => Blob);

impl<const N: usize> Param for [u8; N] {
    fn value(&self) -> Result<Value, DatabaseError> {
        self[..].value()
    }
}

impl<T: Param + ?Sized> Param for &T {
    fn value(&self) -> Result<Value, DatabaseError> {
        T::value(self)
    }
}

impl<T: Param> Param for Option<T> {
    fn value(&self) -> Result<Value, DatabaseError> {
        self.as_ref().map_or(Ok(Value::Null), T::value)
    }
}

impl<T: Param, const N: usize> Params for [T; N] {
    fn values(self) -> Result<Vec<Value>, DatabaseError> {
        self.iter().map(T::value).collect()
    }
}

impl<T: Param> Params for Vec<T> {
    fn values(self) -> Result<Vec<Value>, DatabaseError> {
        self.iter().map(T::value).collect()
    }
}

impl Params for () {
    fn values(self) -> Result<Vec<Value>, DatabaseError> {
        Ok(Vec::new())
    }
}

macro_rules! tuples {
    () => {};
    ($first:ident $($rest:ident)*) => {
        impl<$first: Param, $($rest: Param),*> Params for ($first, $($rest),*) {
            #[allow(non_snake_case, reason = "each value is named for its type")]
            fn values(self) -> Result<Vec<Value>, DatabaseError> {
                let ($first, $($rest),*) = self;
                Ok(vec![$first.value()?, $($rest.value()?),*])
            }
        }
        tuples!($($rest)*);
    };
}

tuples!(A B C D E F G H I J);
