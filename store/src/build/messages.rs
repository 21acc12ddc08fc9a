//! The lines `@nix JSON`, by which a builder speaks to whoever runs it.

use serde_json::Value;

use nix_exec_base::{Activity, Level, Log};

/// Acts on `line` if it is such a message, and says whether it was. A faulty one is complained of,
/// and counts as an ordinary line.
pub(super) fn handle(line: &[u8], activity: &Activity, log: &Log) -> bool {
    let Some(json) = line.strip_prefix(b"@nix ") else { return false };
    let message = match serde_json::from_slice(json) {
        Ok(message) => message,
        Err(error) => {
            let text = format_args!("bad JSON log message from the derivation builder: {error}");
            log.message(Level::Error, text);
            return false;
        }
    };
    let lacking = act(&message, activity).err();
    if let Some(field) = lacking {
        log.warn(format_args!(
            "Unable to handle a JSON message from the derivation builder: '{field}' is missing or has the wrong type"
        ));
    }
    lacking.is_none()
}

/// The error is the name of a field.
fn act(message: &Value, activity: &Activity) -> Result<(), &'static str> {
    /// The one type of activity that a builder may start.
    const FILE_TRANSFER: i64 = 101;
    let text = |field: &'static str| message[field].as_str().ok_or(field);
    let number = |field: &'static str| message[field].as_i64().ok_or(field);
    let level = || number("level").map(Level::from_number);
    match text("action")? {
        "msg" => activity.say(level()?, text("msg")?.as_bytes()),
        "setPhase" => activity.phase(text("phase")?),
        "start" if number("type")? == FILE_TRANSFER && !text("text")?.is_empty() => {
            activity.say(level()?, format!("{}...", text("text")?).as_bytes())
        }
        "stop" | "result" => _ = number("id")?,
        _ => {}
    }
    Ok(())
}
