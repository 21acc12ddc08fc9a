//! Equality and order.

use crate::{Attrs, Evaluator, List, Result, Symbol, Value, View};

impl Evaluator {
    /// Whether two items of lists or sets are equal. Unlike with `==` itself, one and the same item
    /// is equal to itself even if it is a function.
    #[inline]
    pub fn equal_items(&self, left: Value, right: Value) -> Result<bool> {
        let (forced_left, forced_right) = (self.force(left)?, self.force(right)?);
        if left.settled().is(right.settled()) {
            return Ok(true);
        }
        self.equal(forced_left, forced_right)
    }

    /// `left == right`, for forced values.
    #[inline(always)]
    pub fn equal(&self, left: Value, right: Value) -> Result<bool> {
        if let Some(right) = right.as_string() {
            return Ok(
                left.is(right.into()) || left.as_string().is_some_and(|left| *left == *right)
            );
        }
        if left.is_small_int() && right.is_small_int() || left.is_null() || right.is_null() {
            return Ok(left.is(right));
        }
        // No other object is an empty list.
        if right.is(List::empty().into()) {
            return Ok(left.is(right));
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
            (View::List(left), View::List(right)) => self.equal_lists(left, right)?,
            (View::Attrs(left), View::Attrs(right)) => self.equal_attrs(left, right)?,
            (View::External(left), View::External(right)) => left
                .as_foreign()
                .zip(right.as_foreign())
                .is_some_and(|(left, right)| left.equals(right)),
            _ => false,
        })
    }

    fn equal_lists(&self, left: List, right: List) -> Result<bool> {
        self.safe_point()?;
        if left.len() != right.len() {
            return Ok(false);
        }
        // A list may hold one large set or list many times over.
        let mut last = (Value::NULL, Value::NULL);
        for (left, right) in left.iter().zip(right.iter()) {
            let pair = (self.force(left)?, self.force(right)?);
            let is_compound = matches!(pair.0.view(), View::List(_) | View::Attrs(_));
            if is_compound && pair.0.is(last.0) && pair.1.is(last.1) {
                continue;
            }
            if !left.settled().is(right.settled()) {
                if !self.equal(pair.0, pair.1)? {
                    return Ok(false);
                }
                last = pair;
            }
        }
        Ok(true)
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
            (View::List(left), View::List(right)) => self.less_lists(left, right)? == Some(true),
            _ => {
                let mut message =
                    format!("cannot compare {} with {}", left.describe(), right.describe());
                if left.type_of() == right.type_of() {
                    message += "; values of that type are incomparable";
                }
                return Err(self.misuse(message, &[left, right]));
            }
        })
    }

    /// `left < right`, or `None` if they are equal. Lists within are gone through only once.
    fn less_lists(&self, left: List, right: List) -> Result<Option<bool>> {
        self.safe_point()?;
        for (left, right) in left.iter().zip(right.iter()) {
            let (forced_left, forced_right) = (self.force(left)?, self.force(right)?);
            let answer = match forced_left.as_list().zip(forced_right.as_list()) {
                _ if left.settled().is(right.settled()) => None,
                Some((left, right)) => self.less_lists(left, right)?,
                None if self.equal(forced_left, forced_right)? => None,
                None => Some(self.less(forced_left, forced_right)?),
            };
            if answer.is_some() {
                return Ok(answer);
            }
        }
        Ok((left.len() != right.len()).then_some(left.len() < right.len()))
    }
}
