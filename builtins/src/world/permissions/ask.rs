//! Asking the user. It is done on the terminal, for the standard streams are the script's.

use std::fs::File;
use std::io::{self, Read, Write};

use rustix::termios::{QueueSelector, tcflush};

use super::grant::{flags, visible};
use super::{Asking, Grant, listed};

pub(super) enum Answer {
    Yes,
    No,
    Always,
}

pub(super) fn ask(wanted: &[Grant], asking: &Asking) -> io::Result<Answer> {
    let mut terminal = File::options().read(true).write(true).open("/dev/tty")?;
    let place = asking.place.as_ref().map(|place| format!(" {place}")).unwrap_or_default();
    let mut lines =
        vec![format!("{}{place} needs permission to {}", asking.name(), listed(wanted))];
    let request = asking.effect.iter().filter(|it| !it.1.is_empty());
    lines.extend(request.map(|(_, request)| format!("  request: {request}")));
    lines.push(format!("  flags: {}", flags(wanted)));
    // What was typed or pasted before the question is no answer to it.
    tcflush(&terminal, QueueSelector::IFlush)?;
    // The script may have left the terminal writing black on black.
    terminal.write_all(b"\x1b[0m")?;
    lines.iter().try_for_each(|line| writeln!(terminal, "{}", visible(line.as_bytes())))?;
    loop {
        terminal.write_all(b"Allow it? [y]es, [n]o, [a]lways: ")?;
        let mut line = [0; 256];
        // Ctrl-C and Ctrl-D are no.
        let count = terminal.read(&mut line).unwrap_or(0);
        match &line[..count].trim_ascii().to_ascii_lowercase()[..] {
            b"y" | b"yes" => return Ok(Answer::Yes),
            b"a" | b"always" => return Ok(Answer::Always),
            b"" | b"n" | b"no" => return Ok(Answer::No),
            _ => {}
        }
    }
}
