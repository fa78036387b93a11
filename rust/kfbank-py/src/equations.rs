//! Traced equations, from the Python layer's description of them to the core's.

use std::sync::Arc;

use kfbank::traced::{Instruction, Interpreter, Operation, Program, Table, Traced};
use kfbank::{Approximation, Dynamic, Error, Model, NonlinearModel, Real};
use pyo3::prelude::*;

use crate::build::rounded;

/// An operation's name, the slot of its result, and three operands.
type Line = (String, u32, u32, u32, u32);

/// It mirrors `Program` in the Python layer.
#[derive(FromPyObject)]
struct Listing {
    states: usize,
    inputs: usize,
    constants: Vec<f64>,
    /// Each point's place, value and slope.
    tables: Vec<Vec<(f64, f64, f64)>>,
    slots: usize,
    setup: Vec<Line>,
    body: Vec<Line>,
    results: Vec<u32>,
}

/// A program, and the values of its parameters.
#[derive(FromPyObject)]
pub struct Function(Listing, Vec<f64>);

fn instructions(lines: &[Line]) -> Result<Vec<Instruction>, Error> {
    let read = |(name, target, a, b, c): &Line| {
        let operation = Operation::named(name).ok_or(Error::Setting("an operation is unknown"))?;
        Ok(Instruction { operation, target: *target, operands: [*a, *b, *c] })
    };
    lines.iter().map(read).collect()
}

impl Function {
    pub fn interpreter<T: Real>(&self) -> Result<Interpreter<T>, Error> {
        let Self(listing, parameters) = self;
        let point = |&(x, y, slope): &(f64, f64, f64)| (T::of(x), T::of(y), T::of(slope));
        let tables = listing.tables.iter().map(|points| Table::new(points.iter().map(point)));
        let program = Program {
            sizes: (listing.states, listing.inputs, parameters.len()),
            constants: rounded(&listing.constants),
            tables: tables.collect::<Result<_, _>>()?,
            slots: listing.slots,
            setup: instructions(&listing.setup)?,
            body: instructions(&listing.body)?,
            results: listing.results.clone(),
        };
        Interpreter::new(Arc::new(program), &rounded(parameters))
    }
}

/// What a nonlinear model has beyond its noises. It mirrors `Compiled` in the Python layer.
#[derive(FromPyObject)]
pub struct Compiled {
    f: Function,
    h: Function,
    q: Option<Function>,
    r: Option<Function>,
    readers: Vec<Option<Vec<usize>>>,
    unscented: bool,
    state_periods: Vec<f64>,
    channel_periods: Vec<f64>,
}

impl Compiled {
    pub fn model<T: Real>(
        &self,
        noises: &Model<T, Dynamic>,
    ) -> Result<NonlinearModel<T, Dynamic, Traced<T>>, Error> {
        let equations = Traced {
            f: self.f.interpreter()?,
            h: self.h.interpreter()?,
            q: self.q.as_ref().map(Function::interpreter).transpose()?,
            r: self.r.as_ref().map(Function::interpreter).transpose()?,
            readers: self.readers.clone(),
        };
        let approximation =
            if self.unscented { Approximation::Unscented } else { Approximation::Extended };
        let model = noises.edit().build_nonlinear(equations)?.with_approximation(approximation);
        model.with_periods(&rounded(&self.state_periods), &rounded(&self.channel_periods))
    }
}
