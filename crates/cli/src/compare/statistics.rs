//! From each round's ratio to an interval and a verdict.
//!
//! A coin decides which side runs first in each round. If the sides do not differ, it therefore
//! decides which side wins the round too, whatever the noise, its drift, or the gain from running
//! second. The sign test needs no more than that, so its error rate is exact.

/// With fewer rounds, one side wins them all by chance more than one time in twenty.
pub const MIN_RUNS: u32 = 6;
pub const MAX_RUNS: u32 = 100_000;
pub const CONFIDENCE: f64 = 0.95;

#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Glibc,
    Rlock,
}

impl Side {
    pub fn name(self) -> &'static str {
        match self {
            Self::Glibc => "glibc",
            Self::Rlock => "rlock",
        }
    }
}

pub fn random_order(random: &mut fastrand::Rng) -> [Side; 2] {
    if random.bool() { [Side::Glibc, Side::Rlock] } else { [Side::Rlock, Side::Glibc] }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Faster,
    Slower,
    Same,
    Unclear { runs_needed: u32 },
}

/// The median of some positive values.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    pub median: f64,
    /// `None` for fewer than [`MIN_RUNS`] values.
    pub interval: Option<(f64, f64)>,
    count: usize,
}

impl Estimate {
    pub fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let mut values = Vec::from_iter(values);
        values.sort_by(f64::total_cmp);
        let count = values.len();
        let (below, above) = (values[(count - 1) / 2], values[count / 2]);
        Self {
            // Geometric, so that the inverse ratios have the inverse median.
            median: below * (above / below).sqrt(),
            interval: rank(count).map(|rank| (values[rank], values[count - 1 - rank])),
            count,
        }
    }

    pub fn inverse(self) -> Self {
        let interval = self.interval.map(|(low, high)| (high.recip(), low.recip()));
        Self { median: self.median.recip(), interval, ..self }
    }

    /// For a ratio of speeds. A factor of up to `band`, such as 1.03, counts as the same.
    pub fn verdict(self, band: f64) -> Verdict {
        match self.interval {
            None => Verdict::Unclear { runs_needed: MIN_RUNS },
            Some((low, high)) if low >= band.recip() && high <= band => Verdict::Same,
            Some((low, _)) if low > 1.0 => Verdict::Faster,
            Some((_, high)) if high < 1.0 => Verdict::Slower,
            Some((low, high)) => {
                // The interval must shrink until it leaves out 1, or else fits into the band.
                let distance = self.median.ln().abs();
                let shrink = (high / low).ln() / 2.0 / distance.max(band.ln() - distance);
                // Its width falls with the root of the runs. Just enough runs would settle the
                // verdict half of the time, and twice as many do so about four times in five.
                let runs = 2.0 * self.count as f64 * shrink.powi(2).max(1.0);
                let step = 10_f64.powf((runs.log10().floor() - 1.0).max(1.0));
                let rounded = (runs / step).ceil() * step;
                Verdict::Unclear { runs_needed: rounded.min(MAX_RUNS.into()) as u32 }
            }
        }
    }
}

/// How many of `count` sorted values the interval leaves out at each end: the largest number for
/// which so few heads or fewer, in `count` tosses, have a chance of at most 2.5%.
fn rank(count: usize) -> Option<usize> {
    // A logarithm, because 2 to the power of -`count` can underflow.
    let mut log_chance = -(count as f64) * 2_f64.ln();
    let mut tail = 0.0;
    let is_rare = |&heads: &usize| {
        tail += log_chance.exp();
        log_chance += ((count - heads) as f64 / (heads + 1) as f64).ln();
        tail <= (1.0 - CONFIDENCE) / 2.0
    };
    (0..count).take_while(is_rare).last()
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    /// The time of the run with this number.
    type Noise = fn(&mut Rng, usize) -> f64;

    const NOISES: [(&str, Noise); 7] = [
        ("even", |random, _| 1.0 + 0.4 * random.f64()),
        ("skewed", |random, _| 1.0 - (1.0 - random.f64()).ln()),
        ("drifting", |random, run| 1.2_f64.powi(run as i32) * (1.0 + 0.1 * random.f64())),
        ("ties", |random, _| f64::from(random.u8(1..=3))),
        ("outliers", |random, _| if random.u8(..8) == 0 { 50.0 } else { 1.0 + random.f64() / 4.0 }),
        ("second is quicker", |random, run| [2.0, 1.0][run % 2] + 0.1 * random.f64()),
        ("period of four", |random, run| [2.0, 1.0, 1.0, 2.0][run % 4] + 0.1 * random.f64()),
    ];

    /// Compares a program with one that is `gain` times as fast.
    fn compare(random: &mut Rng, noise: Noise, runs: usize, gain: f64) -> Estimate {
        Estimate::of((0..runs).map(|round| {
            let [first, _] = random_order(random);
            let ratio = noise(random, 2 * round) / noise(random, 2 * round + 1);
            gain * if first == Side::Glibc { ratio } else { ratio.recip() }
        }))
    }

    fn share(trials: usize, mut happens: impl FnMut() -> bool) -> f64 {
        (0..trials).filter(|_| happens()).count() as f64 / trials as f64
    }

    #[test]
    fn against_itself_a_program_differs_at_most_one_time_in_twenty() {
        let mut random = Rng::with_seed(1);
        for (name, noise) in NOISES {
            for runs in [1, 5, 6, 9, 12, 20, 31] {
                // With no band, which could only lower the share.
                let verdict = |random: &mut Rng| compare(random, noise, runs, 1.0).verdict(1.0);
                let differs = || matches!(verdict(&mut random), Verdict::Faster | Verdict::Slower);
                let wrong = share(5000, differs);
                assert!(wrong <= 0.05, "{name}, {runs} runs: {wrong}");
            }
        }
    }

    #[test]
    fn a_difference_beyond_the_band_is_seldom_called_the_same() {
        let (mut random, quiet): (_, Noise) = (Rng::with_seed(2), |it, _| 1.0 + 0.05 * it.f64());
        let mut same = |gain| {
            share(2000, || compare(&mut random, quiet, 20, gain).verdict(1.03) == Verdict::Same)
        };
        assert!(same(1.031) <= 0.05 && same(0.97) <= 0.05 && same(1.0) > 0.8);
    }

    #[test]
    fn the_runs_that_are_asked_for_usually_settle_the_verdict() {
        let (mut random, (_, noise)) = (Rng::with_seed(3), NOISES[0]);
        for gain in [1.0, 1.05] {
            let mut verdict = |runs| compare(&mut random, noise, runs as usize, gain).verdict(1.03);
            let settled = share(300, || {
                loop {
                    if let Verdict::Unclear { runs_needed } = verdict(20) {
                        break !matches!(verdict(runs_needed), Verdict::Unclear { .. });
                    }
                }
            });
            assert!(settled > 0.5, "a gain of {gain}: {settled}");
        }
    }

    #[test]
    fn the_ranks_are_the_binomial_distributions() {
        let counts = [MIN_RUNS as usize - 1, MIN_RUNS as usize, 9, 17, 20, 100, 10_000];
        let expected = [None, Some(0), Some(1), Some(4), Some(5), Some(39), Some(4901)];
        assert_eq!(counts.map(rank), expected);
    }
}
