//! Attribute sets: values in order of their symbols, beside an array of those symbols.
//!
//! Most share a [`shape`](super::shape), which has their names and positions. Other sets carry theirs
//! after their values. A large set updated by a small one is kept as two layers; see
//! [`update`](super::update).

use std::cell::Cell;

use super::{Tag, Value};
use crate::heap::RootVec;
use crate::heap::object::{FRESH, Kind, Object, header, payload};
use crate::{Evaluator, Pos, Symbol};

/// The names are followed by as many positions.
pub(super) const HAS_POSITIONS: u8 = 1;
/// The names lie in the arena, so other sets may point at them.
pub(super) const SHARED_NAMES: u8 = 2;

/// An attribute set. The rules of [`Value`] hold for it.
#[derive(Clone, Copy)]
pub struct Attrs(pub(super) Object);

/// One attribute of a set.
#[derive(Clone, Copy)]
pub struct Attr {
    /// Its name.
    pub name: Symbol,
    /// Where it was defined.
    pub pos: Pos,
    /// Its value, which may be a thunk.
    pub value: Value,
}

/// A set that has one layer.
#[derive(Clone, Copy)]
pub(crate) struct Flat(pub(super) Object);

static EMPTY: [usize; 2] = [header(Kind::Attrs, 0, 0), align_of::<Symbol>()];

impl Flat {
    #[inline(always)]
    pub fn empty() -> Self {
        // SAFETY: the static is laid out as a set with no attributes.
        Self(unsafe { Object::at(&raw const EMPTY as usize) })
    }

    /// The object as a flat set, if it is one.
    #[inline(always)]
    pub fn of(object: Object) -> Option<Self> {
        (object.kind() == Kind::Attrs).then_some(Self(object))
    }

    /// Room for `len` attributes.
    ///
    /// # Safety
    ///
    /// The caller [writes](Self::write) each before the set is read or anything is forced.
    #[inline]
    pub unsafe fn blank(ev: &Evaluator, len: usize, has_positions: bool) -> Self {
        let names = if has_positions { len } else { len.div_ceil(2) };
        let flags = FRESH | if has_positions { HAS_POSITIONS } else { 0 };
        // SAFETY: there is room for the values and then the names, which the caller writes.
        unsafe {
            let object = ev.heap.allocate(2 + len + names, header(Kind::Attrs, flags, len));
            object.set_word(1, object.place::<Symbol>(2 + len) as usize);
            Self(object)
        }
    }

    #[inline(always)]
    pub fn len(self) -> usize {
        self.0.payload()
    }

    #[inline(always)]
    pub fn has_positions(self) -> bool {
        self.0.flags() & HAS_POSITIONS != 0
    }

    #[inline(always)]
    pub fn names_address(self) -> usize {
        // SAFETY: every flat set has this word.
        unsafe { self.0.word(1) }
    }

    #[inline(always)]
    pub fn names(&self) -> &[Symbol] {
        // SAFETY: it is a flat set, and this is its header.
        unsafe { Self::names_by(self.0, self.0.header()) }
    }

    /// The names of a set whose header has been read.
    ///
    /// # Safety
    ///
    /// It is a flat set with this header, and lives while the result is used.
    #[inline(always)]
    pub unsafe fn names_by<'a>(set: Object, header: usize) -> &'a [Symbol] {
        // SAFETY: the second word points at so many symbols, which never change.
        unsafe { std::slice::from_raw_parts(set.word(1) as *const Symbol, payload(header)) }
    }

    /// The value at `index`.
    ///
    /// # Safety
    ///
    /// The index is less than the length.
    #[inline(always)]
    pub unsafe fn value(self, index: usize) -> Value {
        // SAFETY: it has a value for each name.
        unsafe { self.0.field(2 + index) }
    }

    #[inline(always)]
    fn get(self, name: Symbol) -> Option<Value> {
        // SAFETY: it is the index of a name.
        self.find(name).map(|index| unsafe { self.value(index) })
    }

    #[inline(always)]
    pub fn attr(self, index: usize) -> Attr {
        let name = self.names()[index];
        let pos = match self.has_positions() {
            // SAFETY: `len` positions follow the names, and the index was checked above.
            true => unsafe { *(self.0.word(1) as *const Pos).add(self.len() + index) },
            false => Pos::NONE,
        };
        // SAFETY: the index was checked above.
        Attr { name, pos, value: unsafe { self.value(index) } }
    }

    /// Fills in an attribute.
    ///
    /// # Safety
    ///
    /// The set came from [`blank`](Self::blank), and is still being filled.
    #[inline(always)]
    pub unsafe fn write(self, index: usize, attr: Attr) {
        assert!(index < self.len());
        // SAFETY: `blank` made room for the values, the names, and positions if the flag is set.
        unsafe {
            self.0.set_field(2 + index, attr.value);
            *(self.0.word(1) as *mut Symbol).add(index) = attr.name;
            if self.has_positions() {
                *(self.0.word(1) as *mut Pos).add(self.len() + index) = attr.pos;
            }
        }
    }

