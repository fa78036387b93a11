//! One Kalman filter over many streams without gaps, with a stream in each lane.

use alloc::vec;
use alloc::vec::Vec;

use super::{Form, KalmanFilter, Row, mean};
use crate::base::lanes::{Lanes, Real};
use crate::base::linalg::{copy, dot, row, row_mut};
use crate::base::shape::{Dims, Dynamic, SMALL, specialized};
use crate::detector::Advance;
use crate::{Error, Model};

/// The rows in one stretch. Each block of streams goes through a whole stretch at a time, so that
/// it reads and writes memory in runs.
const STRETCH: usize = 128;

/// The data and the results of [`filter_streams`], each as streams by rows by columns.
///
/// ```
/// # use kfbank::*;
/// let one = nalgebra::dmatrix![1.0];
/// let shape = Dynamic { states: 1, outputs: 1, inputs: 0 };
/// let model = Model::builder(shape).a(&one).c(&one).q(&one).r(&one).p0(&one).build()?;
/// let (y, mut loglik) = ([0.0, 1.0, 2.0, f64::NAN], [0.0; 4]);
/// let failed = filter_streams::<f64>(&model, Form::Scalar, Streams::new(2, &y, &[], &mut loglik))?;
/// assert_eq!(failed, [1]);
/// # Ok::<(), Error>(())
/// ```
#[non_exhaustive]
pub struct Streams<'a, T> {
    /// The rows in each stream.
    pub rows: usize,
    /// The measurements.
    pub y: &'a [T],
    /// The inputs.
    pub u: &'a [T],
    /// Room for each row's log-likelihood.
    pub loglik: &'a mut [T],
    /// Room for the state estimates, if they are wanted.
    pub x: Option<&'a mut [T]>,
    /// Room for the innovations, if they are wanted.
    pub innovation: Option<&'a mut [T]>,
}

impl<'a, T> Streams<'a, T> {
    /// Streams of `rows` rows, for their log-likelihoods alone.
    pub fn new(rows: usize, y: &'a [T], u: &'a [T], loglik: &'a mut [T]) -> Self {
        Self { rows, y, u, loglik, x: None, innovation: None }
    }
}

/// The data-free part of one row, in every lane.
struct Step<V> {
    a: Vec<V>,
    carry: Option<Vec<V>>,
    k: Vec<V>,
    weight: Vec<V>,
    peak: Vec<V>,
}

fn spread<V: Lanes>(values: &[V::Real]) -> Vec<V> {
    values.iter().copied().map(V::splat).collect()
}

/// Reads column by column from the `width` columns of row `at` of each of a block's streams.
#[inline(always)]
fn gather<V: Lanes>(out: &mut [V], data: &[V::Real], starts: &[usize], at: usize) {
    let width = out.len();
    for lane in 0..V::COUNT {
        let values = row(data, starts[lane] + at, width);
        for column in 0..width {
            out[column].set_lane(lane, values[column]);
        }
    }
}

#[inline(always)]
fn scatter<V: Lanes>(data: &mut [V::Real], values: &[V], starts: &[usize], at: usize) {
    for lane in 0..V::COUNT {
        let out = row_mut(data, starts[lane] + at, values.len());
        for column in 0..values.len() {
            out[column] = values[column].lane(lane);
        }
    }
}

