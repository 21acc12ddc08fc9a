//! What a daemon sends: before each answer, any number of log messages and activities.

use std::io::Read;

use rustc_hash::FxHashMap;

use crate::api::OutputPaths;
use crate::format::wire::{MAX_PATH, WireRead};
use crate::protocol::{MAX_MESSAGE, is_refusal, outcome, read_message, read_realisation, status};
use nix_exec_base::bail;
use nix_exec_base::{Activity, Error, ErrorKind, Level, Log, Result};

const NEXT: u64 = 0x6f6c_6d67;
const LAST: u64 = 0x616c_7473;
pub(super) const ERROR: u64 = 0x6378_7470;
const START_ACTIVITY: u64 = 0x5354_5254;
const STOP_ACTIVITY: u64 = 0x5354_4f50;
const RESULT: u64 = 0x5253_4c54;

const COPY_PATH: u64 = 100;
const BUILD_LOG_LINE: u64 = 101;
const SET_PHASE: u64 = 104;
const PROGRESS: u64 = 105;
const POST_BUILD_LOG_LINE: u64 = 107;

/// No more of a daemon's activities than this are shown at once.
const MAX_ACTIVITIES: usize = 4096;
const MAX_FIELDS: u64 = 16;

/// Takes the lines that builders write, instead of the log.
pub(crate) type BuildOutput<'a> = &'a mut dyn FnMut(&[u8]);

enum Field {
    Number(u64),
    Text(Vec<u8>),
}

fn read_fields(input: &mut dyn Read) -> Result<Vec<Field>> {
    let count = input.read_u64()?;
    if count > MAX_FIELDS {
        bail!("a log message has {count} fields: the limit is {MAX_FIELDS}");
    }
    let field = |_| match input.read_u64()? {
        0 => input.read_u64().map(Field::Number),
        1 => input.read_bytes(MAX_MESSAGE).map(Field::Text),
        kind => bail!("a log message has a field of the unknown kind {kind}"),
    };
    (0..count).map(field).collect()
}

/// Relays messages until the answer is due, or fails with the daemon's error.
pub(crate) fn relay(
    input: &mut dyn Read,
    log: &Log,
    mut output: Option<BuildOutput<'_>>,
) -> Result<()> {
    let mut activities = FxHashMap::<u64, (u64, Activity)>::default();
    loop {
        match input.read_u64()? {
            LAST => return Ok(()),
            ERROR => return read_error(input),
            NEXT => log.message(Level::Error, read_message(input)?),
            START_ACTIVITY => {
                let (id, level, kind) = (input.read_u64()?, input.read_u64()?, input.read_u64()?);
                let title = read_message(input)?;
                let (_fields, _parent) = (read_fields(input)?, input.read_u64()?);
                let shown = level <= log.level().max(Level::Info) as u64 && !title.is_empty();
                if shown && output.is_none() && activities.len() < MAX_ACTIVITIES {
                    activities.insert(id, (kind, log.activity(title)));
                }
            }
            STOP_ACTIVITY => _ = activities.remove(&input.read_u64()?),
            RESULT => {
                let (activity, kind) = (activities.get(&input.read_u64()?), input.read_u64()?);
                match (kind, &read_fields(input)?[..], activity, &mut output) {
                    (BUILD_LOG_LINE, [Field::Text(line)], _, Some(output)) => output(line),
                    (
                        BUILD_LOG_LINE | POST_BUILD_LOG_LINE,
                        [Field::Text(line)],
                        Some((_, it)),
                        _,
                    ) => {
                        it.output(line);
                    }
                    (SET_PHASE, [Field::Text(name)], Some((_, it)), _) => {
                        it.phase(&String::from_utf8_lossy(name))
                    }
                    (
                        PROGRESS,
                        [Field::Number(done), Field::Number(total), ..],
                        Some((COPY_PATH, it)),
                        _,
                    ) => {
                        it.progress(*done, Some(*total));
                    }
                    _ => {}
                }
            }
            other => bail!("the daemon sent a message of the unknown kind {other:#x}"),
        }
    }
}