    /// Whether its names are those of a shape, and so were all written in the source.
    pub fn shares_names(self) -> bool {
        self.0.flags() & SHARED_NAMES != 0
    }

    #[inline(always)]
    pub fn find(self, name: Symbol) -> Option<usize> {
        self.names().binary_search(&name).ok()
    }

    /// How many names the two have in common.
    pub fn common(self, other: Self) -> usize {
        let (few, many) = if self.len() < other.len() { (self, other) } else { (other, self) };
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

    /// The value of `name`, if it is at `index`.
    #[inline(always)]
    fn get_at(self, index: usize, name: Symbol) -> Option<Value> {
        // SAFETY: it is the index of a name.
        (self.names().get(index) == Some(&name)).then(|| unsafe { self.value(index) })
    }
}

impl Attrs {
    /// `{ }`.
    #[inline(always)]
    pub fn empty() -> Self {
        Self(Flat::empty().0)
    }

    /// The number of attributes.
    #[inline(always)]
    pub fn len(self) -> usize {
        self.0.payload()
    }

    /// Whether there are no attributes.
    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// The lower layer, and the upper one if there is one.
    #[inline(always)]
    pub(super) fn layers(self) -> (Flat, Option<Flat>) {
        match self.0.kind() {
            // SAFETY: both fields of a `Layered` are flat sets.
            Kind::Layered => unsafe {
                (Flat(self.0.field(1).object()), Some(Flat(self.0.field(2).object())))
            },
            _ => (Flat(self.0), None),
        }
    }

    #[inline(always)]
    fn find(self, name: Symbol) -> Option<(Flat, usize)> {
        let (lower, upper) = self.layers();
        let find = |layer: Flat| Some((layer, layer.find(name)?));
        upper.and_then(find).or_else(|| find(lower))
    }

    /// The value of an attribute.
    pub fn get(self, name: Symbol) -> Option<Value> {
        // SAFETY: it is the index of a name in that layer.
        self.find(name).map(|(layer, index)| unsafe { layer.value(index) })
    }

    /// An attribute with its position.
    pub fn attr(self, name: Symbol) -> Option<Attr> {
        self.find(name).map(|(layer, index)| layer.attr(index))
    }

    /// As [`get`](Self::get), looking first where the name was the last time.
    #[inline(always)]
    pub(crate) fn get_hinted(self, name: Symbol, hint: &Cell<u32>) -> Option<Value> {
        let hit = Flat::of(self.0).and_then(|set| set.get_at(hint.get() as usize, name));
        hit.or_else(|| self.search(name, hint))
    }

    #[inline(never)]
    fn search(self, name: Symbol, hint: &Cell<u32>) -> Option<Value> {
        let (lower, upper) = self.layers();
        if let Some(upper) = upper
            && let Some(value) = upper.get(name).or_else(|| lower.get_at(hint.get() as usize, name))
        {
            return Some(value);
        }
        let index = lower.find(name)?;
        hint.set(index as u32);
        // SAFETY: it is the index of a name.
        Some(unsafe { lower.value(index) })
    }

    /// The attributes, in order of their symbols.
    #[inline(always)]
    pub fn iter(self) -> impl ExactSizeIterator<Item = Attr> {
        let (lower, upper) = self.layers();
        Merge::new(lower, upper.unwrap_or(Flat::empty()), self.len())
    }
}

/// Walks two layers at once.
struct Merge {
    lower: Flat,
    upper: Flat,
    in_lower: usize,
    in_upper: usize,
    left: usize,
    is_flat: bool,
}

impl Merge {
    /// `len` is the number of different names.
    #[inline(always)]
    fn new(lower: Flat, upper: Flat, len: usize) -> Self {
        Self { lower, upper, in_lower: 0, in_upper: 0, left: len, is_flat: upper.len() == 0 }
    }
}

impl Iterator for Merge {
    type Item = Attr;

    #[inline(always)]
    fn next(&mut self) -> Option<Attr> {
        self.left = self.left.checked_sub(1)?;
        if self.is_flat {
            self.in_lower += 1;
            return Some(self.lower.attr(self.in_lower - 1));
        }
        let name_at =
            |layer: Flat, index| layer.names().get(index).map_or(u32::MAX, |name: &Symbol| name.0);
        let (below, above) =
            (name_at(self.lower, self.in_lower), name_at(self.upper, self.in_upper));
        let attr = if below < above {
            self.lower.attr(self.in_lower)
        } else {
            self.upper.attr(self.in_upper)
        };
        self.in_lower += usize::from(below <= above);
        self.in_upper += usize::from(above <= below);
        Some(attr)
    }

