//! Writes the command's manual pages and shell completions, for `make install`.

use std::ffi::c_int;
use std::path::{Path, PathBuf};
use std::{fs, io};

use clap_complete::Shell;

use crate::message::{Failure, quote};

#[derive(clap::Args)]
pub struct Args {
    /// The `share` folder of a prefix
    folder: PathBuf,
}

const COMPLETIONS: [(Shell, &str, &str); 3] = [
    (Shell::Bash, "bash-completion/completions", "rlock"),
    (Shell::Zsh, "zsh/site-functions", "_rlock"),
    (Shell::Fish, "fish/vendor_completions.d", "rlock.fish"),
];

pub fn run(args: &Args, command: clap::Command) -> Result<c_int, Failure> {
    write(&args.folder, command.disable_help_subcommand(true))
        .map(|()| 0)
        .map_err(|error| Failure::own(format!("cannot write to {}: {error}", quote(&args.folder))))
}

fn write(share: &Path, mut command: clap::Command) -> io::Result<()> {
    let folder = |name| fs::create_dir_all(share.join(name)).map(|()| share.join(name));
    for (shell, name, file) in COMPLETIONS {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command, "rlock", &mut script);
        fs::write(folder(name)?.join(file), script)?;
    }
    clap_mangen::generate_to(command, folder("man/man1")?)
}
