//! The size that a detector has with fixed sizes, worked out while the sizes are still variables.
//!
//! A C header must give that size before anything is compiled. It is the struct's size with every
//! array empty, which the compiler knows, and the arrays, which each struct's `array_bytes` counts.
//! An exported crate asserts the result, so a count that is too low fails its build.

use nalgebra::Const;

use super::lanes::Lanes;
use super::shape::Fixed;

/// The shape and the length with which every array is empty.
pub(crate) type Empty = Fixed<0, 0, 0>;
pub(crate) type Zero = Const<0>;

/// The bytes of `count` values of type `E`, with the padding that may follow them.
pub(crate) fn values<E>(count: usize) -> usize {
    (count * size_of::<E>()).next_multiple_of(8)
}

/// The same for floats of `V`'s precision: firmware has one lane.
pub(crate) fn reals<V: Lanes>(count: usize) -> usize {
    values::<V::Real>(count)
}

/// The bytes of `count` structs, each of them an `E` when empty, with `arrays` more.
pub(crate) fn structs<E>(count: usize, arrays: usize) -> usize {
    values::<E>(count) + count * arrays
}
