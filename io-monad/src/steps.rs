//! The forms that a step of `do` may take.

use nix_exec_evaluator::{Error, Evaluator, Formal, Result, Symbol, Value, View, nearest};

use crate::Effect;
use crate::value::is_io;

/// The IO value that a step of `do` stands for, and the name that it binds.
pub(crate) fn do_step(
    ev: &Evaluator,
    step: Value,
    bound: Value,
    index: usize,
) -> Result<(Option<Symbol>, Value)> {
    let mut step = ev.force(step)?;
    if step.is_callable() {
        Effect::unapplied(step).map_or(Ok(()), Err)?;
        let mut given = bound;
        if let (View::Function(function), Some(bound)) = (step.view(), bound.as_attrs())
            && let Some(formals) =
                function.lambda().filter(|lambda| !lambda.ellipsis).and_then(|it| it.formals)
        {
            let is_unbound =
                |formal: &&Formal| !formal.has_default && bound.get(formal.name).is_none();
            if let Some(&Formal { name, pos, .. }) = formals.iter().find(is_unbound) {
                let name = ev.name(name);
                let hint = nearest(&name, bound.iter().map(|attr| ev.name(attr.name)));
                return Err(Error::other(format!("no earlier step of 'do' binds '{name}'"))
                    .with_hint(hint)
                    .at(pos));
            }
            let mut asked = ev.attrs_builder();
            asked.extend(formals.iter().filter_map(|formal| bound.attr(formal.name)));
            given = asked.finish(ev);
        }
        step = ev.call(step, &[given])?;
    }
    match step.as_attrs().filter(|set| set.len() == 1).and_then(|set| set.iter().next()) {
        Some(binding) => Ok((Some(binding.name), binding.value)),
        None if is_io(step) => Ok((None, step)),
        None => {
            let expected =
                format!("an IO value or a set that binds one name, as step {} of 'do',", index + 1);
            Err(ev.type_error(&expected, step))
        }
    }
}
