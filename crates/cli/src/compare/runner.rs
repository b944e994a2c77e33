//! One run on one side: of a program, or of a server and its client.

use std::ffi::OsStr;
use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use humantime::format_duration;
use libc::SIGTERM;

use super::Args;
use super::input::{Input, read_from};
use super::job::{Job, how_it_ended, wait_for_any};
use super::keeper::{GRACE, Outcome};
use super::listening::Listeners;
use super::statistics::Side;
use crate::interrupt;
use crate::message::Failure;
use crate::run::{SHELL, Subject};

const DISABLE: &str = "RLOCK_DISABLE";
/// How often to ask whether the server is ready.
const READY_PERIOD: Duration = Duration::from_millis(10);
/// The longest wait. A signal that comes just before a wait is noticed after it.
const SIGNAL_PERIOD: Duration = Duration::from_millis(500);
/// Some kernels count a very short run's CPU time as 0, which has no ratio.
const MIN_CPU: Duration = Duration::from_micros(1);

pub struct Sample {
    pub seconds: f64,
    pub cpu_seconds: f64,
    pub metric: Option<f64>,
    pub left_processes: bool,
}

/// Why a run gave no sample.
pub enum Problem {
    Own(io::Error),
    NotStarted(String),
    Failed(String),
}

impl From<io::Error> for Problem {
    fn from(error: io::Error) -> Self {
        Self::Own(error)
    }
}

impl Problem {
    fn of(job: &Job, what_it_did: &str) -> Self {
        Self::Failed(format!("{} {what_it_did}{}", job.name, job.last_words()))
    }

    fn followed_by(self, more: &str) -> Self {
        match self {
            Self::Failed(text) => Self::Failed(text + more),
            other => other,
        }
    }

    pub fn in_run(self, run: &str) -> Failure {
        match self {
            Self::Own(error) => Failure::own(format!("cannot measure {run}: {error}")),
            Self::NotStarted(text) => Failure::cannot_run(text),
            Self::Failed(text) => Failure::of_run(format!("{run} failed: {text}")),
        }
    }
}

pub struct Runner<'a> {
    pub args: &'a Args,
    pub subject: Subject,
    pub input: Input,
}

impl Runner<'_> {
    pub fn measure(&self, side: Side) -> Result<Sample, Problem> {
        if let Some(prepare) = &self.args.prepare {
            succeed(&Job::start("--prepare", self.shell(prepare, Stdio::null()))?)?;
        }
        let (job, outcome) = match &self.args.client {
            Some(client) => self.drive_server(side, client)?,
            None => {
                let job = Job::start("the program", self.program(side, self.input.rewound()?))?;
                let outcome = succeed(&job)?;
                (job, outcome)
            }
        };
        let metric = match &self.args.metric {
            Some(it) => Some(it.find(&job.output()?).map_err(|why| Problem::of(&job, &why))?),
            None => None,
        };
        if let Some(verify) = &self.args.verify {
            let verifier = Job::start("--verify", self.shell(verify, read_from(&job.stdout, 0)?))?;
            succeed(&verifier).map_err(|it| it.followed_by(&job.last_words()))?;
        }
        Ok(Sample {
            seconds: outcome.elapsed.as_secs_f64(),
            cpu_seconds: outcome.cpu.max(MIN_CPU).as_secs_f64(),
            metric,
            left_processes: outcome.left_processes,
        })
    }

    /// Returns the client and its outcome, but with the server's CPU time.
    fn drive_server(&self, side: Side, client: &OsStr) -> Result<(Job, Outcome), Problem> {
        let before = Listeners::now();
        let server = Job::start("the server", self.program(side, Stdio::null()))?;
        self.wait_until_ready(&server, &before)?;
        let client = Job::start("the client", self.shell(client, self.input.rewound()?))?;
        wait(&client, Some(&server), None)?;
        let driven = finish(&client)?;
        // If both fail, the server is the likelier cause.
        let served = stop_server(&server).map_err(|it| it.followed_by(&client.last_words()))?;
        let hint = match self.args.ready {
            None => "\nIf the server listens before it can serve, give --ready COMMAND.",
            Some(_) => "",
        };
        check(&client, &driven).map_err(|it| it.followed_by(&(server.last_words() + hint)))?;
        Ok((client, Outcome { cpu: served.cpu, ..driven }))
    }

    fn wait_until_ready(&self, server: &Job, before: &Listeners) -> Result<(), Problem> {
        let (start, timeout) = (Instant::now(), self.args.ready_timeout);
        loop {
            let mut probe = None;
            let is_ready = match &self.args.ready {
                None => before.has_new_under(server.keeper()),
                Some(ready) => {
                    let job =
                        probe.insert(Job::start("--ready", self.shell(ready, Stdio::null()))?);
                    wait(job, Some(server), start.checked_add(timeout))?;
                    check(job, &finish(job)?).is_ok()
                }
            };
            if is_ready {
                return Ok(());
            }
            if wait(server, None, Some(Instant::now() + READY_PERIOD))? {
                return Err(ended_early(server, &finish(server)?, "it was ready"));
            }
            if start.elapsed() >= timeout {
                finish(server)?;
                let late = format!("was not ready in {}", format_duration(timeout));
                let hint =
                    "\nIt listens on no TCP or Unix socket. Give --ready or --ready-timeout.";
                let more = probe.map_or(hint.into(), |it| it.last_words());
                return Err(Problem::of(server, &late).followed_by(&more));
            }
        }
    }

    fn program(&self, side: Side, input: Stdio) -> Command {
        let mut command = self.command(self.subject.file.as_os_str(), side, input);
        command.arg0(&self.args.command[0]).args(&self.args.command[1..]);
        command
    }

    fn shell(&self, script: &OsStr, input: Stdio) -> Command {
        let mut command = self.command(SHELL.as_ref(), Side::Glibc, input);
        command.args(["-c", "--"]).arg(script);
        command
    }

    fn command(&self, file: &OsStr, side: Side, input: Stdio) -> Command {
        let mut command = Command::new(file);
        command.stdin(input).env_remove(DISABLE).env_remove("LD_PRELOAD");
        command.envs(self.subject.other_preloads.iter().map(|list| ("LD_PRELOAD", list)));
        match side {
            Side::Glibc => command.env(DISABLE, "1"),
            Side::Rlock => command.envs(self.subject.preloading.iter().cloned()),
        };
        command
    }
}

