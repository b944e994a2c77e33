//! The files that a report goes to. They are opened early, to fail early, and keep their old
//! contents until there is a report.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use rlock_report::model::Report;
use rlock_report::output::{self, Readers};
use rlock_report::output::{flame, pprof, trace};

use crate::message::{Failure, quote};

#[derive(clap::Args)]
#[group(skip)]
pub struct Paths {
    /// Also save the report, for `rlock report` and other tools
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Also draw the profile as a flame graph
    #[arg(long, value_name = "FILE.svg")]
    flamegraph: Option<PathBuf>,
    /// Also save the profile for `go tool pprof`
    #[arg(long, value_name = "FILE")]
    pprof: Option<PathBuf>,
    /// Also save a timeline of the latest waits and holds, for Perfetto
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
}

impl Paths {
    pub fn need_profile(&self) -> bool {
        self.flamegraph.is_some() || self.pprof.is_some() || self.need_timeline()
    }

    pub fn need_timeline(&self) -> bool {
        self.trace.is_some()
    }
}

type Writer = fn(&Report, &mut dyn Write) -> io::Result<()>;

fn json(report: &Report, out: &mut dyn Write) -> io::Result<()> {
    serde_json::to_writer_pretty(&mut *out, report)?;
    writeln!(out)
}

#[derive(Default)]
pub struct Outputs {
    files: Vec<(Output, Writer)>,
    /// The files that the command reads or writes, by paths with no link in them.
    taken: Vec<PathBuf>,
}

/// An open output, with its path as the user gave it, for messages.
pub struct Output(output::Output, PathBuf);

fn cannot_write(path: &Path, cause: impl std::fmt::Display) -> Failure {
    Failure::own(format!("cannot write {}: {cause}", quote(path)))
}

impl Outputs {
    /// Opens the outputs in `paths`. It is an error if one is the file `input`.
    pub fn open(paths: &Paths, input: &Path) -> Result<Self, Failure> {
        let writers: [(_, _, Writer); 4] = [
            (&paths.json, Readers::Owner, json),
            (&paths.flamegraph, Readers::Usual, |it, out| {
                it.profile.iter().try_for_each(|it| flame::draw(it, out))
            }),
            (&paths.pprof, Readers::Usual, pprof::write),
            (&paths.trace, Readers::Usual, |it, out| {
                it.timeline.iter().try_for_each(|it| trace::write(it, out))
            }),
        ];
        let mut this = Self::default();
        this.protect(input)?;
        for (path, readers, writer) in writers {
            let output = path.as_ref().map(|path| this.open_another(path, readers)).transpose()?;
            this.files.extend(output.map(|output| (output, writer)));
        }
        Ok(this)
    }

    /// Protects an input file: using it as an output becomes an error.
    pub fn protect(&mut self, input: &Path) -> Result<(), Failure> {
        match fs::canonicalize(input) {
            Ok(file) if file.is_file() => self.take(input, file),
            _ => Ok(()),
        }
    }

    /// Opens an output that the caller will write itself.
    pub fn open_another(&mut self, path: &Path, readers: Readers) -> Result<Output, Failure> {
        let output = output::Output::open(path, readers).map_err(|it| cannot_write(path, it))?;
        match &output {
            output::Output::Replaced(file, _) => self.take(path, file.clone())?,
            output::Output::Stream(_) => self.protect(path)?,
        }
        Ok(Output(output, path.into()))
    }

    fn take(&mut self, path: &Path, file: PathBuf) -> Result<(), Failure> {
        if self.taken.contains(&file) {
            return Err(cannot_write(path, "the command has another use for that file"));
        }
        self.taken.push(file);
        Ok(())
    }

    /// Writes every output, even if one fails, and returns the first failure.
    pub fn write(self, report: &Report) -> Result<(), Failure> {
        let write = |(output, writer): (Output, Writer)| output.write(|out| writer(report, out));
        Vec::from_iter(self.files.into_iter().map(write)).into_iter().collect()
    }
}

impl Output {
    pub fn write(self, fill: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<(), Failure> {
        self.0.write(fill).map_err(|error| cannot_write(&self.1, error))
    }
}