/// Reads the error that follows [`ERROR`], and fails with it.
pub(super) fn read_error(input: &mut dyn Read) -> Result<()> {
    let (_type, _level) = (input.read_bytes(MAX_PATH)?, input.read_u64()?);
    let _name = input.read_bytes(MAX_PATH)?;
    let message = read_message(input)?;
    let _has_position = input.read_u64()?;
    // The outermost comes first.
    let mut traces = String::new();
    input.read_list::<(), ()>(|input| {
        let (_has_position, trace) = (input.read_u64()?, read_message(input)?);
        if traces.len() < MAX_MESSAGE {
            traces.extend([&trace, ": "]);
        }
        Ok(())
    })?;
    outcome(status::MISC_FAILURE, &(traces + &message)).map_err(|error| {
        match is_refusal(&message) {
            true => Error::with_kind(ErrorKind::Untrusted, error.to_string()),
            false => error,
        }
    })
}

/// Reads how one build ended. The outer error is the connection's, the inner one the build's.
pub(crate) fn read_build_result(input: &mut dyn Read, version: u8) -> Result<Result<OutputPaths>> {
    let (status, message) = (input.read_u64()?, read_message(input)?);
    let (_times_built, _differs) = (input.read_u64()?, input.read_u64()?);
    let (_started, _stopped) = (input.read_u64()?, input.read_u64()?);
    if version >= 37 {
        for _cpu_time in ["user", "system"] {
            if input.read_bool()? {
                input.read_u64()?;
            }
        }
    }
    let outputs = input.read_list(read_realisation)?;
    Ok(outcome(status, &message).map(|()| outputs))
}

#[cfg(test)]
mod tests {
    use std::io;

    use proptest::prelude::*;

    use super::*;
    use crate::format::fuzz;
    use crate::format::wire::WireWrite;

    /// Encodes words: those that are numbers as numbers.
    fn encode(words: &str) -> Vec<u8> {
        let mut bytes = Vec::new();
        for word in words.split('|') {
            match word.parse() {
                Ok(number) => bytes.write_u64(number).unwrap(),
                Err(_) => bytes.write_bytes(word).unwrap(),
            }
        }
        bytes
    }

    fn conversation() -> Vec<u8> {
        let path = format!("{}-a", "0".repeat(32));
        encode(&format!(
            "{START_ACTIVITY}|7|3|105|building|1|0|5|0|{RESULT}|7|101|1|1|a line|{NEXT}|news|\
             {STOP_ACTIVITY}|7|{LAST}|0||1|0|5|6|1|9|0|1|sha256:0!out|{{\"outPath\":\"{path}\"}}"
        ))
    }

    fn listen(mut bytes: &[u8]) -> Result<(Vec<u8>, OutputPaths)> {
        let mut lines = Vec::new();
        let log = Log::to(Level::Info, io::sink());
        relay(&mut bytes, &log, Some(&mut |line| lines.extend_from_slice(line)))?;
        Ok((lines, read_build_result(&mut bytes, 37)??))
    }

    #[test]
    fn a_conversation_is_understood_only_when_whole() {
        let bytes = conversation();
        let (lines, outputs) = listen(&bytes).unwrap();
        assert_eq!((&lines[..], outputs.len()), (&b"a line"[..], 1));
        for end in 0..bytes.len() {
            let kind = listen(&bytes[..end]).unwrap_err().kind();
            assert_eq!(kind, ErrorKind::Io(io::ErrorKind::UnexpectedEof));
        }
    }

    #[test]
    fn errors_lose_their_colours_and_keep_their_traces() {
        let bytes =
            encode(&format!("{ERROR}|Error|0|Error|no '\x1b[35;1ma\x1b[0m'|0|2|0|in c|0|in b"));
        assert_eq!(listen(&bytes).unwrap_err().to_string(), "in c: in b: no 'a'");
    }

    #[test]
    fn claimed_sizes_are_bounded() {
        for claim in [format!("{NEXT}|{}", u64::MAX), format!("{RESULT}|1|1|{}", u64::MAX)] {
            assert!(listen(&encode(&claim)).unwrap_err().to_string().contains("limit"));
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 2000, ..fuzz::seeded() })]

        #[test]
        fn damage_never_yields_more_than_was_sent(damage in fuzz::damage()) {
            let bytes = damage.apply(conversation());
            if let Ok((lines, outputs)) = listen(&bytes) {
                prop_assert!(lines.len() < bytes.len() && outputs.len() <= 1);
            }
        }
    }
}
