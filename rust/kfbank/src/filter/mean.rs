//! A row's measurement and prediction, on plain slices: for filters in RAM and tables in flash.

use crate::base::lanes::Lanes;
use crate::base::linalg::{copy, dot, row};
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

/// `forcing = offset + B u + carry z`, from the input and measurement of the row before.
#[inline(always)]
pub(crate) fn forcing<V: Lanes>(
    dims: Dims,
    forcing: &mut [V],
    offset: &[V],
    (b, u): (&[V], impl Fn(usize) -> V),
    carried: Option<(&[V], &[V])>,
) {
    let Dims { n, m, p, .. } = dims;
    let forcing = &mut forcing[..n];
    copy(forcing, offset);
    for j in 0..p {
        for i in 0..n {
            forcing[i] = b[i * p + j].mul_add(u(j), forcing[i]);
        }
    }
    let Some((carry, z)) = carried else { return };
    for j in 0..m {
        for i in 0..n {
            forcing[i] = carry[i * m + j].mul_add(z[j], forcing[i]);
        }
    }
}

/// `next = a x + forcing`.
#[inline(always)]
pub(crate) fn predict<V: Lanes>(dims: Dims, next: &mut [V], a: &[V], x: &[V], forcing: &[V]) {
    let n = dims.n;
    let (next, a, forcing, x) = (&mut next[..n], &a[..n * n], &forcing[..n], &x[..n]);
    if dims.unrolled || n <= SMALL {
        // Column by column, so that the rows' sums overlap in time.
        copy(next, forcing);
        for j in 0..n {
            for i in 0..n {
                next[i] = x[j].mul_add(a[i * n + j], next[i]);
            }
        }
    } else {
        panels::multiply(next, forcing, a, x);
    }
}
