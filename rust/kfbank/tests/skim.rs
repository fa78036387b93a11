//! The onset bank's quick way through a log, against its rows one by one.

#[allow(dead_code, reason = "the log here must be longer, and have no gaps")]
mod common;

use kfbank::{Cpu, Detector, Field, Fixed, HeapOnsetBank, Lanes, OnsetOptions, WithLanes};

const ROWS: usize = 2000;
const ONSET: usize = 1500;

struct Compare;

impl WithLanes<f64> for Compare {
    /// The rows that were skimmed.
    type Output = usize;

    fn call<V: Lanes<Real = f64>>(self) -> usize {
        let models = common::models::<f64, _>(Fixed::<2, 2, 1>)
            .map(|model| model.edit().entries(Field::N, [0.0; 4]).build().unwrap());
        let bias = |at: usize| f64::from(at >= 2 * ONSET && at.is_multiple_of(2)) * 3.0;
        let y: Vec<_> = (0..2 * ROWS).map(|at| (1.7 * at as f64).sin() + bias(at)).collect();
        let u: Vec<_> = (0..ROWS).map(|row| (0.05 * row as f64).sin()).collect();
        let mut bank = HeapOnsetBank::<V, _>::new(&models, &OnsetOptions::default()).unwrap();
        let (mut slow, mut expected) = (bank.clone(), Vec::new());
        slow.run(&y, &u, |bank| expected.push(bank.statistic())).unwrap();

        let (mut statistics, mut done, mut skimmed, mut onsets) = (vec![0.0; ROWS], 0, 0, vec![]);
        while done < ROWS {
            let taken = bank.skim(&y[2 * done..], &u[done..], &mut statistics[done..]);
            (done, skimmed) = (done + taken, skimmed + taken);
            let end = ROWS.min(done + 5);
            bank.run(&y[2 * done..2 * end], &u[done..end], |bank| {
                (statistics[done], done) = (bank.statistic(), done + 1);
                onsets.extend(bank.alarms().iter().filter_map(|alarm| alarm.onset));
            })
            .unwrap();
        }
        assert_eq!((statistics, onsets), (expected, vec![ONSET as u64]));
        assert!(bank.state().eq(slow.state()) && bank.rows() == slow.rows());
        skimmed
    }
}

#[test]
fn vector_lanes_skim_most_rows_and_give_the_same_bits() {
    for cpu in Cpu::available() {
        let skimmed = cpu.dispatch_f64(Compare);
        let expected = if cpu.name() == "scalar" { 0..1 } else { ROWS / 2..ROWS };
        assert!(expected.contains(&skimmed), "{}: {skimmed}", cpu.name());
    }
}
