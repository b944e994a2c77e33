//! The command's part of the check: its options, and its files of suppressions.

use std::collections::{BTreeSet, HashSet};
use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use rlock_analyze::check::Suppressions;
use rlock_report::model::Check;
use rlock_report::output::{Readers, text};

use crate::live;
use crate::message::{self, Failure, quote};
use crate::report::output::{Output, Outputs};

const HEADING: &str = "\
# For `rlock run --check --suppress FILE`. A cycle is accepted if each of its steps is here.
";

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// Accept the findings that FILE matches, in ThreadSanitizer's format; may be repeated
    #[arg(long, value_name = "FILE", requires = "check")]
    suppress: Vec<PathBuf>,
    /// Write the entries that accept this run's findings and gaps; adds to FILE if --suppress names it too
    #[arg(long, value_name = "FILE", requires = "check")]
    write_suppressions: Option<PathBuf>,
    /// Also give status 66 for a warning
    #[arg(long, requires = "check")]
    pub strict: bool,
    /// End a deadlock after this long, even if another thread could still unlock
    #[arg(long, value_name = "SECONDS", requires = "check", value_parser = live::seconds)]
    pub hang_timeout: Option<Duration>,
}

/// The file for `--write-suppressions`, and the text that it will begin with.
pub struct NewSuppressions(Output, String);

impl Options {
    pub fn open(
        &self,
        outputs: &mut Outputs,
    ) -> Result<(Suppressions, Option<NewSuppressions>), Failure> {
        let (mut suppressions, mut start) = (Suppressions::default(), HEADING.into());
        let written = self.write_suppressions.as_ref().and_then(|path| fs::canonicalize(path).ok());
        for path in &self.suppress {
            let cannot = |cause| Failure::own(format!("cannot read {}: {cause}", quote(path)));
            let text = suppressions.load(path).map_err(cannot)?;
            if written.is_none() || fs::canonicalize(path).ok() != written {
                outputs.protect(path)?;
            } else if !text.is_empty() {
                start = if text.ends_with('\n') { text } else { text + "\n" };
            }
        }
        let output =
            self.write_suppressions.as_ref().map(|path| outputs.open_another(path, Readers::Usual));
        Ok((suppressions, output.transpose()?.map(|output| NewSuppressions(output, start))))
    }
}

impl NewSuppressions {
    pub fn write(self, entries: &BTreeSet<String>) -> Result<(), Failure> {
        let Self(output, start) = self;
        let present = HashSet::<&str>::from_iter(start.lines());
        let mut entries = entries.iter().filter(|entry| !present.contains(entry.as_str()));
        output.write(|out| {
            out.write_all(start.as_bytes())?;
            entries.try_for_each(|entry| writeln!(out, "{entry}"))
        })
    }
}

/// Shows the hangs that may yet end. If they do not, the program may be killed before it has a report.
pub fn announce(suspected: &Check) {
    message::print(&format!(
        "rlock: the program seems to hang:\n{}\n\
         rlock: it is left running, since another thread could still unlock; \
         --hang-timeout SECONDS would end it\n",
        text::render_findings(suspected)
    ));
}
