//! Attribute names, each stored once and known by a number.

use std::hash::Hasher;

use hashbrown::HashTable;
use rustc_hash::FxHasher;

use crate::heap::{Arena, Heap, exhausted};
use crate::{Attr, Attrs, Census, Context, Evaluator, RootVec, Str, census};

/// An attribute name. Symbols are ordered by when they were first seen. Only a name that a
/// program has computed is ever freed, once no set has it, and its place in that order is then used
/// again. A symbol means nothing to another evaluator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct Symbol(pub(crate) u32);

macro_rules! well_known {
    ($($constant:ident $name:literal)*) => {
        #[expect(non_camel_case_types, clippy::upper_case_acronyms)]
        enum Index { $($constant,)* }

        const WELL_KNOWN: &[&str] = &[$($name),*];

        impl Symbol {
            $(#[doc = concat!("`", $name, "`")]
            pub const $constant: Self = Self(Index::$constant as u32);)*
        }
    };
}

// Nix meets its own in this order.
well_known! {
    OUT_PATH "outPath" DRV_PATH "drvPath" TYPE "type" META "meta" NAME "name" VALUE "value"
    SYSTEM "system" OVERRIDES "__overrides" OUTPUTS "outputs" OUTPUT_NAME "outputName"
    IGNORE_NULLS "__ignoreNulls" FILE "file" LINE "line" COLUMN "column" FUNCTOR "__functor"
    TO_STRING "__toString" RIGHT "right" WRONG "wrong" STRUCTURED_ATTRS "__structuredAttrs"
    BUILDER "builder" ARGS "args" CONTENT_ADDRESSED "__contentAddressed" IMPURE "__impure"
    OUTPUT_HASH "outputHash" OUTPUT_HASH_ALGO "outputHashAlgo" OUTPUT_HASH_MODE "outputHashMode"
    START_SET "startSet" OPERATOR "operator" KEY "key" PATH "path" PREFIX "prefix"
    BUILTINS "builtins" SUCCESS "success"
    BOOL "bool" FLOAT "float" INT "int" LAMBDA "lambda" LIST "list" NULL "null" SET "set"
    STRING "string"
}

/// A symbol must fit beside a position in a small integer.
const MAX_SYMBOLS: usize = 1 << 29;

#[derive(Clone, Copy)]
struct Entry {
    name: Str,
    /// The first eight bytes, which nearly always settle the alphabetical order.
    prefix: u64,
}

pub(crate) struct Symbols {
    entries: Vec<Entry>,
    by_name: HashTable<Slot>,
    /// Whether each is dynamic: it goes at a census that finds it in no set.
    is_dynamic: Vec<bool>,
    /// The names that lie in the heap.
    names: RootVec,
    /// Their number, with long ones counted several times.
    made: usize,
    /// Those that were freed, the lowest last.
    vacant: Vec<Symbol>,
}

struct Slot {
    hash: u32,
    symbol: Symbol,
    head: u64,
    name: Str,
}

/// The length, up to eight, and the first seven bytes. For a shorter name that is all there is,
/// which spares a look at memory that is seldom in the cache.
#[inline]
fn head(name: &[u8]) -> u64 {
    match name.first_chunk() {
        Some(&bytes) => u64::from_le_bytes(bytes) << 8 | 8,
        None => {
            name.iter().rfold(0, |head, &byte| head << 8 | u64::from(byte)) << 8 | name.len() as u64
        }
    }
}

fn hash(name: &[u8]) -> u32 {
    let mut hasher = FxHasher::default();
    hasher.write(name);
    hasher.finish() as u32
}

