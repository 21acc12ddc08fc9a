//! Messages and progress: one status line on a terminal, plain lines elsewhere.
//!
//! `indicatif` would bring four crates, its own 6,500 lines among them, to replace the 30 that draw
//! here. It also prints only `str`, and nothing where there is no terminal, whereas a builder's
//! bytes must reach any destination.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bstr::ByteSlice;

use crate::lock;

const REDRAW_INTERVAL: Duration = Duration::from_millis(50);
const ERASE_LINE: &str = "\r\x1b[K";

/// How much a message matters. The numbers are Nix's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    /// Something failed.
    Error = 0,
    /// Something may be wrong.
    Warn = 1,
    /// Shown even with one `--quiet`.
    Notice = 2,
    /// What is being done.
    #[default]
    Info = 3,
    /// Shown with `-v`.
    Talkative = 4,
    /// Shown with `-vv`.
    Chatty = 5,
    /// Shown with `-vvv`.
    Debug = 6,
}

impl Level {
    /// The level with Nix's `number`, or the nearest one.
    pub fn from_number(number: i64) -> Self {
        use Level::{Chatty, Debug, Error, Info, Notice, Talkative, Warn};
        [Error, Warn, Notice, Info, Talkative, Chatty, Debug][number.clamp(0, 6) as usize]
    }
}

/// Where messages go. Its clones share the destination.
#[derive(Clone)]
pub struct Log {
    level: Level,
    build_output: bool,
    screen: Arc<Mutex<Screen>>,
}

struct Screen {
    out: Box<dyn Write + Send>,
    /// Unknown until something is written.
    terminal: Option<bool>,
    next_id: u64,
    running: BTreeMap<u64, Status>,
    /// When the status line was drawn, if it is showing.
    drawn: Option<Instant>,
    /// The warnings that are not to be repeated.
    warned: BTreeSet<String>,
}

/// What the status line says of one activity.
#[derive(Default)]
struct Status {
    title: String,
    phase: String,
    /// Its latest line, or its progress.
    detail: String,
}

impl Log {
    /// Writes to standard error what matters at least as much as `level`.
    pub fn stderr(level: Level) -> Self {
        Self::with_terminal(level, Box::new(io::stderr()), None)
    }

    /// Writes plain lines to `out`.
    pub fn to(level: Level, out: impl Write + Send + 'static) -> Self {
        Self::with_terminal(level, Box::new(out), Some(false))
    }

    fn with_terminal(level: Level, out: Box<dyn Write + Send>, terminal: Option<bool>) -> Self {
        let screen = Screen {
            out,
            terminal,
            next_id: 0,
            running: BTreeMap::new(),
            drawn: None,
            warned: BTreeSet::new(),
        };
        Self { level, build_output: level > Level::Info, screen: Arc::new(Mutex::new(screen)) }
    }

    /// Whether to print every line that builders write, as the classic tools and `-v` do.
    pub fn with_build_output(self, build_output: bool) -> Self {
        Self { build_output, ..self }
    }

    /// The same log, which shows nothing that matters less than `level`.
    #[doc(hidden)]
    pub fn no_louder_than(self, level: Level) -> Self {
        Self { level: self.level.min(level), ..self }
    }

    /// The least that is shown.
    pub fn level(&self) -> Level {
        self.level
    }

    /// Whether every line that builders write is printed.
    pub fn shows_build_output(&self) -> bool {
        self.build_output
    }

    /// Prints a line if `level` is shown.
    pub fn message(&self, level: Level, text: impl Display) {
        if level <= self.level {
            lock(&self.screen).print(text.to_string().as_bytes());
        }
    }

    /// Prints a line unless told to be quiet.
    pub fn info(&self, text: impl Display) {
        self.message(Level::Info, text);
    }

    /// Prints `warning: TEXT`.
    pub fn warn(&self, text: impl Display) {
        self.message(Level::Warn, format_args!("warning: {text}"));
    }

    /// As [`warn`](Self::warn), unless this log or a clone has said just that before.
    pub fn warn_once(&self, text: impl Display) {
        if lock(&self.screen).warned.insert(text.to_string()) {
            self.warn(text);
        }
    }

