//! The two halves of an update with all channels at once, for any gain.

use crate::base::lanes::Lanes;
use crate::base::linalg::{add_scaled, dot, factor_definite, multiply, row, row_mut, symmetrize};
use crate::base::shape::Shape;
use crate::filter::Sensor;

/// Fills `cross_covariances` with `P h` for each channel, and factors `H P Hᵀ + R = L diag(pivots) Lᵀ`, with
/// `L` in `triangle`.
#[inline(always)]
pub(crate) fn factor_innovation<V: Lanes, S: Shape>(
    p: &[V],
    sensor: &Sensor<V, S>,
    cross_covariances: &mut [V],
    triangle: &mut [V],
    pivots: &mut [V],
) {
    let m = sensor.z.len();
    let n = sensor.h.len() / m;
    for j in 0..m {
        multiply(row_mut(cross_covariances, j, n), p, row(&sensor.h, j, n));
        multiply(&mut row_mut(triangle, j, m)[..j + 1], &sensor.h, row(cross_covariances, j, n));
        triangle[j * m + j] = triangle[j * m + j] + sensor.variance[j];
    }
    factor_definite(triangle, pivots);
}

/// `P ← (I - K H) P (I - K H)ᵀ + K R Kᵀ`, a row at a time. `gain` has a row for each channel.
#[inline(always)]
pub(crate) fn update<V: Lanes, S: Shape>(
    p: &mut [V],
    sensor: &Sensor<V, S>,
    cross_covariances: &[V],
    gain: &[V],
    per_channel: &mut [V],
) {
    let m = sensor.z.len();
    let n = sensor.h.len() / m;
    for i in 0..n {
        let p_row = row_mut(p, i, n);
        for j in 0..m {
            add_scaled(p_row, -gain[j * n + i], row(cross_covariances, j, n));
        }
        for j in 0..m {
            per_channel[j] =
                sensor.variance[j] * gain[j * n + i] - dot(p_row, row(&sensor.h, j, n));
        }
        for j in 0..m {
            add_scaled(p_row, per_channel[j], row(gain, j, n));
        }
    }
    symmetrize(p, n);
}