/// The table reads both ends of a hash.
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl Symbols {
    pub fn new(arena: &Arena, names: RootVec) -> Self {
        let (entries, by_name) = (Vec::with_capacity(256), HashTable::with_capacity(256));
        let mut symbols =
            Self { entries, by_name, is_dynamic: Vec::new(), names, made: 0, vacant: Vec::new() };
        for name in WELL_KNOWN {
            symbols.intern(arena, name.as_bytes());
        }
        symbols
    }

    #[inline]
    fn find(&self, name: &[u8], hash: u32) -> Option<Symbol> {
        let head = head(name);
        let is_it = |slot: &Slot| {
            slot.hash == hash && slot.head == head && (name.len() < 8 || *slot.name == *name)
        };
        self.by_name.find(widen(hash), is_it).map(|slot| slot.symbol)
    }

    #[inline]
    pub fn intern(&mut self, arena: &Arena, name: &[u8]) -> Symbol {
        let hash = hash(name);
        match self.find(name, hash) {
            Some(symbol) => self.pin(symbol),
            None => self.add(Str::constant(arena, name), hash, false),
        }
    }

    #[inline]
    fn pin(&mut self, symbol: Symbol) -> Symbol {
        self.is_dynamic[symbol.0 as usize] = false;
        symbol
    }

    fn add(&mut self, name: Str, hash: u32, is_dynamic: bool) -> Symbol {
        let mut prefix = [0; 8];
        prefix.iter_mut().zip(&*name).for_each(|(to, &byte)| *to = byte);
        let entry = Entry { name, prefix: u64::from_be_bytes(prefix) };
        let symbol = match self.vacant.pop() {
            Some(symbol) => {
                self.entries[symbol.0 as usize] = entry;
                self.is_dynamic[symbol.0 as usize] = is_dynamic;
                symbol
            }
            None if self.entries.len() == MAX_SYMBOLS => exhausted(),
            None => {
                self.entries.push(entry);
                self.is_dynamic.push(is_dynamic);
                Symbol(self.entries.len() as u32 - 1)
            }
        };
        if is_dynamic {
            self.keep(name);
        }
        name.cache_symbol(symbol);
        let slot = Slot { hash, symbol, head: head(&name), name };
        self.by_name.insert_unique(widen(hash), slot, |slot| widen(slot.hash));
        symbol
    }

    fn keep(&mut self, name: Str) {
        self.names.push(name.into());
        self.made += 1 + name.len() / census::NAME_UNIT;
    }

    /// How many names were made at run time and are still known.
    pub fn made(&self) -> usize {
        self.made
    }

    /// Whether a census will free the symbol, given which are in use.
    pub fn is_unused(&self, symbol: Symbol, census: &Census) -> bool {
        self.is_dynamic[symbol.0 as usize] && !census.has_symbol(symbol)
    }

    /// Frees the dynamic symbols that no set has. No string may remember one of them.
    pub fn forget_unused(&mut self, census: &Census, heap: &Heap) {
        let mut by_name = std::mem::take(&mut self.by_name);
        let mut vacant = std::mem::take(&mut self.vacant);
        let unused = by_name.extract_if(|slot| self.is_unused(slot.symbol, census));
        vacant.extend(unused.map(|slot| slot.symbol));
        vacant.sort_unstable_by_key(|&symbol| std::cmp::Reverse(symbol));
        // Their own names are about to die.
        let nameless = self.entries[0];
        vacant.iter().for_each(|symbol| self.entries[symbol.0 as usize] = nameless);
        let ranks = (0..self.entries.len() as u32).rev();
        let last = vacant.iter().zip(ranks).take_while(|(symbol, rank)| symbol.0 == *rank).count();
        vacant.drain(..last);
        self.entries.truncate(self.entries.len() - last);
        self.is_dynamic.truncate(self.entries.len());

        // Room for the next few stays, so that a steady loop does not allocate these anew.
        let room = 2 * (self.entries.len() + census::PERIOD);
        self.entries.shrink_to(room);
        vacant.shrink_to(room);
        by_name.shrink_to(room, |slot| widen(slot.hash));
        (self.names, self.made) = (heap.root_vec(), 0);
        by_name
            .iter()
            .filter(|slot| heap.contains(slot.name.object()))
            .for_each(|slot| self.keep(slot.name));
        (self.by_name, self.vacant) = (by_name, vacant);
    }
}

