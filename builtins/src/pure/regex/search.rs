//! Runs a regular expression by backtracking, on a stack of its own.

use std::ops::Range;

use nix_exec_evaluator::{Evaluator, Result};

use super::parse::{Instruction, Regex};

/// Which matches count.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Extent {
    /// Only one that reaches the end of the text.
    Whole,
    NotEmpty,
    Any,
}

#[derive(Clone, Copy)]
struct Group {
    start: usize,
    end: Option<usize>,
}

/// Where a loop was last entered, and how often there. Twice without moving is enough.
#[derive(Clone, Copy, Default)]
struct Visits {
    at: usize,
    count: u8,
}

/// What to do on the way back.
enum Back {
    /// Go on from `next` at each of these places, last first, until there is a match.
    Fewer {
        next: usize,
        at: Range<usize>,
    },
    /// Try the other alternative, match or no match.
    Other {
        next: usize,
        at: usize,
    },
    /// The first alternative had a match.
    Matched,
    Group(usize, Group),
    Visits(usize, Visits),
}

#[derive(Default)]
pub(super) struct Matcher {
    trail: Vec<Back>,
    groups: Vec<Group>,
    best_groups: Vec<Group>,
    /// By instruction.
    visits: Vec<Visits>,
}

impl Matcher {
    /// The groups of the last match.
    pub fn groups(&self) -> impl ExactSizeIterator<Item = Option<Range<usize>>> {
        self.best_groups.iter().map(|group| group.end.map(|end| group.start.min(end)..end))
    }

    /// Where the match that begins at `start` ends.
    pub fn run(
        &mut self,
        ev: &Evaluator,
        regex: &Regex,
        text: &[u8],
        start: usize,
        extent: Extent,
    ) -> Result<Option<usize>> {
        self.trail.clear();
        self.groups.clear();
        self.groups.resize(regex.groups, Group { start: 0, end: None });
        self.visits.clear();
        let (mut best, mut place) = (None, Some((0, start)));
        while let Some((next, at)) = place {
            ev.safe_point()?;
            let end = self.advance(regex, text, next, at).filter(|&end| match extent {
                Extent::Whole => end == text.len(),
                Extent::NotEmpty => end > start,
                Extent::Any => true,
            });
            if end > best {
                best = end;
                self.best_groups.clone_from(&self.groups);
            }
            if best == Some(text.len()) {
                break;
            }
            place = self.retreat(end.is_some());
        }
        Ok(best)
    }

    /// Runs until the program ends, and gives where, or until it fails.
    #[inline(always)]
    fn advance(
        &mut self,
        regex: &Regex,
        text: &[u8],
        mut next: usize,
        mut at: usize,
    ) -> Option<usize> {
        while let Some(instruction) = regex.program.get(next) {
            let mut step = 1;
            match *instruction {
                Instruction::Byte(ref set)
                    if text.get(at).is_some_and(|&byte| set.contains(byte)) =>
                {
                    at += 1
                }
                Instruction::Start if at == 0 => {}
                Instruction::End if at == text.len() => {}
                Instruction::Byte(_) | Instruction::Start | Instruction::End => return None,
                Instruction::Bytes(ref set, stop) => {
                    let (from, rest) = (at, &text[at..]);
                    at += match stop {
                        Some(stop) => memchr::memchr(stop, rest).unwrap_or(rest.len()),
                        None => rest.iter().take_while(|&&byte| set.contains(byte)).count(),
                    };
                    self.trail.push(Back::Fewer { next: next + 1, at: from..at });
                }
                Instruction::Open(group) => {
                    self.trail.push(Back::Group(group, self.groups[group]));
                    self.groups[group].start = at;
                }
                Instruction::Close(group) => {
                    self.trail.push(Back::Group(group, self.groups[group]));
                    self.groups[group].end = Some(at);
                }
                Instruction::Either(jump) => {
                    self.trail.push(Back::Other { next: next.wrapping_add_signed(jump), at })
                }
                Instruction::Repeat(jump) => {
                    self.visits.resize(regex.program.len(), Visits::default());
                    let before = self.visits[next];
                    let count = if before.at == at { before.count + 1 } else { 1 };
                    if count > 2 {
                        step = jump;
                    } else {
                        self.trail.push(Back::Fewer {
                            next: next.wrapping_add_signed(jump),
                            at: at..at + 1,
                        });
                        self.trail.push(Back::Visits(next, before));
                        self.visits[next] = Visits { at, count };
                    }
                }
                Instruction::Jump(jump) => step = jump,
            }
            next = next.wrapping_add_signed(step);
        }
        Some(at)
    }

    /// Undoes steps back to the last choice that is still open, and gives where to go on.
    #[inline(always)]
    fn retreat(&mut self, mut matched: bool) -> Option<(usize, usize)> {
        loop {
            match self.trail.pop()? {
                Back::Fewer { next, at } if !matched && !at.is_empty() => {
                    self.trail.push(Back::Fewer { next, at: at.start..at.end - 1 });
                    return Some((next, at.end - 1));
                }
                Back::Fewer { .. } => {}
                Back::Other { next, at } => {
                    self.trail.extend(matched.then_some(Back::Matched));
                    return Some((next, at));
                }
                Back::Matched => matched = true,
                Back::Group(group, before) => self.groups[group] = before,
                Back::Visits(instruction, before) => self.visits[instruction] = before,
            }
        }
    }
}
