//! The core without Python, on the navigation plant. Throughput is in rows.

mod navigation;
mod peer;

use std::hint::black_box;

use criterion::measurement::WallTime;
use criterion::{
    BatchSize, BenchmarkGroup, Criterion, Throughput, criterion_group, criterion_main,
};
use kfbank::{
    AfterAlarm, Cpu, Detector, Fixed, FixedOnsetBank, Forgetting, Form, HeapOnsetBank,
    IsolationBank, KalmanFilter, Lanes, ModeOptions, OnsetOptions, Shape, WithLanes,
};
use nalgebra::{Dyn, U16};
use navigation::{log, model};
use peer::Peer;

type Group<'a> = BenchmarkGroup<'a, WallTime>;

const SHAPE: Fixed<5, 2> = Fixed::<5, 2>;
/// The rows in which a detector settles before the clock starts.
const LEAD: usize = 2000;
const ROWS: usize = 10_000;
/// Too few rows for a covariance to settle in.
const START: usize = 50;
const FORMS: [Form; 5] = [Form::Scalar, Form::Vector, Form::Potter, Form::Bierman, Form::Carlson];
const FORGETTING: Forgetting = Forgetting::LogOdds(0.98);

fn run<S: Shape>(detector: &mut impl Detector<f64, S>, y: &[f64]) {
    let read = |detector: &_| _ = black_box(Detector::statistic(detector));
    detector.run(black_box(y), &[], read).expect("the rows are usable");
}

/// Times `rows` rows after `lead` untimed ones, all on one path.
fn time<S: Shape>(
    group: &mut Group,
    name: &str,
    mut detector: impl Detector<f64, S> + Clone,
    (lead, rows): (usize, usize),
) {
    let y = log(lead + rows);
    let (before, timed) = y.split_at(2 * lead);
    run(&mut detector, before);
    let mut trial = detector.clone();
    run(&mut trial, timed);
    assert_eq!([detector.is_steady(), trial.is_steady()], [lead > 0; 2], "{name} changes path");
    group.throughput(Throughput::Elements(rows as u64)).bench_function(name, |bencher| {
        bencher.iter_batched_ref(|| detector.clone(), |d| run(d, timed), BatchSize::LargeInput);
    });
}

/// Speeds say nothing unless the answers are the same, early and late.
fn check_agreement(peer: &Peer, form: Form) {
    for rows in [1, START, LEAD] {
        let (y, mut ours) = (log(rows), KalmanFilter::new(&model(SHAPE, 0), form));
        run(&mut ours, &y);
        let theirs = peer.run(&y);
        let (x, p) = (theirs.state(), theirs.covariance());
        assert!((ours.x() - x).norm() <= 1e-7 * x.norm(), "{form:?}: x differs at row {rows}");
        assert!((ours.p() - p).norm() <= 1e-7 * p.norm(), "{form:?}: P differs at row {rows}");
    }
}

fn one_filter(criterion: &mut Criterion) {
    let (peer, y) = (Peer::new(), log(START));
    FORMS.into_iter().for_each(|form| check_agreement(&peer, form));

    let mut group = criterion.benchmark_group("one filter");
    group.throughput(Throughput::Elements(START as u64));
    group.bench_function("adskalman", |b| b.iter(|| black_box(&peer).run(black_box(&y))));
    let filter = |form| KalmanFilter::new(&model(SHAPE, 0), form);
    for form in FORMS {
        time(&mut group, &format!("general path, {form:?}"), filter(form), (0, START));
    }
    time(&mut group, "steady path", filter(Form::Scalar), (LEAD, ROWS));
}

fn onset_options(window: usize, elder: bool) -> OnsetOptions<'static> {
    let mut options = OnsetOptions::default();
    (options.window, options.elder) = (Some(window), elder);
    options.after_alarm = AfterAlarm::Restart;
    options
}

fn banks_without_a_heap(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("no heap");
    let (models, options) = ([0, 0b0010].map(|f| model(SHAPE, f)), onset_options(27, false));
    let onset = FixedOnsetBank::<f64, 5, 2, 0, 2, 27, 32>::new(&models, &options);
    time(&mut group, "fault 0010, window 27", onset.unwrap(), (LEAD, ROWS));
    let modes: Vec<_> = (0..16).map(|fault| model(SHAPE, fault)).collect();
    let isolation = IsolationBank::<f64, _, U16>::new(&modes, FORGETTING, &ModeOptions::default());
    time(&mut group, "16 modes", isolation.unwrap(), (LEAD, ROWS));
}

fn time_skim<V: Lanes<Real = f64>>(
    group: &mut Group,
    name: &str,
    mut bank: HeapOnsetBank<V, Fixed<5, 2>>,
) {
    let (y, mut statistics) = (log(LEAD + ROWS), vec![0.0; ROWS]);
    let (before, timed) = y.split_at(2 * LEAD);
    run(&mut bank, before);
    assert_eq!(bank.clone().skim(timed, &[], &mut statistics), ROWS, "{name} stops early");
    group.bench_function(name, |bencher| {
        let skim = |bank: &mut HeapOnsetBank<_, _>| bank.skim(timed, &[], &mut statistics);
        bencher.iter_batched_ref(|| bank.clone(), skim, BatchSize::LargeInput);
    });
}

struct Banks<'a>(Group<'a>);

impl WithLanes<f64> for Banks<'_> {
    type Output = ();

    fn call<V: Lanes<Real = f64>>(mut self) {
        for (fault, window, elder) in [(0b0010, 27, false), (1, 244, false), (1, 15, true)] {
            let models = [0, fault].map(|fault| model(SHAPE, fault));
            let bank = HeapOnsetBank::<V, _>::new(&models, &onset_options(window, elder)).unwrap();
            let suffix = if elder { " and elder" } else { "" };
            let name = format!("fault {fault:04b}, window {window}{suffix}");
            time(&mut self.0, &name, bank.clone(), (LEAD, ROWS));
            if V::COUNT > 1 {
                time_skim(&mut self.0, &format!("{name}, skimmed"), bank);
            }
        }
        let modes: Vec<_> = (0..16).map(|fault| model(SHAPE, fault)).collect();
        let bank = IsolationBank::<V, _, Dyn>::new(&modes, FORGETTING, &ModeOptions::default());
        let bank = bank.unwrap();
        time(&mut self.0, "16 modes, general path", bank.clone(), (0, START));
        time(&mut self.0, "16 modes", bank, (LEAD, ROWS));
    }
}

fn banks_in_lanes(criterion: &mut Criterion) {
    for cpu in Cpu::available() {
        cpu.dispatch_f64(Banks(criterion.benchmark_group(cpu.name())));
    }
}

criterion_group!(benches, one_filter, banks_without_a_heap, banks_in_lanes);
criterion_main!(benches);