    /// Starts something that takes time, such as `building 'PATH'`. It ends when dropped.
    pub fn activity(&self, title: impl Display) -> Activity {
        let mut screen = lock(&self.screen);
        screen.next_id += 1;
        let id = screen.next_id;
        if self.level >= Level::Info {
            if self.build_output || !screen.is_terminal() {
                screen.print(format!("{title}...").as_bytes());
            } else {
                let title = shorten_paths(&title.to_string());
                screen.running.insert(id, Status { title, ..Status::default() });
                screen.draw(id);
            }
        }
        Activity { log: self.clone(), id }
    }
}

impl Default for Log {
    fn default() -> Self {
        Self::stderr(Level::Info)
    }
}

/// Something under way, which a terminal shows on its status line.
pub struct Activity {
    log: Log,
    id: u64,
}

impl Activity {
    /// A line, without its end, that a builder wrote.
    pub fn output(&self, line: &[u8]) {
        if self.log.build_output {
            self.say(Level::Error, line);
        } else if !line.trim_ascii().is_empty() {
            self.detail(|| printable(line));
        }
    }

    /// Prints a builder's words if `level` is shown.
    pub fn say(&self, level: Level, text: &[u8]) {
        if level <= self.log.level {
            let mut screen = lock(&self.log.screen);
            let colours = screen.is_terminal()
                && ["NO_COLOR", "NOCOLOR"].iter().all(|name| std::env::var_os(name).is_none());
            screen.print(&without_escapes(text, colours));
        }
    }

    /// The part of its work that a builder has come to.
    pub fn phase(&self, name: &str) {
        let mut screen = lock(&self.log.screen);
        if let Some(status) = screen.running.get_mut(&self.id) {
            status.phase = format!(" ({})", printable(name.as_bytes()));
            screen.draw(self.id);
        }
    }

    /// How many bytes have moved, and out of how many if that is known.
    pub fn progress(&self, done: u64, total: Option<u64>) {
        let mebibytes = |bytes: u64| bytes as f64 / f64::from(1 << 20);
        self.detail(|| match total {
            Some(total) => format!("{:.1}/{:.1} MiB", mebibytes(done), mebibytes(total)),
            None => format!("{:.1} MiB", mebibytes(done)),
        });
    }

    fn detail(&self, text: impl FnOnce() -> String) {
        let mut screen = lock(&self.log.screen);
        if let Some(status) = screen.running.get_mut(&self.id) {
            status.detail = text();
            if screen.drawn.is_none_or(|at| at.elapsed() >= REDRAW_INTERVAL) {
                screen.draw(self.id);
            }
        }
    }
}

impl Drop for Activity {
    fn drop(&mut self) {
        let mut screen = lock(&self.log.screen);
        if screen.running.remove(&self.id).is_some() {
            screen.redraw();
        }
    }
}

// Nobody can be told that the log cannot be written, so such errors are dropped.
impl Screen {
    fn is_terminal(&mut self) -> bool {
        *self.terminal.get_or_insert_with(|| {
            io::stderr().is_terminal()
                && std::env::var_os("TERM").is_some_and(|term| term != "dumb")
        })
    }

    fn print(&mut self, line: &[u8]) {
        let erase = if self.drawn.take().is_some() { ERASE_LINE } else { "" };
        let _ = self.out.write_all(&[erase.as_bytes(), line, b"\n"].concat());
        self.redraw();
    }

    fn redraw(&mut self) {
        if let Some(&latest) = self.running.keys().next_back() {
            self.draw(latest);
        } else if self.drawn.take().is_some() {
            let _ = self.out.write_all(ERASE_LINE.as_bytes());
        }
    }

    fn draw(&mut self, id: u64) {
        let Status { title, phase, detail } = &self.running[&id];
        let colon = if detail.is_empty() { "" } else { ": " };
        let status = format!("[{} running] {title}{phase}{colon}{detail}", self.running.len());
        let columns = rustix::termios::tcgetwinsize(io::stderr()).map_or(0, |size| size.ws_col);
        let width = usize::from(if columns == 0 { 80 } else { columns } - 1);
        let _ = self.out.write_all(format!("{ERASE_LINE}{status:.width$}").as_bytes());
        self.drawn = Some(Instant::now());
    }
}

