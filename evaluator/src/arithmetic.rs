//! Numbers, and the builtins that `-`, `*`, `/` and `<` are calls of.

use crate::{Builtin, Coercion, Error, Evaluator, Result, Str, Value, View};

/// `builtins.add`, which unlike `+` takes only numbers.
pub static ADD: Builtin =
    Builtin::binary("add", |ev, a, b| Operator::Add.apply(ev, ev.force(a)?, ev.force(b)?));
/// `builtins.sub`.
pub static SUB: Builtin =
    Builtin::binary("sub", |ev, a, b| Operator::Sub.apply(ev, ev.force(a)?, ev.force(b)?));
/// `builtins.mul`.
pub static MUL: Builtin =
    Builtin::binary("mul", |ev, a, b| Operator::Mul.apply(ev, ev.force(a)?, ev.force(b)?));
/// `builtins.div`.
pub static DIV: Builtin =
    Builtin::binary("div", |ev, a, b| Operator::Div.apply(ev, ev.force(a)?, ev.force(b)?));
/// `builtins.lessThan`.
pub static LESS_THAN: Builtin =
    Builtin::binary("lessThan", |ev, a, b| Operator::Less.apply(ev, ev.force(a)?, ev.force(b)?));

pub(crate) static BUILTINS: [&Builtin; 5] = [&ADD, &SUB, &MUL, &DIV, &LESS_THAN];

/// In the order of [`BUILTINS`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Operator {
    Add,
    Sub,
    Mul,
    Div,
    Less,
}

impl Operator {
    pub const ALL: [Self; 5] = [Self::Add, Self::Sub, Self::Mul, Self::Div, Self::Less];

    pub fn of(builtin: &Builtin) -> Option<Self> {
        BUILTINS
            .iter()
            .position(|&known| std::ptr::eq(known, builtin))
            .map(|index| Self::ALL[index])
    }

    /// The result, if it and the operands are small integers or it is a comparison of such.
    #[inline(always)]
    pub fn quickly(self, left: Value, right: Value) -> Option<Value> {
        if (left.word() | right.word()) & 7 != 0 {
            return None;
        }
        // Each word is eight times its number.
        let (left, right) = (left.word() as i64, right.word() as i64);
        let word = match self {
            Self::Add => left.checked_add(right),
            Self::Sub => left.checked_sub(right),
            Self::Mul => left.checked_mul(right >> 3),
            Self::Div => left.checked_div(right)?.checked_mul(8),
            Self::Less => return Some((left < right).into()),
        };
        word.map(|word| Value::from_eightfold(word as usize))
    }

    /// The operands are forced.
    #[inline(always)]
    pub fn apply(self, ev: &Evaluator, left: Value, right: Value) -> Result<Value> {
        self.quickly(left, right).map_or_else(|| self.slowly(ev, left, right), Ok)
    }

    #[inline(never)]
    fn slowly(self, ev: &Evaluator, left: Value, right: Value) -> Result<Value> {
        type OnInts = fn(i64, i64) -> Option<i64>;
        let (verb, sign, on_ints, on_floats): (_, _, OnInts, fn(f64, f64) -> f64) = match self {
            Self::Add => ("adding", '+', i64::checked_add, |a, b| a + b),
            Self::Sub => ("subtracting", '-', i64::checked_sub, |a, b| a - b),
            Self::Mul => ("multiplying", '*', i64::checked_mul, |a, b| a * b),
            Self::Div if ev.force_number(right)? == 0.0 => {
                return Err(Error::other("division by zero"));
            }
            Self::Div => ("dividing", '/', i64::checked_div, |a, b| a / b),
            Self::Less => return ev.less(left, right).map(Value::from),
        };
        if matches!(left.view(), View::Float(_)) || matches!(right.view(), View::Float(_)) {
            return Ok(ev.float(on_floats(ev.force_number(left)?, ev.force_number(right)?)));
        }
        let (left, right) = (ev.force_int(left)?, ev.force_int(right)?);
        let overflow = || Error::other(format!("integer overflow in {verb} {left} {sign} {right}"));
        on_ints(left, right).map(|int| ev.int(int)).ok_or_else(overflow)
    }
}

impl Evaluator {
    /// `left + right`, where `left` is forced and is no string. Its string, if it needs one, is
    /// made before `right` is evaluated.
    #[inline(never)]
    pub(crate) fn plus(&self, left: Value, right: impl FnOnce() -> Result<Value>) -> Result<Value> {
        if left.as_number().is_some() {
            let right = right()?;
            if right.as_number().is_none() {
                let message = format!("cannot add {} to {}", right.describe(), left.describe());
                return Err(self.misuse(message, &[right]));
            }
            return Operator::Add.apply(self, left, right);
        }
        let start = self.coerce(left, Coercion::IN_PLACE)?;
        let end = self.coerce(right()?, Coercion::IN_PLACE)?;
        let joined = self.join_strings(&[start.into(), end.into()], None);
        if left.as_path().is_some() { self.extended_path(joined) } else { Ok(joined.into()) }
    }

    /// The path that a path with strings appended to it has become.
    pub(crate) fn extended_path(&self, text: Str) -> Result<Value> {
        if !text.context().is_empty() {
            return Err(Error::other(
                "a string that refers to a store path cannot be appended to a path",
            ));
        }
        Ok(self.path(text).into())
    }
}
