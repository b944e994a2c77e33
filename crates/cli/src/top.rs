//! `rlock top`.

use std::ffi::c_int;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::time::{Duration, Instant};

use crossterm::cursor::{Hide, MoveTo, Show};
use crossterm::event::{self, KeyCode, KeyModifiers};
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
    /// A process that runs on rlock
    #[arg(value_name = "PID")]
    pid: u32,
    /// Stop after this long
    #[arg(long, value_name = "N", value_parser = live::seconds)]
    seconds: Option<Duration>,
}

/// The terminal, which is restored when this is dropped.
struct Screen;

impl Screen {
    fn enter() -> Option<Self> {
        let screen =
            (io::stdout().is_terminal() && terminal::enable_raw_mode().is_ok()).then(|| Self)?;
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

    /// Waits up to `time` for a key.
    fn wants_to_quit(&self, time: Duration) -> io::Result<bool> {
        let key = event::poll(time)?.then(event::read).transpose()?;
        Ok(key.and_then(|event| event.as_key_press_event()).is_some_and(|key| match key.code {
            KeyCode::Char('c') => key.modifiers.contains(KeyModifiers::CONTROL),
            code => matches!(code, KeyCode::Char('q') | KeyCode::Esc),
        }))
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
    observer.needs_profile()?;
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
