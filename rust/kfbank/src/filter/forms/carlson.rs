//! Carlson's update of an upper triangular square root, `P = S Sᵀ`.

use crate::base::lanes::Lanes;
use crate::base::linalg::{clear, row_mut};

/// Updates `Sᵀ`, given `f = Sᵀ h` and the noise variance `r`. Leaves `P h` in `cross`, and returns
/// the innovation's variance.
#[inline(always)]
pub(super) fn update<V: Lanes>(root: &mut [V], f: &[V], r: V, cross: &mut [V]) -> V {
    let n = f.len();
    let mut variance = r;
    clear(cross);
    for j in 0..n {
        let before = variance;
        variance = f[j].mul_add(f[j], before);
        let shrink = (before / variance).sqrt();
        let step = -(f[j] * shrink / before);
        let column = row_mut(root, j, n);
        for i in 0..j + 1 {
            let old = column[i];
            column[i] = step.mul_add(cross[i], shrink * old);
            cross[i] = old.mul_add(f[j], cross[i]);
        }
    }
    variance
}