/// Filters each stream from the model's `x0` and `P0`. Without gaps all streams have the same gains,
/// so the covariance work is done once. The results are those of a [`KalmanFilter`], to rounding.
///
/// Returns the streams that had a missing or bad value, or overflowed. Their results are not valid.
///
/// # Errors
///
/// [`Error::RowLength`] if the arrays do not fit together, or [`Error::Numerical`] if the
/// covariance overflows.
pub fn filter_streams<V: Lanes>(
    model: &Model<V::Real, Dynamic>,
    form: Form,
    mut streams: Streams<V::Real>,
) -> Result<Vec<usize>, Error> {
    type S = Dynamic;
    let (shape, rows, total) = (model.shape(), streams.rows, streams.loglik.len());
    let Dims { n, m, p, .. } = Dims::of(shape);
    let fits = |array: Option<&[V::Real]>, width: usize| {
        array.is_none_or(|array| array.len() == total * width)
    };
    let arrays = [
        (Some(streams.y), m),
        (Some(streams.u), p),
        (streams.x.as_deref(), n),
        (streams.innovation.as_deref(), m),
    ];
    if !total.is_multiple_of(rows) || !arrays.into_iter().all(|(array, width)| fits(array, width)) {
        return Err(Error::RowLength);
    }
    let count = total.checked_div(rows).unwrap_or(0);
    let mut pilot = Pilot::<V>::new(model, form);
    let (zero, plant) = (V::of(0.0), &model.0);
    let [b, c, d, state_offset, output_offset] =
        [&*plant.b, &plant.c, &plant.d, &plant.state_offset, &plant.output_offset].map(spread::<V>);
    // For each block: its state, then the measurement and the input of the row before.
    let mut blocks = vec![
        ([spread::<V>(&plant.x0), vec![zero; m + p]].concat(), zero);
        count.div_ceil(V::COUNT)
    ];
    let (mut y, mut u, mut drift, mut spare) =
        (vec![zero; STRETCH * m], vec![zero; STRETCH * p], vec![zero; n], vec![zero; n]);
    let mut innovation = vec![zero; m];

    for first in (0..rows).step_by(STRETCH) {
        let length = STRETCH.min(rows - first);
        pilot.advance(length)?;
        let Pilot { steps, h, mixing, .. } = &pilot;
        for (block, (state, health)) in blocks.iter_mut().enumerate() {
            // Spare lanes repeat the last stream.
            let starts: [usize; 16] = core::array::from_fn(|lane| {
                (block * V::COUNT + lane).min(count - 1) * rows + first
            });
            specialized!(all(V::COUNT > 1), V, shape, |dims| {
                let Dims { n, m, p, .. } = dims;
                let (x, before) = state.split_at_mut(n);
                let (z, input) = before.split_at_mut(m);
                // All at once, since a vector that was just stored lane by lane is slow to load.
                for at in 0..length {
                    gather(&mut y[at * m..][..m], streams.y, &starts, at);
                    gather(&mut u[at * p..][..p], streams.u, &starts, at);
                }
                let mut registers = [zero; SMALL];
                let next = dims.state_buffer(&mut registers, &mut spare);
                for at in 0..length {
                    let (step, y, u) =
                        (&steps[at.min(steps.len() - 1)], row(&y, at, m), row(&u, at, p));
                    let carried = step.carry.as_deref().map(|carry| (carry, &*z));
                    mean::drift(
                        dims,
                        &mut drift,
                        &state_offset,
                        (
                            &b,
                            #[inline(always)]
                            |j| input[j],
                        ),
                        carried,
                    );
                    mean::predict(dims, next, &step.a, x, &drift);
                    if first + at == 0 {
                        copy(next, x);
                    }
                    let known = (&d[..], &output_offset[..]);
                    let read = (
                        #[inline(always)]
                        |j| y[j],
                        #[inline(always)]
                        |j| u[j],
                    );
                    if let Some(out) = &mut streams.innovation {
                        mean::measurement(dims, &mut innovation, read, known, None, |_| false);
                        (0..m).for_each(
                            #[inline(always)]
                            |j| innovation[j] = innovation[j] - dot(next, row(&c, j, n)),
                        );
                        scatter(out, &innovation, &starts, at);
                    }
                    mean::measurement(dims, z, read, known, mixing.as_deref(), |_| false);
                    let loglik = mean::correct(
                        dims,
                        next,
                        (h, z),
                        (&step.k, &step.weight, step.peak[0]),
                        |_, _| {},
                    );
                    copy(x, next);
                    *health = loglik.mul_add(zero, *health);
                    for j in 0..p {
                        (input[j], *health) = (u[j], (u[j] * u[j]).mul_add(zero, *health));
                    }
                    scatter(streams.loglik, &[loglik], &starts, at);
                    if let Some(out) = &mut streams.x {
                        scatter(out, x, &starts, at);
                    }
                }
            });
        }
    }
    Ok((0..count).filter(|&stream| blocks[stream / V::COUNT].1.lane(stream).is_missing()).collect())
}

/// The one filter that does the covariance work for all streams.
struct Pilot<V: Lanes> {
    filter: KalmanFilter<V::Real, Dynamic>,
    /// One for each row of the stretch, until the filter has settled. The last serves the rest.
    steps: Vec<Step<V>>,
    h: Vec<V>,
    mixing: Option<Vec<V>>,
}

impl<V: Lanes> Pilot<V> {
    fn new(model: &Model<V::Real, Dynamic>, form: Form) -> Self {
        Self {
            filter: KalmanFilter::new(model, form),
            steps: Vec::new(),
            h: Vec::new(),
            mixing: None,
        }
    }

    fn advance(&mut self, rows: usize) -> Result<(), Error> {
        let (dims, filter) = (Dims::of(self.filter.feed.shape), &mut self.filter);
        if filter.track.is_settled() {
            self.steps.drain(..self.steps.len() - 1);
            return Ok(());
        }
        self.steps.clear();
        let zeros = vec![V::Real::of(0.0); dims.m.max(dims.p)];
        while self.steps.len() < rows && !filter.track.is_settled() {
            // Its own mean is of no use, and must not overflow.
            filter.track.now.x.fill(V::Real::of(0.0));
            let row: Row<_> = filter.feed.check(&zeros[..dims.m], &zeros[..dims.p])?;
            let loglik = filter.stage_shared(row).ok_or(filter.refusal())?;
            let (motion, gain) = (&filter.plant.motion, filter.track.staged_gain(row));
            self.steps.push(Step {
                a: spread(&motion.a),
                carry: motion.correlated.then(|| spread(&motion.carry)),
                k: spread(&gain.k),
                weight: spread(&gain.weight),
                peak: spread(&[gain.peak]),
            });
            filter.commit(dims, row, loglik);
        }
        let sensor = &filter.plant.before;
        (self.h, self.mixing) = (spread(&sensor.h), sensor.mixed.then(|| spread(&sensor.mixing)));
        Ok(())
    }
}