/// Waits until either job ends, and returns false if the deadline comes first.
fn wait(job: &Job, other: Option<&Job>, deadline: Option<Instant>) -> io::Result<bool> {
    let ends = Vec::from_iter([Some(job), other].into_iter().flatten().map(Job::end));
    while !interrupt::happened() {
        let left =
            deadline.map_or(Duration::MAX, |it| it.saturating_duration_since(Instant::now()));
        let has_ended = wait_for_any(&ends, left.min(SIGNAL_PERIOD));
        if has_ended || left <= SIGNAL_PERIOD {
            return Ok(has_ended);
        }
    }
    Err(io::ErrorKind::Interrupted.into())
}

fn finish(job: &Job) -> Result<Outcome, Problem> {
    job.finish()?.map_err(|error| Problem::NotStarted(format!("cannot run {}: {error}", job.name)))
}

fn check(job: &Job, outcome: &Outcome) -> Result<(), Problem> {
    match outcome {
        Outcome { was_stopped: true, .. } => Err(Problem::of(job, "was stopped")),
        Outcome { status: 0, .. } => Ok(()),
        _ => Err(Problem::of(job, &how_it_ended(outcome))),
    }
}

fn succeed(job: &Job) -> Result<Outcome, Problem> {
    wait(job, None, None)?;
    let outcome = finish(job)?;
    check(job, &outcome).map(|()| outcome)
}

fn stop_server(server: &Job) -> Result<Outcome, Problem> {
    let outcome = finish(server)?;
    let status = ExitStatus::from_raw(outcome.status);
    // A shell or a JVM reports SIGTERM as 128 plus its number.
    let is_clean = status.success()
        || status.signal() == Some(SIGTERM)
        || status.code() == Some(128 + SIGTERM);
    if !outcome.was_stopped {
        Err(ended_early(server, &outcome, "its client had ended"))
    } else if outcome.was_killed {
        let grace = format_duration(GRACE);
        Err(Problem::of(server, &format!("did not stop within {grace} of SIGTERM")))
    } else if !is_clean {
        Err(Problem::of(server, &format!("{} as it was stopped", how_it_ended(&outcome))))
    } else {
        Ok(outcome)
    }
}

fn ended_early(server: &Job, outcome: &Outcome, event: &str) -> Problem {
    let hint = "\nA server must stay in the foreground, and leave it to rlock to stop it.";
    Problem::of(server, &format!("{} before {event}", how_it_ended(outcome)))
        .followed_by(if outcome.status == 0 { hint } else { "" })
}
