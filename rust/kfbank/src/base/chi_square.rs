//! The tail of the chi-square distribution with a whole number of degrees of freedom.

use libm::{erfc, exp, lgamma, log, sqrt};

/// The logarithm of the chance of exceeding `value`. Exact far beyond where that chance underflows.
pub(crate) fn log_tail(freedom: usize, value: f64) -> f64 {
    let (half, shape) = (value.max(0.0) / 2.0, freedom as f64 / 2.0);
    if half > 600.0 {
        // The terms h^k / k! from the last one down, relative to it.
        let (mut term, mut sum) = (1.0, 1.0);
        for k in 1..freedom / 2 + 8 {
            term *= (shape - k as f64) / half;
            sum += term;
        }
        return (shape - 1.0) * log(half) - half - lgamma(shape) + log(sum);
    }
    let (mut order, mut term, mut sum) = (0.0, exp(-half), 0.0);
    if freedom % 2 == 1 {
        (order, sum) = (0.5, erfc(sqrt(half)));
        term *= sqrt(half) * core::f64::consts::FRAC_2_SQRT_PI;
    }
    for _ in 0..freedom / 2 {
        sum += term;
        order += 1.0;
        term *= half / order;
    }
    log(sum).min(0.0)
}

/// The value whose [`log_tail`] is `wanted`, by bisection.
pub(crate) fn level(freedom: usize, wanted: f64) -> f64 {
    // Laurent and Massart's bound on the tail gives the upper end.
    let (mut low, mut high) = (0.0, 2.0 * freedom as f64 - 3.0 * wanted);
    for _ in 0..64 {
        let middle = (low + high) / 2.0;
        if log_tail(freedom, middle) > wanted {
            low = middle;
        } else {
            high = middle;
        }
    }
    high
}

/// The factor that takes a chi-square of `freedom` to the scale of one of `reference`, in that both
/// then reach `threshold` equally often.
pub(crate) fn rescaling(freedom: usize, reference: usize, threshold: f64) -> f64 {
    if freedom == reference || !threshold.is_finite() {
        return 1.0;
    }
    threshold / level(freedom, log_tail(reference, threshold).min(-1e-9))
}
