//! The `//` operator.
//!
//! Overlays and `overrideAttrs` keep changing a few attributes of a large set. Copying it each time
//! would be most of the memory that evaluation takes, so the result is the large set with the
//! changes as a layer above it. There are never more than two layers: further changes merge into
//! the upper one, until that is large enough for a copy to be worth it. What the
//! upper layer hides is not kept alive by it; the collector sees to that.

use super::attrs::{Attrs, Flat, Merge};
use crate::heap::object::{FRESH, Kind, header};
use crate::{Evaluator, Result, Value};

/// Smaller sets are always copied.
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
        if lower.len() < LARGE || changes.len() * 2 > lower.len() {
            return Attrs(self.merge(lower, changes).0);
        }
        let added = match upper {
            Some(_) => right.iter().filter(|attr| left.get(attr.name).is_none()).count(),
            None => right.len() - shared(lower, changes),
        };
        // SAFETY: a `Layered` holds two flat sets.
        unsafe {
            let object = self.heap.allocate(3, header(Kind::Layered, FRESH, left.len() + added));
            object.set_field(1, Attrs(lower.0).into());
            object.set_field(2, Attrs(changes.0).into());
            Attrs(object)
        }
    }

    fn flatten(&self, set: Attrs) -> Flat {
        match set.layers() {
            (lower, Some(upper)) => self.copy(lower, upper, set.len()),
            (only, None) => only,
        }
    }

    fn merge(&self, lower: Flat, upper: Flat) -> Flat {
        self.copy(lower, upper, lower.len() + upper.len() - shared(lower, upper))
    }

    fn copy(&self, lower: Flat, upper: Flat, len: usize) -> Flat {
        // SAFETY: the merge yields `len` attributes, and forces nothing.
        unsafe {
            let merged = Flat::blank(self, len, lower.has_positions() || upper.has_positions());
            Merge::new(lower, upper, len)
                .enumerate()
                .for_each(|(index, attr)| merged.write(index, attr));
            merged
        }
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

/// How many names the two have in common.
fn shared(first: Flat, second: Flat) -> usize {
    let (few, many) = if first.len() < second.len() { (first, second) } else { (second, first) };
    if few.len() * 8 < many.len() {
        return few.names().iter().filter(|&&name| many.find(name).is_some()).count();
    }
    let (few, many) = (few.names(), many.names());
    let (mut in_few, mut in_many, mut count) = (0, 0, 0);
    while let (Some(one), Some(other)) = (few.get(in_few), many.get(in_many)) {
        count += usize::from(one == other);
        in_few += usize::from(one <= other);
        in_many += usize::from(other <= one);
    }
    count
}
