//! Shapes: arrays of names and positions that many sets share.
//!
//! Each set literal has one. Programs join sets of the same two shapes again and again, or take
//! the same names out of them. So such a result gets a shape too, with a note of where each of its
//! values comes from.

use rustc_hash::FxHashMap;

use super::attrs::{Attrs, Flat, HAS_POSITIONS, SHARED_NAMES};
use crate::heap::Arena;
use crate::heap::object::{FRESH, Kind, header};
use crate::{Evaluator, Pos, Symbol, Value};

/// Shapes are never freed, so the derived ones may have only so many attributes in all.
const BUDGET: usize = 1 << 17;
/// No shape is derived from more attributes than this.
const LARGEST: usize = 256;

/// The names of a set, then their positions.
#[derive(Clone, Copy)]
pub(crate) struct Shape(&'static [u32]);

impl Shape {
    /// `keys` are in order of their symbols.
    pub fn new(arena: &Arena, len: usize, key: impl Fn(usize) -> (Symbol, Pos)) -> Self {
        let word = |index| if index < len { key(index).0.0 } else { key(index - len).1.0 };
        Self(arena.slice((0..2 * len).map(word)))
    }

    /// A set with these names, and these `flags` too.
    ///
    /// # Safety
    ///
    /// `value` forces nothing.
    #[inline(always)]
    pub unsafe fn fill(
        self,
        ev: &Evaluator,
        flags: u8,
        mut value: impl FnMut(usize) -> Value,
    ) -> Attrs {
        let len = self.0.len() / 2;
        let header = header(Kind::Attrs, HAS_POSITIONS | SHARED_NAMES | flags, len);
        // SAFETY: the shape has `len` names and positions, and the caller vouches for `value`.
        unsafe {
            let object = ev.heap.allocate(2 + len, header);
            object.set_word(1, self.0.as_ptr() as usize);
            (0..len).for_each(|index| object.set_field(2 + index, value(index)));
            Attrs(object)
        }
    }
}

/// A shape that is made of one or two others.
struct Derived {
    shape: Shape,
    /// For each attribute, twice its index in the first set, or one more than that for the second.
    sources: &'static [u16],
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Recipe {
    /// `//` of two shapes.
    Union(usize, usize),
    /// A shape without the attributes whose bits are set.
    Without(usize, u64),
}

#[derive(Default)]
pub(crate) struct Shapes {
    /// A recipe that has been met only once has no shape yet.
    derived: FxHashMap<Recipe, Option<&'static Derived>>,
    spent: usize,
}

impl Flat {
    /// A number that tells its shape from any other, if it has one.
    #[inline(always)]
    fn shape(self) -> Option<usize> {
        let key = self.names_address() | usize::from(self.has_positions());
        self.shares_names().then_some(key)
    }
}

impl Evaluator {
    /// `left // right`, if sets of their shapes have been joined before.
    #[inline]
    pub(super) fn merge_shapes(&self, left: Flat, right: Flat) -> Option<Flat> {
        self.derive(Recipe::Union(left.shape()?, right.shape()?), [left, right])
    }

    /// A set without the attributes of these names.
    #[doc(hidden)]
    pub fn without(&self, set: Attrs, names: &[Symbol]) -> Attrs {
        let set = self.flatten(set);
        if let Some(shape) = set.shape().filter(|_| set.len() <= u64::BITS as usize) {
            let found = names.iter().filter_map(|&name| set.find(name));
            let unwanted = found.fold(0u64, |bits, index| bits | 1 << index);
            if (unwanted.count_ones() as usize) < set.len()
                && let Some(rest) = self.derive(Recipe::Without(shape, unwanted), [set; 2])
            {
                return Attrs(rest.0);
            }
        }
        self.copy_without(set, names)
    }

    #[inline(always)]
    fn derive(&self, recipe: Recipe, sets: [Flat; 2]) -> Option<Flat> {
        let known = self.shapes.borrow().derived.get(&recipe).copied().flatten();
        let Derived { shape, sources } = known.or_else(|| self.meet(recipe, sets))?;
        let value = |index: usize| {
            let source = usize::from(sources[index]);
            // SAFETY: it is an index in a set of this shape.
            unsafe { sets[source & 1].value(source >> 1) }
        };
        // SAFETY: reading a value forces nothing.
        Some(Flat(unsafe { shape.fill(self, FRESH, value) }.0))
    }

    #[inline(never)]
    fn meet(&self, recipe: Recipe, [first, second]: [Flat; 2]) -> Option<&'static Derived> {
        let Shapes { derived, spent } = &mut *self.shapes.borrow_mut();
        if *spent > BUDGET || first.len() + second.len() > LARGEST {
            return None;
        }
        *spent += 4;
        derived.insert(recipe, None)?;
        let mut sources: Vec<_> = (0..first.len())
            .filter(|&index| match recipe {
                Recipe::Union(..) => second.find(first.names()[index]).is_none(),
                Recipe::Without(_, unwanted) => unwanted >> index & 1 == 0,
            })
            .map(|index| 2 * index as u16)
            .collect();
        if let Recipe::Union(..) = recipe {
            sources.extend((0..second.len()).map(|index| 2 * index as u16 + 1));
        }
        let attr =
            |source: u16| [first, second][usize::from(source & 1)].attr((source >> 1).into());
        sources.sort_by_key(|&source| attr(source).name);
        let key = |index: usize| (attr(sources[index]).name, attr(sources[index]).pos);
        let shape = Shape::new(&self.arena, sources.len(), key);
        *spent += sources.len();
        let new = self.arena.put(Derived { shape, sources: self.arena.slice(sources.into_iter()) });
        derived.insert(recipe, Some(new));
        Some(new)
    }
}
