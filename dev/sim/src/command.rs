//! The command line: `NAME=VALUE` settings in, and `name value` lines out.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

use crate::machine::{MOST_CORES, Machine, NS, Time, US};
use crate::workloads::{MOST_LINES, Plan};
use crate::{engine, locks};

const USAGE: &str = "usage: rlock-sim list
       rlock-sim workload=NAME lock=NAME machine=NAME cores=N [threads=N] [seed=N]
           [inside=NS] [outside=NS] [lines=N] [write-one-in=N] [prefer-writers=true]
           [micros=N] [steps=N] [counted-turns=N] [every-poll=true]
           [transfer=NS] [exchange=NS] [pause=NS] [read-ticks=NS] [tick=NS] [system-call=NS]
           [switch=NS] [wake-busy=NS] [wake-idle=NS] [leave-idle=NS]";

struct Settings(BTreeMap<String, String>);

impl Settings {
    fn parse(words: &[String]) -> Result<Self, String> {
        let pair = |word: &String| word.split_once('=').map(|(a, b)| (a.into(), b.into()));
        Ok(Self(words.iter().map(pair).collect::<Option<_>>().ok_or(USAGE)?))
    }

    fn optional<T: FromStr>(&mut self, name: &str) -> Result<Option<T>, String> {
        let parse = |text: String| text.parse().map_err(|_| format!("{name} cannot be {text:?}"));
        self.0.remove(name).map(parse).transpose()
    }

    fn name(&mut self, name: &str) -> Result<String, String> {
        self.optional(name)?.ok_or_else(|| format!("{name} is missing\n{USAGE}"))
    }

    fn number<T>(&mut self, name: &str, default: T, range: RangeInclusive<T>) -> Result<T, String>
    where
        T: FromStr + PartialOrd + Display,
    {
        let value = self.optional(name)?.unwrap_or(default);
        let refusal = || format!("{name} must be from {} to {}", range.start(), range.end());
        range.contains(&value).then_some(value).ok_or_else(refusal)
    }
}

pub fn run() -> Result<(), String> {
    let words: Vec<String> = std::env::args().skip(1).collect();
    if words == ["list"] {
        locks::catalogue().iter().for_each(|entry| println!("{} {}", entry.workload, entry.lock));
        return Ok(());
    }

    let mut settings = Settings::parse(&words)?;
    let (workload, lock) = (settings.name("workload")?, settings.name("lock")?);
    let entry = locks::catalogue()
        .into_iter()
        .find(|entry| entry.workload == workload && entry.lock == lock)
        .ok_or_else(|| format!("there is no {workload} workload for the lock {lock}"))?;
    let cores = settings.number("cores", 0, 1..=MOST_CORES)?;
    let mut machine = Machine::named(&settings.name("machine")?, cores)?;
    for (name, cost) in machine.costs() {
        let ns = settings.number(name, *cost as f64 / NS as f64, 0.0..=1e6)?;
        *cost = ((ns * NS as f64).round() as Time).max(1);
    }
    let plan = Plan {
        lock,
        threads: settings.number("threads", cores, 1..=4096)?,
        inside: settings.number("inside", 0, 0..=100_000_000)? * NS,
        outside: settings.number("outside", 0, 0..=100_000_000)? * NS,
        lines: settings.number("lines", 1, 0..=MOST_LINES)?,
        write_one_in: settings.optional("write-one-in")?.unwrap_or(0),
        prefer_writers: settings.optional("prefer-writers")?.unwrap_or(false),
    };
    let options = engine::Options {
        seed: settings.optional("seed")?.unwrap_or(1),
        length: settings.number("micros", 20_000, 1..=100_000_000)? * US,
        most_steps: settings.number("steps", u64::MAX, 1000..=u64::MAX)?,
        counted_turns: settings.optional("counted-turns")?.unwrap_or(entry.counted_turns),
        every_poll: settings.optional("every-poll")?.unwrap_or(false),
    };
    if let Some(name) = settings.0.keys().next() {
        return Err(format!("there is no setting {name}\n{USAGE}"));
    }

    // A failed check is a panic on a coroutine. It needs no core dump.
    std::panic::set_hook(Box::new(|panic| {
        eprintln!("rlock-sim: {panic}");
        std::process::exit(1);
    }));
    engine::boot(machine, options);
    (entry.run)(Box::leak(Box::new(plan)))?;
    engine::report().iter().for_each(|(name, value)| println!("{name} {value}"));
    Ok(())
}
