//! The conventional update of all channels at once, in Joseph's form.

use super::joseph;
use crate::base::lanes::Lanes;
use crate::base::linalg::{add_scaled, copy, row, row_mut};
use crate::base::shape::{Dims, Shape};
use crate::filter::{Gain, Sensor, Workspace};

/// Updates `p` and fills `gain`.
#[inline(always)]
pub(super) fn update<V: Lanes, S: Shape>(
    p: &mut [V],
    sensor: &Sensor<V, S>,
    gain: &mut Gain<V, S>,
    work: &mut Workspace<V, S>,
) {
    let Dims { n, m, .. } = Dims::of(work.shape);
    let Workspace { cross_covariances, full_gain, triangle, per_channel, .. } = work;

    joseph::factor_innovation(p, sensor, cross_covariances, triangle, per_channel);

    // Kᵀ = S⁻¹ H P. Halfway through the solution stand the gains of one channel after another.
    copy(full_gain, cross_covariances);
    gain.clear();
    for j in 0..m {
        let (above, current) = full_gain.split_at_mut(j * n);
        for i in 0..j {
            add_scaled(&mut current[..n], -triangle[j * m + i], row(above, i, n));
        }
        if sensor.seen[j] {
            gain.set_channel(j, &current[..n], per_channel[j], sensor.variance[j]);
        }
    }
    copy(full_gain, &gain.k);
    for j in (0..m).rev() {
        let (above, current) = full_gain.split_at_mut(j * n);
        for i in 0..j {
            add_scaled(row_mut(above, i, n), -triangle[j * m + i], current);
        }
    }

    joseph::update(p, sensor, cross_covariances, full_gain, per_channel);
}
