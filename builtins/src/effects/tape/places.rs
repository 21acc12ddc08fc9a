//! Lets a recording be replayed in other folders than it was made in.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};
use serde_json::Value as Json;

use crate::effects::data::Text;
use crate::effects::layer::to_json;
use crate::world::World;

/// The folders that a script's paths come from without any effect.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Places {
    cwd: Option<Text>,
    script: Option<Text>,
    home: Option<Text>,
}

/// Each recorded folder with what it is now, the longest first.
pub(super) struct Moves(Vec<(Text, Text)>);

impl Places {
    pub fn of(world: &World) -> Self {
        Self {
            cwd: std::env::current_dir().ok().map(Text::of),
            script: world.script_folder.get().cloned(),
            home: std::env::home_dir().map(Text::of),
        }
    }

    pub fn moves_to(&self, now: &Self) -> Moves {
        let pairs = [(&self.cwd, &now.cwd), (&self.script, &now.script), (&self.home, &now.home)];
        let mut moves =
            Vec::from_iter(pairs.iter().filter_map(|it| it.0.clone().zip(it.1.clone())));
        moves.retain(|(old, _)| old.len() > 1);
        moves.sort_by_key(|(old, _)| Reverse(old.len()));
        Moves(moves)
    }
}

fn text(json: &Json) -> Option<Text> {
    let may_be = json.is_string()
        || json.as_object().is_some_and(|it| it.len() == 1 && it.contains_key("bytes"));
    may_be.then(|| Text::deserialize(json).ok())?
}

impl Moves {
    /// Whether a request is the recorded one, with any of its folders moved.
    pub fn agree(&self, recorded: &Json, actual: &Json) -> bool {
        match (recorded, actual) {
            _ if recorded == actual => true,
            _ if let Some((old, new)) = text(recorded).zip(text(actual)) => {
                self.texts_agree(&old, &new)
            }
            (Json::Number(old), Json::Number(new)) => {
                (old.is_f64() || new.is_f64()) && old.as_f64() == new.as_f64()
            }
            (Json::Array(old), Json::Array(new)) => {
                old.len() == new.len() && old.iter().zip(new).all(|(old, new)| self.agree(old, new))
            }
            // So that a field which is new, and says nothing, spoils no recording.
            (Json::Object(old), Json::Object(new)) => old.keys().chain(new.keys()).all(|name| {
                old.get(name).zip(new.get(name)).map_or_else(
                    || [&recorded[name], &actual[name]].into_iter().all(is_blank),
                    |(old, new)| self.agree(old, new),
                )
            }),
            _ => false,
        }
    }

    fn texts_agree(&self, mut recorded: &[u8], mut actual: &[u8]) -> bool {
        loop {
            let mut moved = self.0.iter().filter(|(old, new)| old != new);
            let past_folder = moved.find_map(|(old, new)| {
                recorded.strip_prefix(&**old).zip(actual.strip_prefix(&**new))
            });
            (recorded, actual) = match (past_folder, recorded, actual) {
                (Some(rests), ..) => rests,
                (_, [old, rest @ ..], [new, others @ ..]) if old == new => (rest, others),
                _ => return recorded.is_empty() && actual.is_empty(),
            };
        }
    }

    /// Moves each text in a response that is just a path, so that evaluation finds its file.
    ///
    /// Two folders may have been one when the recording was made. Then the one counts that the
    /// `request` names now, or else the working folder.
    pub fn apply(&self, response: &mut Json, request: &Json) {
        if let Some(path) = text(response).filter(|path| !path.contains(&b'\n')) {
            let moves = self.0.iter().filter(|(old, _)| below(&path, old).is_some());
            let rank = |(old, new): &&(Text, Text)| {
                Reverse((old.len(), names(request, new).then_some(new.len())))
            };
            if let Some((old, new)) = moves.min_by_key(rank) {
                *response = to_json(&Text([new, &path[old.len()..]].concat()));
            }
        } else if let Json::Array(items) = response {
            items.iter_mut().for_each(|item| self.apply(item, request));
        } else if let Json::Object(fields) = response {
            fields.values_mut().for_each(|field| self.apply(field, request));
        }
    }
}

/// Returns the rest of a path that is `folder` or lies below it.
fn below<'a>(path: &'a [u8], folder: &[u8]) -> Option<&'a [u8]> {
    path.strip_prefix(folder).filter(|rest| matches!(rest, [] | [b'/', ..]))
}

/// Whether any text in a request is a path in `folder`.
fn names(request: &Json, folder: &[u8]) -> bool {
    match (text(request), request) {
        (Some(path), _) => below(&path, folder).is_some(),
        (_, Json::Array(items)) => items.iter().any(|item| names(item, folder)),
        (_, Json::Object(fields)) => fields.values().any(|field| names(field, folder)),
        _ => false,
    }
}

fn is_blank(json: &Json) -> bool {
    matches!(json, Json::Null | Json::Bool(false)) || json.as_array().is_some_and(Vec::is_empty)
}
