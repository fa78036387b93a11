//! The row of a hypothesis that is held as offsets from a [`Base`](super::Base).

use crate::base::lanes::Lanes;
use crate::base::linalg::row;
use crate::base::shape::Dims;

/// The numbers for one age: `-G`; the gains; for each channel, `-g k` with each one before it and
/// then its weight; and last the peak. `read` turns each into lanes.
pub(super) struct Entry<'a, E, F> {
    numbers: &'a [E],
    read: F,
    /// Whether the gains are other than 0. Work is saved where the compiler can see that they are not.
    learns: bool,
}

#[inline(always)]
pub(super) fn entry_size(Dims { n, m, .. }: Dims) -> usize {
    2 * m * n + m * (m + 1) / 2 + 1
}

/// An entry for a block whose lanes have consecutive ages.
#[inline(always)]
pub(super) fn by_lane<V: Lanes>(numbers: &[V]) -> Entry<'_, V, impl Fn(&V) -> V> {
    #[inline(always)]
    fn read<V: Lanes>(lanes: &V) -> V {
        *lanes
    }
    Entry { numbers, read, learns: true }
}

/// An entry for a block whose lanes all have the age of lane 0.
#[inline(always)]
pub(super) fn shared<E: Lanes, V: Lanes<Real = E::Real>>(
    numbers: &[E],
    learns: bool,
) -> Entry<'_, E, impl Fn(&E) -> V> {
    #[inline(always)]
    fn read<E: Lanes, V: Lanes<Real = E::Real>>(lanes: &E) -> V {
        V::splat(lanes.lane(0))
    }
    Entry { numbers, read, learns }
}

/// Takes the base's `innovations` in `offsets`, leaves the hypotheses' own there, and returns the
/// log-likelihood.
///
/// Unlike a `KnownGain`, it finds all innovations from the old offsets, so none waits for another.
#[inline(always)]
pub(super) fn correct<V: Lanes, E>(
    dims: Dims,
    Entry { numbers, read, learns }: &Entry<E, impl Fn(&E) -> V>,
    innovations: &mut [V],
    offsets: &mut [V],
) -> V {
    let Dims { n, m, .. } = dims;
    let (g, rest) = numbers[..entry_size(dims)].split_at(m * n);
    let (k, rest) = rest.split_at(m * n);
    let (innovations, offsets) = (&mut innovations[..m], &mut offsets[..n]);
    for pair in 0..m.div_ceil(2) {
        let (j, last) = (2 * pair, (2 * pair + 1).min(m - 1));
        let (mut sums, g) = ([innovations[j], innovations[last]], [row(g, j, n), row(g, last, n)]);
        for i in 0..n {
            sums = [
                read(&g[0][i]).mul_add(offsets[i], sums[0]),
                read(&g[1][i]).mul_add(offsets[i], sums[1]),
            ];
        }
        [innovations[j], innovations[last]] = sums;
    }
    let mut loglik = read(&rest[m * (m + 1) / 2]);
    for j in 0..m {
        let (own, k) = (&rest[j * (j + 1) / 2..][..j + 1], row(k, j, n));
        let mut innovation = innovations[j];
        for before in 0..if *learns { j } else { 0 } {
            innovation = read(&own[before]).mul_add(innovations[before], innovation);
        }
        innovations[j] = innovation;
        loglik = (read(&own[j]) * innovation).mul_add(innovation, loglik);
        for i in 0..if *learns { n } else { 0 } {
            offsets[i] = read(&k[i]).mul_add(innovation, offsets[i]);
        }
    }
    loglik
}