impl Evaluator {
    /// The symbol for a name.
    pub fn intern(&self, name: impl AsRef<[u8]>) -> Symbol {
        self.symbols.borrow_mut().intern(&self.arena, name.as_ref())
    }

    /// The symbol for a string. The string remembers it.
    #[inline]
    pub fn symbol(&self, name: Str) -> Symbol {
        let symbol = self.dynamic_symbol(name);
        self.symbols.borrow_mut().pin(symbol)
    }

    /// The symbol for a name that a program has computed. It is freed at a
    /// [`rest_point`](Self::rest_point) where no set has it.
    #[doc(hidden)]
    #[inline]
    pub fn dynamic_symbol(&self, name: Str) -> Symbol {
        name.cached_symbol().unwrap_or_else(|| self.new_dynamic_symbol(name))
    }

    fn new_dynamic_symbol(&self, name: Str) -> Symbol {
        let (symbols, hash) = (&mut *self.symbols.borrow_mut(), hash(&name));
        let symbol = symbols.find(&name, hash).unwrap_or_else(|| {
            let has_context = !name.context().is_empty();
            let own = if has_context { self.string_with(&name, Context::EMPTY) } else { name };
            symbols.add(own, hash, self.heap.contains(own.object()))
        });
        self.remember_symbol(symbols, name, symbol)
    }

    /// The symbol for a string, if any set may have it as a name. It makes no new symbol.
    #[inline]
    pub fn known_symbol(&self, name: Str) -> Option<Symbol> {
        name.cached_symbol().or_else(|| {
            let symbols = &mut *self.symbols.borrow_mut();
            let symbol = symbols.find(&name, hash(&name))?;
            Some(self.remember_symbol(symbols, name, symbol))
        })
    }

    /// A census cannot make a constant of the source forget, so such a symbol stays.
    #[inline]
    fn remember_symbol(&self, symbols: &mut Symbols, name: Str, symbol: Symbol) -> Symbol {
        name.cache_symbol(symbol);
        if self.heap.contains(name.object()) { symbol } else { symbols.pin(symbol) }
    }

    /// The name of a symbol.
    #[inline]
    pub fn name(&self, symbol: Symbol) -> Str {
        self.symbols.borrow().entries[symbol.0 as usize].name
    }

    /// The attributes of a set in alphabetical order. The set's values may be forced meanwhile.
    pub fn sorted_attrs(&self, set: Attrs) -> impl ExactSizeIterator<Item = Attr> + use<> {
        let set = self.flatten(set);
        let (entries, alive) = (&self.symbols.borrow().entries, self.root(set.into()));
        let entry = |index: u64| &entries[set.names()[index as usize].0 as usize];
        // Each is the beginning of a name, with the attribute's index in the lowest bits.
        let low = (set.len() as u64).next_power_of_two() - 1;
        let mut order =
            Vec::from_iter((0..set.len() as u64).map(|at| entry(at).prefix & !low | at));
        order.sort_unstable();
        for alike in order.chunk_by_mut(|one, other| one ^ other <= low).filter(|it| it.len() > 1) {
            alike.sort_unstable_by_key(|key| &*entry(key & low).name);
        }
        order.into_iter().map(move |key| {
            let _alive = &alive;
            set.attr((key & low) as usize)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_with_one_hash_are_told_apart() {
        let names =
            ["", "\0", "a", "a\0", "abcdefg", "abcdefg\0", "abcdefgh", "abcdefghi", "abcdefghj"];
        let check = |ev: &Evaluator| {
            let mut symbols = ev.symbols.borrow_mut();
            for name in names.map(str::as_bytes) {
                assert_eq!(symbols.find(name, 7), None);
                let symbol = symbols.add(Str::constant(&ev.arena, name), 7, false);
                assert_eq!(symbols.find(name, 7), Some(symbol));
            }
        };
        Evaluator::run(crate::Isolated, Default::default(), check).unwrap();
    }
}
