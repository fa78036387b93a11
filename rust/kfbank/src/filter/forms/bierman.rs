//! Bierman's update of `P = U D Uᵀ`, which needs no square root.

use crate::base::lanes::Lanes;
use crate::base::linalg::{inverse_or_zero, row_mut};

/// Updates `Uᵀ` and `D`, given `f = Uᵀ h` and the noise variance `r`. Leaves `P h` in `cross`, and
/// returns the innovation's variance.
#[inline(always)]
pub(super) fn update<V: Lanes>(unit: &mut [V], d: &mut [V], f: &[V], r: V, cross: &mut [V]) -> V {
    let n = f.len();
    let mut variance = r;
    for j in 0..n {
        let (before, weighted) = (variance, d[j] * f[j]);
        variance = weighted.mul_add(f[j], before);
        d[j] = d[j] * (before / variance);
        let step = -f[j] / before;
        let column = row_mut(unit, j, n);
        for i in 0..j {
            let old = column[i];
            column[i] = step.mul_add(cross[i], old);
            cross[i] = old.mul_add(weighted, cross[i]);
        }
        cross[j] = weighted;
    }
    variance
}

/// `U D Uᵀ ← U D Uᵀ + weight a aᵀ`, by Gentleman's rotations without square roots. It uses up `a`.
#[inline(always)]
pub(super) fn add_rank_one<V: Lanes>(unit: &mut [V], d: &mut [V], mut weight: V, a: &mut [V]) {
    let n = d.len();
    for j in (0..n).rev() {
        let (pivot, before) = (a[j], d[j]);
        d[j] = (weight * pivot).mul_add(pivot, before);
        let inverse = inverse_or_zero(d[j]);
        let kept = inverse.if_greater(V::of(0.0), before * inverse, V::of(1.0));
        let taken = weight * pivot * inverse;
        weight = weight * kept;
        let column = row_mut(unit, j, n);
        for i in 0..j {
            let old = column[i];
            column[i] = taken.mul_add(a[i], kept * old);
            a[i] = (-pivot).mul_add(old, a[i]);
        }
    }
}
