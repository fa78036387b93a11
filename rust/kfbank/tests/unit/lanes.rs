//! Lanes of any count in plain code, so that every layout is tested on every machine.

use core::array::from_fn;
use core::ops::{Add, Div, Mul, Neg, Sub};

use crate::base::lanes::{Lanes, Sealed};

#[derive(Clone, Copy, Debug)]
pub struct Plain<const N: usize>([f64; N]);

impl<const N: usize> Plain<N> {
    fn zip(mut self, other: Self, operation: fn(f64, f64) -> f64) -> Self {
        // A `while` is several times quicker than an iterator in a debug build.
        let mut i = 0;
        while i < N {
            self.0[i] = operation(self.0[i], other.0[i]);
            i += 1;
        }
        self
    }
}

macro_rules! operators {
    ($($trait:ident $method:ident),*) => {$(
        impl<const N: usize> $trait for Plain<N> {
            type Output = Self;
            fn $method(self, other: Self) -> Self {
                self.zip(other, f64::$method)
            }
        }
    )*};
}
operators!(Add add, Sub sub, Mul mul, Div div);

impl<const N: usize> Neg for Plain<N> {
    type Output = Self;
    fn neg(self) -> Self {
        self.zip(self, |value, _| -value)
    }
}

impl<const N: usize> Sealed for Plain<N> {}

impl<const N: usize> Lanes for Plain<N> {
    type Real = f64;
    type Wide = Self;
    const COUNT: usize = N;

    fn splat(value: f64) -> Self {
        Self([value; N])
    }
    fn lanes(&self) -> &[f64] {
        &self.0
    }
    fn lanes_mut(&mut self) -> &mut [f64] {
        &mut self.0
    }
    fn mul_add(self, factor: Self, addend: Self) -> Self {
        self * factor + addend
    }
    fn sqrt(self) -> Self {
        Self(self.0.map(f64::sqrt))
    }
    fn abs(self) -> Self {
        Self(self.0.map(f64::abs))
    }
    fn ln(self) -> Self {
        Self(self.0.map(f64::ln))
    }
    fn exp(self) -> Self {
        Self(self.0.map(f64::exp))
    }
    fn if_greater(self, other: Self, then: Self, otherwise: Self) -> Self {
        Self(from_fn(|i| if self.0[i] > other.0[i] { then.0[i] } else { otherwise.0[i] }))
    }
    fn greater_bits(self, other: Self) -> u64 {
        (0..N).map(|i| u64::from(self.0[i] > other.0[i]) << i).sum()
    }
    fn larger(self, other: Self) -> Self {
        self.zip(other, f64::max)
    }
    fn max_lane(self) -> f64 {
        self.0.into_iter().fold(f64::NEG_INFINITY, f64::max)
    }
    fn sum_lanes(self) -> f64 {
        self.0.iter().sum()
    }
    fn vectorize<R>(work: impl FnOnce() -> R) -> R {
        work()
    }
    fn load(values: &[f64]) -> Self {
        Self(from_fn(|i| values[i]))
    }
    fn store(self, values: &mut [f64]) {
        values[..N].copy_from_slice(&self.0);
    }
    fn with_lane_of(mut self, index: usize, other: Self) -> Self {
        self.0[index % N] = other.0[index % N];
        self
    }
    fn preceded_by(self, before: Self) -> Self {
        Self(from_fn(|i| if i == 0 { before.0[N - 1] } else { self.0[i - 1] }))
    }
    fn followed_by(self, after: Self) -> Self {
        Self(from_fn(|i| if i + 1 == N { after.0[0] } else { self.0[i + 1] }))
    }
}
