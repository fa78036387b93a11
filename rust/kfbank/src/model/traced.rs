//! A model's equations, as programs that the Python package has traced.

use alloc::vec::Vec;

use super::Equations;
use super::program::Interpreter;
use crate::base::lanes::Lanes;

/// [`Equations`] that are interpreted.
#[derive(Clone)]
pub struct Traced<V: Lanes> {
    /// The next state. For an extended filter, its Jacobian follows.
    pub f: Interpreter<V>,
    /// The channels, likewise.
    pub h: Interpreter<V>,
    /// `Q`, if it is a function.
    pub q: Option<Interpreter<V>>,
    /// `R`, if it is a function.
    pub r: Option<Interpreter<V>>,
    /// For each input, the channels that read it; or none if the step to the next row does.
    pub readers: Vec<Option<Vec<usize>>>,
}

impl<V: Lanes> Equations<V> for Traced<V> {
    fn f(&mut self, x: &[V], u: &[V::Real], next: &mut [V], jacobian: Option<&mut [V]>) {
        self.f.run(x, u, next, jacobian.unwrap_or_default());
    }

    fn h(&mut self, x: &[V], u: &[V::Real], y: &mut [V], jacobian: Option<&mut [V]>) {
        self.h.run(x, u, y, jacobian.unwrap_or_default());
    }

    fn q(&mut self, u: &[V::Real], q: &mut [V]) -> bool {
        self.q.as_mut().map(|program| program.run(&[], u, q, &mut [])).is_some()
    }

    fn r(&mut self, u: &[V::Real], r: &mut [V]) -> bool {
        self.r.as_mut().map(|program| program.run(&[], u, r, &mut [])).is_some()
    }

    fn needs_input(&self, input: usize, is_seen: impl Fn(usize) -> bool) -> bool {
        match self.readers.get(input) {
            Some(Some(channels)) => channels.iter().any(|&channel| is_seen(channel)),
            _ => true,
        }
    }
}
