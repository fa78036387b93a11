//! The chi-square tail, against published tables.

use libm::log;

use crate::base::chi_square::{level, log_tail};

#[test]
fn levels_match_the_tables() {
    let table = [
        (1, 0.05, 3.841_459),
        (2, 0.01, 9.210_340),
        (5, 0.001, 20.515_006),
        (100, 0.05, 124.342_113),
    ];
    for (freedom, tail, value) in table {
        assert!((level(freedom, log(tail)) - value).abs() < 1e-6, "{freedom}");
    }
}

#[test]
fn the_two_series_meet() {
    for freedom in [1, 2, 3, 52, 255, 512] {
        let jump = log_tail(freedom, 1200.0 + 1e-9) - log_tail(freedom, 1200.0);
        assert!(jump.abs() < 1e-8, "{freedom}: {jump}");
    }
    assert!((log_tail(2, 1e6) + 5e5).abs() < 1e-6);
}
