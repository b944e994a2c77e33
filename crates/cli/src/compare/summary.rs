//! What the rounds add up to.

use super::runner::Sample;
use super::statistics::{Estimate, Verdict};
use super::{Args, Round};

/// Time, CPU time or the metric.
pub struct Quantity {
    /// Medians.
    pub glibc: f64,
    pub rlock: f64,
    /// Of rlock's figure to glibc's in the same round.
    pub ratio: Estimate,
}

impl Quantity {
    fn of(rounds: &[Round], figure: fn(&Sample) -> f64) -> Self {
        Self {
            glibc: Estimate::of(rounds.iter().map(|it| figure(&it.glibc))).median,
            rlock: Estimate::of(rounds.iter().map(|it| figure(&it.rlock))).median,
            ratio: Estimate::of(rounds.iter().map(|it| figure(&it.rlock) / figure(&it.glibc))),
        }
    }
}

pub struct Summary<'a> {
    pub args: &'a Args,
    pub rounds: Vec<Round>,
    pub time: Quantity,
    pub cpu: Quantity,
    pub metric: Option<Quantity>,
    /// The ratio of the metric, or else of the time, turned so that above 1 is better.
    pub speed: Estimate,
}

impl<'a> Summary<'a> {
    pub fn new(args: &'a Args, rounds: Vec<Round>) -> Self {
        let time = Quantity::of(&rounds, |it| it.seconds);
        let cpu = Quantity::of(&rounds, |it| it.cpu_seconds);
        let figure = |it: &Sample| it.metric.expect("a run without the metric is an error");
        let metric = args.metric.is_some().then(|| Quantity::of(&rounds, figure));
        let speed = match &metric {
            Some(metric) if !args.lower_is_better => metric.ratio,
            cost => cost.as_ref().unwrap_or(&time).ratio.inverse(),
        };
        Self { args, rounds, time, cpu, metric, speed }
    }

    pub fn judge(&self, speed: Estimate) -> Verdict {
        speed.verdict(1.0 + self.args.band / 100.0)
    }
}