    #[inline(always)]
    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl ExactSizeIterator for Merge {}

impl From<Attrs> for Value {
    #[inline(always)]
    fn from(attrs: Attrs) -> Self {
        // SAFETY: it is a set.
        unsafe { Self::tagged(attrs.0, Tag::Attrs) }
    }
}

impl From<Flat> for Value {
    #[inline(always)]
    fn from(set: Flat) -> Self {
        Attrs(set.0).into()
    }
}

/// A set in the making. Of two attributes with one name, the first wins.
pub struct AttrsBuilder(RootVec);

impl AttrsBuilder {
    /// Adds an attribute that has no position.
    #[inline]
    pub fn insert(&mut self, name: Symbol, value: Value) {
        self.push(Attr { name, pos: Pos::NONE, value });
    }

    /// Adds an attribute.
    #[inline]
    pub fn push(&mut self, attr: Attr) {
        // The name and the position pass for an integer, so that one vector holds everything.
        self.0
            .push(Value::from_eightfold((attr.name.0 as usize) << 35 | (attr.pos.0 as usize) << 3));
        self.0.push(attr.value);
    }

    /// Whether it has an attribute of this name. It looks at every one.
    pub fn contains(&self, name: Symbol) -> bool {
        self.0.iter().step_by(2).any(|key| key.word() >> 35 == name.0 as usize)
    }

    /// The set.
    pub fn finish(mut self, ev: &Evaluator) -> Value {
        let attr = |&[key, value]: &[Value; 2]| Attr {
            name: Symbol((key.word() >> 35) as u32),
            pos: Pos((key.word() >> 3) as u32),
            value,
        };
        let mut pairs = self.0.as_mut_slice().as_chunks_mut::<2>().0;
        if !pairs.is_sorted_by(|first, second| attr(first).name < attr(second).name) {
            pairs.sort_by_key(|pair| attr(pair).name);
            let mut len = 1;
            for index in 1..pairs.len() {
                pairs[len] = pairs[index];
                len += usize::from(attr(&pairs[len]).name != attr(&pairs[len - 1]).name);
            }
            pairs = &mut pairs[..len];
        }
        if pairs.is_empty() {
            return Attrs::empty().into();
        }
        let has_positions = pairs.iter().any(|pair| attr(pair).pos != Pos::NONE);
        // SAFETY: each attribute is written at once.
        unsafe {
            let set = Flat::blank(ev, pairs.len(), has_positions);
            pairs.iter().enumerate().for_each(|(index, pair)| set.write(index, attr(pair)));
            Attrs(set.0).into()
        }
    }
}

impl Extend<Attr> for AttrsBuilder {
    #[inline]
    fn extend<I: IntoIterator<Item = Attr>>(&mut self, attrs: I) {
        attrs.into_iter().for_each(|attr| self.push(attr));
    }
}

impl Evaluator {
    /// Starts a set.
    #[inline]
    pub fn attrs_builder(&self) -> AttrsBuilder {
        AttrsBuilder(self.root_vec())
    }

    /// A set of these attributes.
    pub fn attrs<N: AsRef<[u8]>>(&self, attrs: impl IntoIterator<Item = (N, Value)>) -> Value {
        let mut builder = self.attrs_builder();
        attrs.into_iter().for_each(|(name, value)| builder.insert(self.intern(name), value));
        builder.finish(self)
    }

    pub(crate) fn singleton(&self, attr: Attr) -> Attrs {
        // SAFETY: its one attribute is written at once.
        unsafe {
            let set = Flat::blank(self, 1, true);
            set.write(0, attr);
            Attrs(set.0)
        }
    }

    /// A set with the names of `set`, without their positions, and with the values that `value` makes.
    #[inline]
    pub fn map_attrs(&self, set: Attrs, mut value: impl FnMut(Attr) -> Value) -> Value {
        if set.is_empty() {
            return set.into();
        }
        let set = self.flatten(set);
        let shares_names = set.shares_names();
        let mapped = match shares_names {
            // SAFETY: the names lie in the arena, and each value is written below.
            true => unsafe {
                let object = self
                    .heap
                    .allocate(2 + set.len(), header(Kind::Attrs, SHARED_NAMES | FRESH, set.len()));
                object.set_word(1, set.0.word(1));
                Flat(object)
            },
            // SAFETY: each attribute is written below.
            false => unsafe { Flat::blank(self, set.len(), false) },
        };
        self.heap.filling(|| {
            for index in 0..set.len() {
                let attr = set.attr(index);
                match value(attr) {
                    // SAFETY: the set is new, and as long as the other.
                    value if shares_names => unsafe { mapped.0.set_field(2 + index, value) },
                    // SAFETY: it came from `blank`.
                    value => unsafe { mapped.write(index, Attr { value, ..attr }) },
                }
            }
        });
        Attrs(mapped.0).into()
    }
}
