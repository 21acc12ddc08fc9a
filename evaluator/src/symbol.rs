//! Attribute names, each stored once and known by a number.

use std::hash::Hasher;

use hashbrown::HashTable;
use rustc_hash::FxHasher;

use crate::heap::{Arena, exhausted};
use crate::{Attr, Attrs, Evaluator, Str};

/// An attribute name. Symbols are ordered by when they were first seen, and are never freed.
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
    pub fn new(arena: &Arena) -> Self {
        let mut symbols =
            Self { entries: Vec::with_capacity(256), by_name: HashTable::with_capacity(256) };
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
        self.find(name, hash).unwrap_or_else(|| self.add(arena, name, hash))
    }

    fn add(&mut self, arena: &Arena, name: &[u8], hash: u32) -> Symbol {
        if self.entries.len() == MAX_SYMBOLS {
            exhausted();
        }
        let (symbol, mut prefix) = (Symbol(self.entries.len() as u32), [0; 8]);
        prefix.iter_mut().zip(name).for_each(|(to, &byte)| *to = byte);
        let name = Str::constant(arena, name);
        name.cache_symbol(symbol);
        self.entries.push(Entry { name, prefix: u64::from_be_bytes(prefix) });
        let slot = Slot { hash, symbol, head: head(&name), name };
        self.by_name.insert_unique(widen(hash), slot, |slot| widen(slot.hash));
        symbol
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
        name.cached_symbol().unwrap_or_else(|| {
            let symbol = self.intern(name);
            name.cache_symbol(symbol);
            symbol
        })
    }

    /// The symbol for a string, if any set may have it as a name. It makes no new symbol.
    #[inline]
    pub fn known_symbol(&self, name: Str) -> Option<Symbol> {
        name.cached_symbol().or_else(|| {
            let symbol = self.symbols.borrow().find(&name, hash(&name))?;
            name.cache_symbol(symbol);
            Some(symbol)
        })
    }

    /// The name of a symbol.
    #[inline]
    pub fn name(&self, symbol: Symbol) -> Str {
        self.symbols.borrow().entries[symbol.0 as usize].name
    }

    /// The attributes of a set in alphabetical order. The set's values may be forced meanwhile.
    pub fn sorted_attrs(&self, set: Attrs) -> impl ExactSizeIterator<Item = Attr> + use<> {
        let entries = &self.symbols.borrow().entries;
        let mut values = self.root_vec();
        let mut order: Vec<_> = (set.iter().enumerate())
            .map(|(index, Attr { name, pos, value })| {
                values.push(value);
                (entries[name.0 as usize].prefix, name, pos, index)
            })
            .collect();
        let text = |symbol: Symbol| &*entries[symbol.0 as usize].name;
        order.sort_unstable_by(|one, other| {
            one.0.cmp(&other.0).then_with(|| text(one.1).cmp(text(other.1)))
        });
        order.into_iter().map(move |(_, name, pos, index)| Attr { name, pos, value: values[index] })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_with_one_hash_are_told_apart() {
        let arena = Arena::default();
        let mut symbols = Symbols::new(&arena);
        let names =
            ["", "\0", "a", "a\0", "abcdefg", "abcdefg\0", "abcdefgh", "abcdefghi", "abcdefghj"];
        for name in names.map(str::as_bytes) {
            assert_eq!(symbols.find(name, 7), None);
            let symbol = symbols.add(&arena, name, 7);
            assert_eq!(symbols.find(name, 7), Some(symbol));
        }
    }
}
