//! `lib.io.evaluate`. The session supplies the evaluators.

use nix_exec_base::Cancel;
use nix_exec_evaluator::{Error, Result, Value};
use nix_exec_io_monad::Failure;
use serde::Serialize;

use super::data::{Text, responses};
use super::permission::Need;
use super::request::{Definition, Reply, Request, Services, define, functions};
use crate::pure::arguments::{only, optional};
use crate::world::{IntoEval, Plain, STORE};

const EVALUATION: Failure = Failure("evaluation");

pub(super) static EFFECTS: &[Definition] = &[define::<Evaluation>()];

/// Makes an evaluation ready to run on another thread. Its error is the text of a report.
pub(crate) type Evaluators =
    Box<dyn Fn(Evaluation) -> Box<dyn FnOnce(&Cancel) -> Result<Plain, Vec<u8>> + Send>>;

#[derive(Serialize)]
pub(crate) struct Evaluation {
    #[serde(flatten)]
    pub subject: Subject,
    pub attr: Vec<Text>,
    /// The source of a function for what `attr` selects.
    pub apply: Option<Text>,
    pub cache: bool,
}

#[derive(Serialize)]
#[serde(untagged)]
pub(crate) enum Subject {
    File { file: Text, args: Plain },
    Flake { flake: Text },
}

functions! {
    Evaluation(set) = |it| {
        let (ev, set) = (it.ev, it.ev.force_attrs(set)?);
        only(ev, set, &["file", "flake", "attr", "apply", "args", "cache"], "evaluate")?;
        let file = optional(ev, set, "file", |file| it.text(file))?;
        let flake = optional(ev, set, "flake", |flake| it.text(flake))?;
        let plain = |args| Plain::of(ev, Value::from(ev.force_attrs(args)?), &mut Default::default());
        let subject = match (file, flake, optional(ev, set, "args", plain)?) {
            (Some(file), None, args) => Subject::File { file, args: args.unwrap_or(Plain::Set(Vec::new())) },
            (None, Some(_), Some(Plain::Set(args))) if !args.is_empty() => {
                return Err(Error::other("a flake takes no 'args'"));
            }
            (None, Some(flake), _) => Subject::Flake { flake },
            _ => return Err(Error::other("'evaluate' needs either a 'file' or a 'flake'")),
        };
        let names = |list| {
            let hint = "'attr' is a list of names, like [ \"hosts\" \"web\" ]".to_owned();
            let list = ev.force_list(list).map_err(|error| error.with_hint(hint))?;
            list.iter().map(|name| Ok(Text(ev.force_string(name)?.to_vec()))).collect()
        };
        Self {
            subject,
            attr: optional(ev, set, "attr", names)?.unwrap_or_default(),
            apply: optional(ev, set, "apply", |source| Ok(Text(ev.force_string(source)?.to_vec())))?,
            cache: optional(ev, set, "cache", |flag| ev.force_bool(flag))?.unwrap_or(true),
        }
    };
}

responses! { Plain: |it, ev| it.to_value(ev)?; }

impl Request for Evaluation {
    const NAME: &'static str = "evaluate";
    type Response = Plain;

    fn needs(&self) -> Vec<Need> {
        // The other evaluator is held to the same permissions.
        Vec::new()
    }

    fn handle(self, services: &Services) -> Result<Reply<Plain>> {
        // The other evaluator must find what the arguments name.
        services.resources.store.flush().failing_as(STORE)?;
        let evaluate = (services.evaluators)(self);
        Ok(Reply::later(|cancel| evaluate(cancel).map_err(|report| EVALUATION.error(report))))
    }
}
