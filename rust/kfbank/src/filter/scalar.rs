//! The conventional update, one channel at a time.

use crate::base::lanes::{Lanes, Real};
use crate::base::linalg::{
    add_dot, add_scaled, dot, multiply_symmetric, row_mut, set_scaled, subtract_square, symmetrize,
};

/// Updates `p` for the channel `h` with noise variance `r`. Leaves `P h` in `spread`, and returns
/// the innovation's variance. With `may_branch`, the lanes together choose the formula.
#[inline(always)]
pub(crate) fn update<V: Lanes>(
    p: &mut [V],
    h: &[V],
    r: V,
    spread: &mut [V],
    gain: &mut [V],
    may_branch: bool,
) -> V {
    let n = h.len();
    multiply_symmetric(spread, p, h);
    let variance = add_dot(r, h, spread);
    // The plain P - k h P loses the digits by which the variance exceeds r, and costs half as much.
    let harmless = V::of(if V::Real::EPSILON < 1e-10 { 1000.0 } else { 4.0 });
    if may_branch && (r * harmless).all_greater(variance) {
        // With one vector on both sides, P stays exactly symmetric.
        set_scaled(gain, V::of(1.0) / variance.sqrt(), spread);
        subtract_square(p, gain);
        return variance;
    }
    set_scaled(gain, V::of(1.0) / variance, spread);
    // Joseph's (I - k h) P (I - k h)ᵀ + k r kᵀ in O(n²). The second pass is zero in exact
    // arithmetic; it restores what a large P rounds away in the first.
    for i in 0..n {
        let p_row = row_mut(p, i, n);
        add_scaled(p_row, -gain[i], spread);
        let lost = r * gain[i] - dot(h, p_row);
        add_scaled(p_row, lost, gain);
    }
    symmetrize(p, n);
    variance
}
