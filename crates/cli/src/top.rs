//! `rlock top`.

use std::ffi::c_int;
use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::time::{Duration, Instant};

use crossterm::cursor::{Hide, MoveTo, Show};
use crossterm::style::Print;
use crossterm::terminal::{self, Clear, ClearType};
use crossterm::{execute, queue};
use rlock_report::model::Report;
use rlock_report::output::text;

use crate::interrupt;
use crate::live::{self, Observer};
use crate::message::{self, Failure};

const REFRESH: Duration = Duration::from_secs(1);
/// For a table that does not go to a terminal, or goes to one with no size.
const USUAL_HEIGHT: usize = 48;

#[derive(clap::Args)]
#[command(after_help = "Press q to quit. Without a terminal, each table follows the last.")]
pub struct Args {
    /// Any running process
    #[arg(value_name = "PID")]
    pid: u32,
    /// Stop after this long
    #[arg(long, value_name = "N", value_parser = live::seconds)]
    seconds: Option<Duration>,
}

/// The terminal, which is restored when this is dropped.
struct Screen {
    keyboard: File,
}

impl Screen {
    fn enter() -> Option<Self> {
        let keyboard = match io::stdin() {
            input if input.is_terminal() => input.as_fd().try_clone_to_owned().ok()?.into(),
            _ => File::open("/dev/tty").ok()?,
        };
        let is_usable = io::stdout().is_terminal() && terminal::enable_raw_mode().is_ok();
        let screen = is_usable.then(|| Self { keyboard })?;
        let (own_screen, no_wrap) = (terminal::EnterAlternateScreen, terminal::DisableLineWrap);
        execute!(io::stdout(), own_screen, no_wrap, Hide, MoveTo(0, 0), Print("Recording..."))
            .ok()?;
        Some(screen)
    }

    fn draw(&self, report: &Report) -> io::Result<()> {
        let rows = terminal::size().ok().filter(|&(_, rows)| rows > 0);
        let height = rows.map_or(USUAL_HEIGHT, |(_, rows)| rows.into());
        let mut frame = Vec::new();
        for (row, line) in (0..).zip(text::table(report, height)).take(height) {
            queue!(frame, MoveTo(0, row), Clear(ClearType::CurrentLine), Print(line))?;
        }
        queue!(frame, Clear(ClearType::FromCursorDown))?;
        io::stdout().write_all(&frame)
    }

    /// Waits up to `time` for a key that quits, or for the terminal to close. crossterm's reader
    /// would spin for ever on a closed one.
    fn wants_to_quit(&self, time: Duration) -> io::Result<bool> {
        const CTRL_C: u8 = 3;
        const ESCAPE: u8 = 27;
        let mut input =
            libc::pollfd { fd: self.keyboard.as_raw_fd(), events: libc::POLLIN, revents: 0 };
        // SAFETY: one valid entry.
        if unsafe { libc::poll(&mut input, 1, time.as_micros().div_ceil(1000) as c_int) } <= 0 {
            return Ok(false);
        }
        let mut keys = [0; 64];
        let count = (&self.keyboard).read(&mut keys)?;
        // Other keys, such as the arrows, begin with an escape too.
        Ok(match &keys[..count] {
            [] | [ESCAPE] => true,
            keys => keys.contains(&b'q') || keys.contains(&CTRL_C),
        })
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        // The terminal may be gone.
        let _ =
            execute!(io::stdout(), Show, terminal::EnableLineWrap, terminal::LeaveAlternateScreen);
        let _ = terminal::disable_raw_mode();
    }
}

pub fn run(args: &Args) -> Result<c_int, Failure> {
    let mut observer = Observer::attach(args.pid, true)?;
    interrupt::catch(&[libc::SIGINT, libc::SIGTERM, libc::SIGHUP]);
    show(&mut observer, args.seconds.unwrap_or(Duration::MAX))?;
    if observer.has_ended() {
        message::print("rlock: the program has ended\n");
    }
    drop(observer);
    interrupt::reraise();
    Ok(0)
}

fn show(observer: &mut Observer, length: Duration) -> Result<(), Failure> {
    observer.start()?;
    let (screen, start, mut goes_on) = (Screen::enter(), Instant::now(), true);
    while let Some(left) = length.checked_sub(start.elapsed()) {
        observer.poll_for(left.min(REFRESH), |time| {
            match &screen {
                Some(screen) => goes_on = screen.wants_to_quit(time).is_ok_and(|quits| !quits),
                None => std::thread::sleep(time),
            }
            goes_on
        })?;
        if !goes_on || interrupt::happened() || observer.has_ended() {
            break;
        }
        let report = observer.end_window(false);
        let written = match &screen {
            Some(screen) => screen.draw(&report),
            None => writeln!(io::stdout(), "{}\n", text::table(&report, USUAL_HEIGHT).join("\n")),
        };
        match written.and_then(|()| io::stdout().flush()) {
            Ok(()) => {}
            Err(error) if error.kind() == ErrorKind::BrokenPipe => break,
            Err(error) => {
                return Err(Failure::of_stdout(error));
            }
        }
    }
    Ok(())
}
