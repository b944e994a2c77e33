//! `rlock status`: whether rlock or libc serves each family of locks, and why.

mod file;

use std::ffi::{OsString, c_int};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use rlock_analyze::process::Task;
use rlock_interpose::{Family, Reason, Verdict};
use tabular::{Row, Table};

use crate::live::{Process, switches};
use crate::message::{Failure, escape, quote};
use crate::run::search;

#[derive(clap::Args)]
#[command(after_help = "\
Exit status: 0 if rlock serves the mutexes, 1 if libc does, 125 or more if that cannot be found out.")]
pub struct Args {
    /// A running process, or a program or library. Write ./123 for a file with a number as its name
    #[arg(value_name = "PID|FILE")]
    subject: OsString,
}

/// What a process has, or what a file would have when it ran.
struct Status {
    title: String,
    /// Each copy of the library: the file that holds it, and its choice.
    copies: Vec<(PathBuf, Verdict)>,
    usage: Usage,
}

/// How the program's own code, and not a library of it, reaches rlock's mutexes.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    is_rebuilt: bool,
    is_renamed: bool,
}

pub fn run(args: &Args) -> Result<c_int, Failure> {
    let path = Path::new(&args.subject);
    let mut status = match args.subject.to_str().and_then(|text| text.parse().ok()) {
        Some(id) => of_process(id)?,
        None if path.exists() => file::status(path)?,
        None => file::status(&search::find(&args.subject)?)?,
    };
    status.copies.retain(|(_, verdict)| verdict.reason(Family::Mutex) != Reason::Forwarded);
    io::stdout().write_all(status.render().as_bytes()).map_err(Failure::of_stdout)?;
    Ok(c_int::from(!status.serves_mutexes()))
}

fn of_process(id: u32) -> Result<Status, Failure> {
    let process = Process::find(id)?;
    let mappings = process.mappings()?;
    let found = switches::find(&process.memory()?, &mappings);
    let copies = found.into_iter().map(|copy| match copy.verdict {
        Some(verdict) => Ok((copy.path, verdict)),
        None if copy.is_this_release => Err(process.failure("is still starting: ask again")),
        None => {
            Err(process.failure("runs on another version of rlock: ask that version's command"))
        }
    });
    let task = Task::any_alive(process.id);
    Ok(Status {
        title: format!("process {} ({})", process.id, escape(task.name().unwrap_or_default())),
        copies: copies.collect::<Result<_, _>>()?,
        usage: file::usage(task.path("exe").as_ref()),
    })
}

impl Status {
    fn serves_mutexes(&self) -> bool {
        self.copies.iter().any(|(_, verdict)| match verdict.reason(Family::Mutex) {
            Reason::Mixed | Reason::OwnNames => self.usage.is_rebuilt || self.usage.is_renamed,
            reason => reason.is_rlocks(),
        })
    }

    fn render(&self) -> String {
        let server = if self.serves_mutexes() { "rlock" } else { "libc" };
        let mut text = format!("{}: {server} serves its mutexes\n", self.title);
        if self.copies.is_empty() {
            text += "\nrlock is not loaded, so libc serves every lock. Start the program with `rlock run`, \
                     or link it with rlock-pthread.\n";
        }
        for (path, verdict) in &self.copies {
            let mut table = Table::new("  {:<}  {:<}  {:<}");
            for family in Family::LOCKS {
                let reason = verdict.reason(family);
                let server = match reason {
                    Reason::Mixed | Reason::OwnNames => "both",
                    _ if reason.is_rlocks() => "rlock",
                    _ => "libc",
                };
                table.add_row(Row::from_cells([family.name(), server, reason.text()]));
            }
            text += &format!("\nrlock is in {}:\n{table}", quote(path));
        }
        if self.usage.is_renamed && !self.serves_mutexes() {
            text += "\nThe program also calls rlock's mutexes by their own names. Those calls stay rlock's.\n";
        }
        text
    }
}
