//! Builds a set by copying from others, which is where sets that have no shape come from.

use std::ops::Range;

use super::attrs::{Attrs, Flat};
use crate::{Evaluator, Pos, Symbol, Value};

/// The three arrays of a flat set.
#[derive(Clone, Copy)]
struct Columns {
    values: *mut Value,
    names: *mut Symbol,
    positions: Option<*mut Pos>,
}

impl Columns {
    #[inline(always)]
    fn of(set: Flat) -> Self {
        let names = set.names_address() as *mut Symbol;
        let positions = set.has_positions().then(|| names.wrapping_add(set.len()).cast());
        Self { values: set.0.place(2), names, positions }
    }

    /// Copies some attributes of another set to here, and moves on past them.
    ///
    /// # Safety
    ///
    /// The other has them, and these are columns of a blank set with room for them.
    #[inline(always)]
    unsafe fn append(&mut self, from: Self, indices: Range<usize>) {
        // SAFETY: the caller's promise.
        unsafe {
            for index in indices {
                self.values.write(Value::load(from.values.add(index)));
                self.names.write(*from.names.add(index));
                (self.values, self.names) = (self.values.add(1), self.names.add(1));
                if let Some(position) = &mut self.positions {
                    position.write(from.positions.map_or(Pos::NONE, |from| *from.add(index)));
                    *position = position.add(1);
                }
            }
        }
    }
}

impl Evaluator {
    /// `lower // upper`, which has `len` attributes.
    pub(super) fn copy(&self, lower: Flat, upper: Flat, len: usize) -> Flat {
        let (below, above, names) = (Columns::of(lower), Columns::of(upper), lower.names());
        // SAFETY: each name of the two is appended once, and there are `len` of them.
        unsafe {
            let merged = Flat::blank(self, len, lower.has_positions() || upper.has_positions());
            let (mut end, mut next) = (Columns::of(merged), 0);
            for (index, name) in upper.names().iter().enumerate() {
                while names.get(next).is_some_and(|other| other < name) {
                    end.append(below, next..next + 1);
                    next += 1;
                }
                next += usize::from(names.get(next) == Some(name));
                end.append(above, index..index + 1);
            }
            end.append(below, next..names.len());
            merged
        }
    }

    pub(super) fn copy_without(&self, set: Flat, names: &[Symbol]) -> Attrs {
        let mut unwanted: Vec<_> = names.iter().filter_map(|&name| set.find(name)).collect();
        unwanted.sort_unstable();
        unwanted.dedup();
        if unwanted.len() == set.len() {
            return Attrs::empty();
        }
        // SAFETY: what lies between the unwanted attributes is appended, and there is room for it.
        unsafe {
            let rest = Flat::blank(self, set.len() - unwanted.len(), set.has_positions());
            let (mut end, mut next) = (Columns::of(rest), 0);
            for index in unwanted.into_iter().chain([set.len()]) {
                end.append(Columns::of(set), next..index);
                next = index + 1;
            }
            Attrs(rest.0)
        }
    }
}
