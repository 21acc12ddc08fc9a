//! The builtins that put values in order: `sort` and `genericClosure`.

use nix_exec_evaluator::{Builtin, Evaluator, Result, RootVec, Symbol, Value, View};
use rustc_hash::FxHashSet;

use super::lists::LIST_SECOND;

pub(crate) static BUILTINS: &[Builtin] = &[
    Builtin::binary("sort", |ev, less, list| {
        let list = ev.force_list(list)?;
        let less = if list.is_empty() { less } else { ev.force_function(less)? };
        let mut alive = ev.root_vec();
        for item in list.iter() {
            // Anything but a number keeps its thunk, by which equality and printing know it.
            alive
                .push(Some(ev.force(item)?).filter(|item| item.as_int().is_some()).unwrap_or(item));
        }
        let mut items = alive.to_vec();
        merge_sort(&mut items, &mut |a, b| ev.force_bool(ev.call(less, &[a, b])?))?;
        Ok(ev.list(&items))
    })
    .forcing(LIST_SECOND),
    Builtin::unary("genericClosure", |ev, arguments| {
        let arguments = ev.force_attrs(arguments)?;
        let start = ev.force_list(ev.select(arguments, Symbol::START_SET)?)?;
        if start.is_empty() {
            return Ok(start.into());
        }
        let operator = ev.force_function(ev.select(arguments, Symbol::OPERATOR)?)?;
        let (mut queue, mut found, mut keys) = (ev.root_vec(), ev.root_vec(), Keys::new(ev));
        queue.extend(start.iter());
        for next in 0.. {
            let Some(&item) = queue.get(next) else { break };
            queue.set(next, Value::NULL);
            if keys.insert(ev, ev.force(ev.select(ev.force_attrs(item)?, Symbol::KEY)?)?)? {
                found.push(item);
                for successor in ev.force_list(ev.call(operator, &[item])?)?.iter() {
                    ev.force(successor)?;
                    queue.push(successor);
                }
            }
        }
        Ok(ev.list(&found))
    })
    .strict(),
];

/// The keys that `genericClosure` has seen. While all are integers or all are strings they are
/// hashed. Otherwise they are kept in order, which also finds those that cannot be compared.
struct Keys {
    all: RootVec,
    index: Index,
}

enum Index {
    Empty,
    Integers(FxHashSet<i64>),
    Strings(FxHashSet<Vec<u8>>),
    /// In order, in short runs that are never empty. `all` keeps these alive.
    Sorted(Vec<Vec<Value>>),
}

impl Keys {
    fn new(ev: &Evaluator) -> Self {
        Self { all: ev.root_vec(), index: Index::Empty }
    }

    /// Says whether the key is new.
    fn insert(&mut self, ev: &Evaluator, key: Value) -> Result<bool> {
        let is_new = match (&mut self.index, key.view()) {
            (Index::Integers(seen), View::Int(int)) => seen.insert(int),
            (Index::Strings(seen), View::String(string)) => {
                !seen.contains(&*string) && seen.insert(string.to_vec())
            }
            (Index::Sorted(seen), _) => insert_sorted(ev, seen, key)?,
            (index, view) => {
                *index = match (&index, view) {
                    (Index::Empty, View::Int(_)) => Index::Integers(FxHashSet::default()),
                    (Index::Empty, View::String(_)) => Index::Strings(FxHashSet::default()),
                    _ => {
                        let mut sorted = self.all.to_vec();
                        merge_sort(&mut sorted, &mut |a, b| ev.less(a, b))?;
                        Index::Sorted(sorted.chunks(RUN).map(<[_]>::to_vec).collect())
                    }
                };
                return self.insert(ev, key);
            }
        };
        self.all.extend(is_new.then_some(key));
        Ok(is_new)
    }
}

/// A run of keys is split when it has twice as many.
const RUN: usize = 256;

fn insert_sorted(ev: &Evaluator, runs: &mut Vec<Vec<Value>>, key: Value) -> Result<bool> {
    /// How many of `items` come before `key`, or are equal to it.
    fn rank<T>(ev: &Evaluator, key: Value, items: &[T], of: fn(&T) -> Value) -> Result<usize> {
        let (mut low, mut high) = (0, items.len());
        while low < high {
            let middle = low.midpoint(high);
            if ev.less(key, of(&items[middle]))? { high = middle } else { low = middle + 1 }
        }
        Ok(low)
    }
    let index = rank(ev, key, runs, |run| run[0])?.saturating_sub(1);
    let Some(run) = runs.get_mut(index) else {
        runs.push(vec![key]);
        return Ok(true);
    };
    let place = rank(ev, key, run, |&key| key)?;
    if place > 0 && !ev.less(run[place - 1], key)? {
        return Ok(false);
    }
    run.insert(place, key);
    if run.len() == 2 * RUN {
        let rest = run.split_off(RUN);
        runs.insert(index + 1, rest);
    }
    Ok(true)
}

/// A stable sort that asks the same questions as Nix's does, in the same order. Programs pass `<=`
/// and worse for `less`, and then the result depends on the questions. Rust's own sort may panic.
fn merge_sort(
    items: &mut [Value],
    less: &mut impl FnMut(Value, Value) -> Result<bool>,
) -> Result<()> {
    let mut spare = items.to_vec();
    let (first, second) = items.split_at_mut(items.len().div_ceil(2));
    sort_half(first, &mut spare[..first.len()], less)?;
    sort_half(second, &mut spare[..second.len()], less)?;
    let (longer, middle) = (first.len() > second.len(), first.len());
    spare.copy_from_slice(items);
    let (first, second) = spare.split_at(middle);
    if !longer {
        return merge(first, second, items, less);
    }
    let (mut first, mut second) = (first.len(), second.len());
    while first > 0 && second > 0 {
        let (ours, theirs) = (spare[first - 1], spare[middle + second - 1]);
        let takes_first = less(theirs, ours)?;
        items[first + second - 1] = if takes_first { ours } else { theirs };
        *if takes_first { &mut first } else { &mut second } -= 1;
    }
    items[..second].copy_from_slice(&spare[middle..middle + second]);
    Ok(())
}

fn sort_half<'a>(
    mut items: &'a mut [Value],
    mut spare: &'a mut [Value],
    less: &mut impl FnMut(Value, Value) -> Result<bool>,
) -> Result<()> {
    let mut run = 7;
    for chunk in items.chunks_mut(run) {
        for next in 1..chunk.len() {
            let mut place = if less(chunk[next], chunk[0])? { 0 } else { next };
            while place > 0 && less(chunk[next], chunk[place - 1])? {
                place -= 1;
            }
            chunk[place..=next].rotate_right(1);
        }
    }
    // An even number of passes, so that the result ends where it began.
    while run < items.len() {
        for _ in 0..2 {
            for (from, to) in items.chunks(2 * run).zip(spare.chunks_mut(2 * run)) {
                let (first, second) = from.split_at(run.min(from.len()));
                merge(first, second, to, less)?;
            }
            (items, spare, run) = (spare, items, 2 * run);
        }
    }
    Ok(())
}

fn merge<'a>(
    mut first: &'a [Value],
    mut second: &'a [Value],
    out: &mut [Value],
    less: &mut impl FnMut(Value, Value) -> Result<bool>,
) -> Result<()> {
    for slot in out {
        let from = match (first, second) {
            ([ours, ..], [theirs, ..]) if less(*theirs, *ours)? => &mut second,
            ([], _) => &mut second,
            _ => &mut first,
        };
        (*slot, *from) = (from[0], &from[1..]);
    }
    Ok(())
}
