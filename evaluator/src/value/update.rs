//! The `//` operator.
//!
//! Overlays and `overrideAttrs` keep changing a few attributes of a large set. Copying it each time
//! would be most of the memory that evaluation takes, so the result is the large set with the
//! changes as a layer above it. There are never more than two layers: further changes merge into
//! the upper one, until that is large enough for a copy to be worth it. What the
//! upper layer hides is not kept alive by it; the collector sees to that.

use super::attrs::{Attrs, Flat};
use crate::heap::object::{FRESH, Kind, header};
use crate::{Evaluator, Result, Value};

/// Smaller sets are always copied; and those up to twice as large, if they have shapes.
const LARGE: usize = 16;

impl Evaluator {
    /// `left // right`.
    pub fn update(&self, left: Attrs, right: Attrs) -> Attrs {
        if left.is_empty() {
            return right;
        }
        if right.is_empty() {
            return left;
        }
        let (lower, upper) = left.layers();
        let changes = match (upper, self.flatten(right)) {
            (Some(upper), right) => self.merge(upper, right),
            (None, right) => right,
        };
        let large = if lower.shares_names() && changes.shares_names() { 2 * LARGE } else { LARGE };
        if lower.len() < large || changes.len() * 2 > lower.len() {
            return Attrs(self.merge(lower, changes).0);
        }
        let added = match upper {
            Some(_) => right.iter().filter(|attr| left.get(attr.name).is_none()).count(),
            None => right.len() - lower.common(changes),
        };
        // SAFETY: a `Layered` holds two flat sets.
        unsafe {
            let object = self.heap.allocate(3, header(Kind::Layered, FRESH, left.len() + added));
            object.set_field(1, Attrs(lower.0).into());
            object.set_field(2, Attrs(changes.0).into());
            Attrs(object)
        }
    }

    pub(crate) fn flatten(&self, set: Attrs) -> Flat {
        match set.layers() {
            (lower, Some(upper)) => self
                .merge_shapes(lower, upper)
                .unwrap_or_else(|| self.copy(lower, upper, set.len())),
            (only, None) => only,
        }
    }

    fn merge(&self, lower: Flat, upper: Flat) -> Flat {
        self.merge_shapes(lower, upper).unwrap_or_else(|| {
            self.copy(lower, upper, lower.len() + upper.len() - lower.common(upper))
        })
    }
}

impl Attrs {
    /// Visits each value that is not where it was in `old`, with the one that was there.
    #[inline]
    pub(crate) fn for_changes_from(
        self,
        old: Self,
        mut visit: impl FnMut(Value, Option<Value>) -> Result<()>,
    ) -> Result<()> {
        let (new, before) = match (self.layers(), old.layers()) {
            ((new, None), (before, None)) => (new, before),
            ((lower, Some(new)), (shared, before)) if lower.0 == shared.0 => {
                (new, before.unwrap_or(Flat::empty()))
            }
            _ => return self.iter().try_for_each(|attr| visit(attr.value, old.get(attr.name))),
        };
        let (names, mut at) = (before.names(), 0);
        for (index, name) in new.names().iter().enumerate() {
            while names.get(at).is_some_and(|other| other < name) {
                at += 1;
            }
            let was = (names.get(at) == Some(name)).then(|| before.attr(at).value);
            let value = new.attr(index).value;
            if !was.is_some_and(|was| was.is(value)) {
                visit(value, was)?;
            }
        }
        Ok(())
    }
}
