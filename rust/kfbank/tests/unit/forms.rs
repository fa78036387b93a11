//! The five forms, against the textbook filter and a closed form.

use nalgebra::{Matrix2, Matrix3, Vector2, matrix, vector};

use super::common;
use crate::{Detector, Field, Fixed, Form, KalmanFilter, Model};

pub const ALL: [Form; 5] = [Form::Vector, Form::Scalar, Form::Potter, Form::Bierman, Form::Carlson];

/// The predictor form with correlated noise: Anderson and Moore, section 5.4.
#[test]
fn every_form_is_the_textbook_filter() {
    let [model, ..] = common::models::<f64, _>(Fixed::<2, 2, 1>);
    let square = |field| Matrix2::from_row_slice(model.entries(field));
    let [a, c, q, r, n, p0] =
        [Field::A, Field::C, Field::Q, Field::R, Field::N, Field::P0].map(square);
    let (b, (y, u)) = (Vector2::from_row_slice(model.entries(Field::B)), common::log::<f64>());
    for form in ALL {
        let (mut filter, mut x, mut p) = (KalmanFilter::new(&model, form), Vector2::zeros(), p0);
        for (y, &u) in y.chunks(2).zip(&u).take(200) {
            let (innovation, s) = (Vector2::from_row_slice(y) - c * x, c * p * c.transpose() + r);
            let inverse = s.try_inverse().unwrap();
            let square = innovation.dot(&(inverse * innovation));
            let loglik = -0.5 * ((core::f64::consts::TAU * s).determinant().ln() + square);
            filter.step_slices(y, &[u]).unwrap();
            assert!((filter.statistic() - loglik).abs() < 1e-9, "{form:?}");
            assert!((filter.x() - x - p * c.transpose() * inverse * innovation).norm() < 1e-9);
            let gain = (a * p * c.transpose() + n) * inverse;
            x = a * x + b * u + gain * innovation;
            p = a * p * a.transpose() + q - gain * s * gain.transpose();
        }
        assert!(filter.is_steady());
    }
}

#[test]
fn factored_forms_survive_an_update_that_rounding_makes_singular() {
    let (d, identity) = (1e-9, Matrix3::identity());
    let model = Model::builder(Fixed::<3, 2>).a(&identity).q(&Matrix3::zeros()).p0(&identity);
    let model =
        model.c(&matrix![1.0, 1.0, 1.0; 1.0, 1.0, 1.0 + d]).r(&(Matrix2::identity() * d * d));
    let (a, b) = (5.0 + 2.0 * d * (1.0 + d), -2.0 - d);
    let exact = matrix![a, -3.0, b; -3.0, a, b; b, b, 4.0 + d * d] / (a + 3.0);
    for form in [Form::Potter, Form::Bierman, Form::Carlson] {
        let mut filter = KalmanFilter::new(&model.clone().build().unwrap(), form);
        filter.step(&vector![0.0, 0.0]).unwrap();
        // 1 + d itself is rounded by 1e-7 of d.
        assert!((filter.p() - exact).amax() < 1e-6, "{form:?}");
    }
}
