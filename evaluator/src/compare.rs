//! Equality and order.

use crate::{Attrs, Error, Evaluator, List, Result, Symbol, Value, View};

impl Evaluator {
    /// Whether two items of lists or sets are equal. Unlike with `==` itself, one and the same item
    /// is equal to itself even if it is a function.
    #[inline]
    pub fn equal_items(&self, left: Value, right: Value) -> Result<bool> {
        let (forced_left, forced_right) = (self.force(left)?, self.force(right)?);
        // The collector may have put a thunk's result in its place on one side only.
        let were_same = left.is_thunk() != right.is_thunk() && !forced_left.is_function();
        if left.is(right) || were_same && forced_left.is(forced_right) {
            return Ok(true);
        }
        self.equal(forced_left, forced_right)
    }

    /// `left == right`, for forced values.
    #[inline(always)]
    pub fn equal(&self, left: Value, right: Value) -> Result<bool> {
        if left.is_small_int() && right.is_small_int() || left.is_null() || right.is_null() {
            return Ok(left.is(right));
        }
        if let (Some(left), Some(right)) = (left.as_string(), right.as_string()) {
            return Ok(*left == *right);
        }
        self.equal_otherwise(left, right)
    }

    #[inline(never)]
    fn equal_otherwise(&self, left: Value, right: Value) -> Result<bool> {
        Ok(match (left.view(), right.view()) {
            (View::Bool(left), View::Bool(right)) => left == right,
            (View::Int(left), View::Int(right)) => left == right,
            (View::Int(_) | View::Float(_), View::Int(_) | View::Float(_)) => {
                left.as_number() == right.as_number()
            }
            (View::Path(left), View::Path(right)) => *left == *right,
            (View::List(left), View::List(right)) => {
                left.len() == right.len() && self.first_difference(left, right)?.is_none()
            }
            (View::Attrs(left), View::Attrs(right)) => self.equal_attrs(left, right)?,
            (View::External(left), View::External(right)) => left
                .as_foreign()
                .zip(right.as_foreign())
                .is_some_and(|(left, right)| left.equals(right)),
            _ => false,
        })
    }

    fn first_difference(&self, left: List, right: List) -> Result<Option<(Value, Value)>> {
        self.safe_point()?;
        for (left, right) in left.iter().zip(right.iter()) {
            if !self.equal_items(left, right)? {
                return Ok(Some((left, right)));
            }
        }
        Ok(None)
    }

    fn equal_attrs(&self, left: Attrs, right: Attrs) -> Result<bool> {
        self.safe_point()?;
        if self.is_derivation(left)?
            && self.is_derivation(right)?
            && let Some((left, right)) = left.get(Symbol::OUT_PATH).zip(right.get(Symbol::OUT_PATH))
        {
            // Not a tail call, so that a derivation that is its own path runs out of stack.
            return std::hint::black_box(self.equal_items(left, right));
        }
        if left.len() != right.len() {
            return Ok(false);
        }
        for (left, right) in left.iter().zip(right.iter()) {
            if left.name != right.name || !self.equal_items(left.value, right.value)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// `left < right`, for forced values.
    #[inline(always)]
    pub fn less(&self, left: Value, right: Value) -> Result<bool> {
        if left.is_small_int() && right.is_small_int() {
            return Ok((left.word() as i64) < right.word() as i64);
        }
        self.less_otherwise(left, right)
    }

    #[inline(never)]
    fn less_otherwise(&self, left: Value, right: Value) -> Result<bool> {
        Ok(match (left.view(), right.view()) {
            (View::Int(left), View::Int(right)) => left < right,
            (View::Int(_) | View::Float(_), View::Int(_) | View::Float(_)) => {
                left.as_number() < right.as_number()
            }
            (View::String(left), View::String(right)) => *left < *right,
            (View::Path(left), View::Path(right)) => *left < *right,
            (View::List(left), View::List(right)) => match self.first_difference(left, right)? {
                Some((left, right)) => {
                    std::hint::black_box(self.less(self.force(left)?, self.force(right)?))?
                }
                None => left.len() < right.len(),
            },
            _ => {
                let mut message =
                    format!("cannot compare {} with {}", left.describe(), right.describe());
                if left.type_of() == right.type_of() {
                    message += "; values of that type are incomparable";
                }
                return Err(Error::other(message));
            }
        })
    }
}
