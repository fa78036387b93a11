"""The generated Rust files: the design's constants, and the self-test's rows."""

import numpy as np

from ..._base.rust import array, option, rust_string
from ...detectors._plan import Plan
from ...detectors._protocol import Spec
from ._test_rows import SelfTest

_NOTICE = "//! Written by `kfbank export`. To change it, export again.\n"


def _models(spec: Spec) -> tuple[str, int]:
    """Return a function that builds the models, and the count of their constants."""
    dtype, design = spec.dtype, spec.design()
    first, entries, count = design.models[0][1], [], 0
    for number, (_, matrices) in enumerate(design.models):
        lines = []
        for name, values in matrices.items():
            if number == 0:
                needed = name in ("A", "C", "Q", "R", "P0") or bool(values.any())
            else:
                needed = not np.array_equal(values, first[name])
            if needed:
                field = name.title().replace("_", "")
                lines.append(f"        (Field::{field}, &{array(values.ravel(), dtype)}),\n")
                count += values.size
        entries.append(f"    &[\n{''.join(lines)}    ],\n")
    source = f"""use kfbank::{{Field, Model}};

/// The first model's matrices, then those in which each other model differs.
static MATRICES: [&[(Field, &[Real])]; {len(entries)}] = [
{"".join(entries)}];

fn models() -> Result<[Model<Real, Shape>; {len(entries)}], kfbank::Error> {{
    let model = |own: &[(Field, &[Real])]| {{
        let matrices = MATRICES[0].iter().chain(own);
        let start = Model::builder(Shape {{}});
        matrices
            .fold(start, |model, (field, values)| model.entries(*field, values.iter().copied()))
            .build()
    }};
    let first = model(&[])?;
    let mut models = core::array::from_fn(|_| first.clone());
    for (slot, own) in models.iter_mut().zip(MATRICES) {{
        *slot = model(own)?;
    }}
    Ok(models)
}}"""
    return source, count


def design_source(spec: Spec, plan: Plan) -> tuple[str, int]:
    """Return `design.rs`, and the bytes of its constants."""
    single, model = spec.dtype == "float32", next(iter(spec.models.values()))
    constants, size, build = plan.constants, plan.constant_bytes, plan.build
    if constants is None:
        constants, count = _models(spec)
        size, build = size + count * (4 if single else 8), ["let models = models()?;", *build]
    arms = "".join(
        f"        {number} => out.get_mut(..{length}).map(|out| {fill}), // {name}\n"
        for number, (name, (length, fill)) in enumerate(plan.readable.items())
    )
    body = "".join(f"    {line}\n" for line in build)
    imports = "use kfbank::nalgebra::Const;\n\n" if "Const<" in plan.type else ""
    source = f"""{_NOTICE}
{imports}/// The precision.
pub type Real = {"f32" if single else "f64"};
/// The number of states.
pub const STATES: usize = {spec.states};
/// The values in one row of measurements.
pub const OUTPUTS: usize = {model.n_outputs};
/// The values in one row of inputs.
pub const INPUTS: usize = {model.n_inputs};
/// Those three sizes.
pub type Shape = kfbank::Fixed<STATES, OUTPUTS, INPUTS>;
/// The detector.
pub type Monitor = {plan.type};
/// The names of the faults, by the numbers in alarms.
pub static NAMES: &[&core::ffi::CStr] = &[{", ".join(map(rust_string, spec.names))}];

/// Builds the monitor. It fails only if the constants have been changed.
pub fn new() -> Result<Monitor, kfbank::Error> {{
{body}}}

/// Copies output number `what` of the latest row to `out`, if there is one and it has room.
pub fn read(monitor: &Monitor, what: u32, out: &mut [Real]) -> Option<()> {{
    match what {{
{arms}        _ => None,
    }}
}}

{constants}
"""
    return source, size


def rows_source(test: SelfTest, dtype: str) -> str:
    """Return `rows.rs`."""
    y, u = ("".join(f"    {array(row, dtype)},\n" for row in rows) for rows in (test.y, test.u))
    alarms = ", ".join(
        f"({i}, {option(onset)}, {option(fault)})" for i, onset, fault in test.alarms
    )
    return f"""{_NOTICE}
use super::design::{{INPUTS, OUTPUTS, Real}};

/// The rows of the self-test.
pub const ROWS: usize = {len(test.y)};
/// The row, onset and fault of each alarm that Python gave for them.
pub static ALARMS: &[(u64, Option<u64>, Option<usize>)] = &[{alarms}];
/// Their measurements.
pub static Y: [[Real; OUTPUTS]; ROWS] = [
{y}];
/// Their inputs.
pub static U: [[Real; INPUTS]; ROWS] = [
{u}];
"""
