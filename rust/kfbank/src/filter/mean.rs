//! The mean work of a row, on plain slices: the same code serves filters in RAM and tables in flash.

use crate::base::lanes::Lanes;
use crate::base::linalg::{add_scaled, copy, dot, row, subtract_dot};
use crate::base::panels;
use crate::base::shape::{Dims, SMALL};

/// Entry `j` of one stream's `values`, in every lane.
#[inline(always)]
pub(crate) fn shared<V: Lanes>(values: &[V::Real]) -> impl Fn(usize) -> V {
    #[inline(always)]
    move |j| V::splat(values[j])
}

/// `z = L⁻¹ (y - D u - offset)`, with `L` the identity if `mixing` is none. A channel that
/// `is_missing` gives 0.
#[inline(always)]
pub(crate) fn measurement<V: Lanes>(
    dims: Dims,
    z: &mut [V],
    (y, u): (impl Fn(usize) -> V, impl Fn(usize) -> V),
    (d, offset): (&[V], &[V]),
    mixing: Option<&[V]>,
    is_missing: impl Fn(usize) -> bool,
) {
    let Dims { m, p, .. } = dims;
    let (z, offset) = (&mut z[..m], &offset[..m]);
    for j in 0..m {
        let mut value = y(j) - offset[j];
        for input in 0..p {
            value = d[j * p + input].mul_add(-u(input), value);
        }
        if let Some(mixing) = mixing {
            value = value - dot(&z[..j], row(mixing, j, m));
        }
        z[j] = if is_missing(j) { V::of(0.0) } else { value };
    }
}

/// `drift = offset + B u + carry z`, from the input and measurement of the row before.
#[inline(always)]
pub(crate) fn drift<V: Lanes>(
    dims: Dims,
    drift: &mut [V],
    offset: &[V],
    (b, u): (&[V], impl Fn(usize) -> V),
    carried: Option<(&[V], &[V])>,
) {
    let Dims { n, m, p, .. } = dims;
    let drift = &mut drift[..n];
    copy(drift, offset);
    for j in 0..p {
        for i in 0..n {
            drift[i] = b[i * p + j].mul_add(u(j), drift[i]);
        }
    }
    let Some((carry, z)) = carried else { return };
    for j in 0..m {
        for i in 0..n {
            drift[i] = carry[i * m + j].mul_add(z[j], drift[i]);
        }
    }
}

/// `next = a x + drift`.
#[inline(always)]
pub(crate) fn predict<V: Lanes>(dims: Dims, next: &mut [V], a: &[V], x: &[V], drift: &[V]) {
    let n = dims.n;
    let (next, a, drift, x) = (&mut next[..n], &a[..n * n], &drift[..n], &x[..n]);
    if dims.unrolled || n <= SMALL {
        // Column by column, so that the rows' sums overlap in time.
        copy(next, drift);
        for j in 0..n {
            for i in 0..n {
                next[i] = x[j].mul_add(a[i * n + j], next[i]);
            }
        }
    } else {
        panels::multiply(next, drift, a, x);
    }
}

/// Turns the prediction `x` into the estimate, with a gain's three parts, and returns the row's
/// log-likelihood. `observe` gets each channel's innovation, given the channels before it.
#[inline(always)]
pub(crate) fn correct<V: Lanes>(
    dims: Dims,
    x: &mut [V],
    (h, z): (&[V], &[V]),
    (k, weight, peak): (&[V], &[V], V),
    mut observe: impl FnMut(usize, V),
) -> V {
    let Dims { n, m, .. } = dims;
    let (x, h, z, k, weight) = (&mut x[..n], &h[..m * n], &z[..m], &k[..m * n], &weight[..m]);
    let mut loglik = peak;
    for j in 0..m {
        let innovation = subtract_dot(z[j], x, row(h, j, n));
        add_scaled(x, innovation, row(k, j, n));
        loglik = (weight[j] * innovation).mul_add(innovation, loglik);
        observe(j, innovation);
    }
    loglik
}
