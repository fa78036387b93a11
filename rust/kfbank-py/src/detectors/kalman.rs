//! The plain filter.

use kfbank::{Detector, Dynamic, Error, Form, KalmanFilter, Lanes, Model, Real};
use pyo3::prelude::*;

use crate::build::{Design, Recipe};
use crate::engine::Engine;
use crate::exposed::{Exposed, Output};

struct Filter;

impl Recipe for Filter {
    fn build<V: Lanes>(
        &self,
        models: &[Model<V::Real, Dynamic>],
        form: Form,
    ) -> Result<impl Exposed<V::Real> + use<V>, Error> {
        Ok(KalmanFilter::new(&models[0], form))
    }
}

impl<T: Real> Exposed<T> for KalmanFilter<T, Dynamic> {
    fn outputs(&self, _: &[T]) -> Vec<Output> {
        let Dynamic { states: n, outputs: m, .. } = self.shape();
        vec![("x", vec![n]), ("P", vec![n, n]), ("innovation", vec![m])]
    }

    fn write(&self, output: usize, _: &[T], out: &mut [T]) {
        match output {
            0 => out.copy_from_slice(self.state()),
            1 => self.write_covariance(out),
            _ => self.write_innovation(out),
        }
    }
}

#[pyfunction]
pub fn kalman_filter(design: Design) -> PyResult<Engine> {
    design.build(&Filter)
}
