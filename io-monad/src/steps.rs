//! The forms that a step of `do` may take.

use nix_exec_evaluator::{
    Error, Evaluator, Formal, Function, Pos, Result, Symbol, Value, View, nearest,
};

use crate::value::{is_io, lacking_arguments, unapplied};

/// Which step it is.
#[derive(Clone, Copy)]
struct Place {
    /// Of the `do`.
    pos: Pos,
    index: usize,
    step: Value,
}

/// The IO value that a step of the `do` at `pos` stands for, and the name that it binds.
pub(crate) fn do_step(
    ev: &Evaluator,
    step: Value,
    bound: Value,
    pos: Pos,
    index: usize,
) -> Result<(Option<Symbol>, Value)> {
    let mut step = ev.force(step)?;
    let place = Place { pos, index, step };
    if let Some(function) = as_function(step) {
        // A builtin would take the names for its last argument. Only `unit` has a use for them.
        if let Some(name) = unapplied(step).filter(|&name| name != "unit") {
            return Err(place.unapplied(ev, name));
        }
        let given = arguments_for(ev, function, bound)?;
        step = ev.call(step, &[given]).map_err(|error| place.in_call(ev, function, error))?;
    } else if step.is_callable() {
        step = ev.call(step, &[bound])?;
    }
    match step.as_attrs().filter(|set| set.len() == 1).and_then(|set| set.iter().next()) {
        Some(binding) => match ev.force(binding.value)? {
            io if is_io(io) => Ok((Some(binding.name), io)),
            other => Err(place.bad_binding(ev, binding.name, binding.pos, other)),
        },
        None if is_io(step) => Ok((None, step)),
        None => Err(place.bad_step(ev, step)),
    }
}

fn as_function(value: Value) -> Option<Function> {
    if let View::Function(function) = value.view() { Some(function) } else { None }
}

/// Those of the names bound so far that a step takes.
fn arguments_for(ev: &Evaluator, step: Function, bound: Value) -> Result<Value> {
    let formals = step.lambda().filter(|lambda| !lambda.ellipsis).and_then(|it| it.formals);
    let (Some(formals), Some(bound)) = (formals, bound.as_attrs()) else { return Ok(bound) };
    let is_unbound = |formal: &&Formal| !formal.has_default && bound.get(formal.name).is_none();
    if let Some(&Formal { name, pos, .. }) = formals.iter().find(is_unbound) {
        let name = ev.name(name);
        let hint = nearest(&name, bound.iter().map(|attr| ev.name(attr.name)));
        return Err(Error::other(format!("no earlier step of 'do' binds '{name}'"))
            .with_hint(hint)
            .at(pos));
    }
    let mut asked = ev.attrs_builder();
    asked.extend(formals.iter().filter_map(|formal| bound.attr(formal.name)));
    Ok(asked.finish(ev))
}

impl Place {
    fn name(self) -> String {
        format!("step {} of 'do'", self.index + 1)
    }

    /// Where the step is written, as far as its list or its value tells.
    fn find(self, ev: &Evaluator) -> Pos {
        let of_function = || Some(as_function(self.step)?.lambda()?.pos);
        let of_set = || self.step.as_attrs()?.iter().map(|attr| attr.pos).next();
        (ev.item_of_argument(self.pos, self.index).or_else(of_function).or_else(of_set))
            .filter(|&pos| pos != Pos::NONE)
            .unwrap_or(self.pos)
    }

    #[cold]
    fn unapplied(self, ev: &Evaluator, function: &str) -> Error {
        lacking_arguments(&format!(" as {}", self.name()), function).at(self.find(ev))
    }

    /// A function that lacks an argument of its own gets the names instead, and fails at them.
    #[cold]
    fn in_call(self, ev: &Evaluator, step: Function, error: Error) -> Error {
        let has_pattern = step.lambda().is_some_and(|lambda| lambda.formals.is_some());
        if step.first_argument().is_none() || has_pattern {
            return error;
        }
        let note = "is a partly applied function, so it was given the set of bound names";
        error.with_context_at(format!("{} {note}", self.name()), self.find(ev))
    }

    #[cold]
    fn bad_step(self, ev: &Evaluator, found: Value) -> Error {
        if let Some(function) = unapplied(found) {
            return self.unapplied(ev, function);
        }
        let expected = format!("an IO value or a set that binds one name, as {},", self.name());
        let hint = match found.view() {
            View::Function(_) => Some("this function has not been given all its arguments"),
            View::List(_) => Some("'lib.sequence' makes one IO value of a list of them"),
            _ => None,
        };
        ev.type_error(&expected, found).with_hint(hint.map(String::from)).at(self.find(ev))
    }

    #[cold]
    fn bad_binding(self, ev: &Evaluator, name: Symbol, pos: Pos, found: Value) -> Error {
        let role = format!(" for '{}', in {}", ev.name(name), self.name());
        let error = match unapplied(found) {
            Some(function) => lacking_arguments(&role, function).with_hint(None),
            None => ev
                .type_error(&format!("an IO value{role},"), found)
                .with_hint("to bind a plain value, give it to 'lib.unit'".to_owned()),
        };
        error.at(pos).at(self.find(ev))
    }
}