/// `building '/nix/store/HASH-a.drv'` becomes `building 'a.drv'`.
fn shorten_paths(title: &str) -> String {
    fn name(path: &str) -> Option<&str> {
        let (hash, name) = path.rsplit_once('/')?.1.split_once('-')?;
        (hash.len() == 32 && hash.bytes().all(|byte| byte.is_ascii_alphanumeric())).then_some(name)
    }
    title.split('\'').map(|part| name(part).unwrap_or(part)).collect::<Vec<_>>().join("'")
}

/// `line` without the escape sequences and control codes that would upset the status line.
fn printable(line: &[u8]) -> String {
    without_escapes(line, false).trim_ascii().to_str_lossy().replace(char::is_control, " ")
}

/// `text` as Nix shows it: with spaces for tabs, and with no bell, carriage return or escape
/// sequence, except perhaps those that set `colours`.
pub fn without_escapes(mut text: &[u8], colours: bool) -> Vec<u8> {
    let (mut shown, mut column) = (Vec::with_capacity(text.len()), 0);
    while let Some(&first) = text.first() {
        let (piece, rest) = text.split_at(if first == 0x1b { escape_len(text) } else { 1 });
        text = rest;
        match piece {
            [0x1b, b'[', .., b'm'] if colours => shown.extend(piece),
            [0x1b, ..] | b"\r" | b"\x07" => {}
            b"\t" => {
                let width = 8 - column % 8;
                shown.resize(shown.len() + width, b' ');
                column += width;
            }
            _ => {
                shown.push(first);
                let continues_character = first & 0xc0 == 0x80;
                column += usize::from(!continues_character);
            }
        }
    }
    shown
}

/// The length of the escape sequence that `text` starts with.
fn escape_len(text: &[u8]) -> usize {
    let past = |from: usize, bytes: RangeInclusive<u8>, most| {
        from + text[from..].iter().take(most).take_while(|byte| bytes.contains(byte)).count()
    };
    match text.get(1) {
        Some(b'[') => {
            let parameters = past(2, 0x30..=0x3f, usize::MAX);
            past(past(parameters, 0x20..=0x2f, usize::MAX), 0x40..=0x7e, 1)
        }
        Some(b']') => text[2..].find_byte(0x1b).map_or(text.len(), |len| 2 + len),
        _ => past(1, 0x40..=0x5f, 1),
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    fn transcript(terminal: bool) -> String {
        transcript_after(terminal, |_| {})
    }

    fn transcript_after(terminal: bool, first: fn(&Activity)) -> String {
        let (mut reader, writer) = io::pipe().unwrap();
        let log = Log::with_terminal(Level::Info, Box::new(writer), Some(terminal));
        let build = log.activity("building '/nix/store/xs4l5mv0rfzidxh4d5pigka2nsjpdy1r-a.drv'");
        first(&build);
        build.output(b"\x1b[31mred\x1b[0m");
        log.message(Level::Talkative, "hidden");
        log.warn("careful");
        drop((build, log));
        let mut text = String::new();
        reader.read_to_string(&mut text).unwrap();
        text.replace(ERASE_LINE, "|")
    }

    #[test]
    fn a_terminal_gets_a_status_line_that_leaves_no_trace() {
        let text = transcript(true);
        assert!(text.starts_with("|[1 running] building 'a.drv'|"), "{text}");
        assert!(text.ends_with("|warning: careful\n|[1 running] building 'a.drv': red|"), "{text}");
    }

    #[test]
    fn the_phase_stays_while_lines_go_by() {
        let text = transcript_after(true, |build| build.phase("checkPhase"));
        assert!(text.ends_with("|[1 running] building 'a.drv' (checkPhase): red|"), "{text}");
    }

    #[test]
    fn a_pipe_gets_plain_lines() {
        assert_eq!(
            transcript(false),
            "building '/nix/store/xs4l5mv0rfzidxh4d5pigka2nsjpdy1r-a.drv'...\nwarning: careful\n"
        );
    }
}
