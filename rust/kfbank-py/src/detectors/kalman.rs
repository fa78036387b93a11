//! The plain filter, for a linear model and for equations.

use kfbank::traced::Traced;
use kfbank::{Detector, Dynamic, Error, Form, KalmanFilter, Lanes, Model, NonlinearFilter, Real};
use pyo3::prelude::*;

use crate::build::{Design, Recipe};
use crate::engine::Engine;
use crate::equations::Compiled;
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

impl Recipe for Compiled {
    fn build<V: Lanes>(
        &self,
        models: &[Model<V::Real, Dynamic>],
        form: Form,
    ) -> Result<impl Exposed<V::Real> + use<V>, Error> {
        Ok(NonlinearFilter::new(&self.model(&models[0])?, form))
    }
}

macro_rules! expose {
    ($filter:ty) => {
        impl<T: Real> Exposed<T> for $filter {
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
    };
}

expose!(KalmanFilter<T, Dynamic>);
expose!(NonlinearFilter<T, Dynamic, Traced<T>>);

#[pyfunction]
pub fn kalman_filter(design: Design) -> PyResult<Engine> {
    design.build(&Filter)
}

#[pyfunction]
pub fn nonlinear_filter(design: Design, equations: Compiled) -> PyResult<Engine> {
    design.build(&equations)
}
