//! The scheduler in [lockstep](crate::lockstep).

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Instant;

use super::{Event, Id, Scheduler, State};
use crate::fiber::Step;
use crate::lockstep::{Cue, Lockstep, PATIENCE_IN_TURNS};

pub(super) struct Steps<'a> {
    lockstep: &'a Lockstep,
    /// Those that have yet to end their waits.
    pub events: VecDeque<(Id, Event)>,
    /// Those had beside other fibers. A turn that a cue begins counts for nothing, for an effect
    /// may wait several times where its replay waits once.
    turns: u64,
    /// Their number at the last cue.
    cued_at: u64,
}

impl<'a> Steps<'a> {
    pub fn new(lockstep: &'a Lockstep) -> Self {
        Self { lockstep, events: VecDeque::new(), turns: 0, cued_at: 0 }
    }

    pub fn note_preemption(&mut self) {
        self.turns += PATIENCE_IN_TURNS;
    }
}

pub(super) fn child_name(parent: &str, number: usize) -> Rc<str> {
    format!("{parent}{}{number}", if parent.is_empty() { "" } else { "." }).into()
}

impl<'a> Scheduler<'a> {
    fn steps(&mut self) -> &mut Steps<'a> {
        self.steps.as_mut().expect("it is in lockstep")
    }

    /// Ends one wait, or gives one turn, or waits.
    pub(super) fn step(&mut self) {
        if self.tasks.len() == 1 {
            (self.steps().turns, self.steps().cued_at) = (0, 0);
        }
        let (conductor, is_busy) = (&self.steps().lockstep.conductor, !self.ready.is_empty());
        if conductor.leads() && self.follow_conductor(is_busy) || self.follow_events(is_busy) {
            return;
        }
        if let Some(id) = self.ready.pop_front() {
            self.steps().turns += u64::from(self.tasks.len() > 1);
            return self.give_turn_after(id, None);
        }
        let parked = self.tasks.iter().filter(|(_, task)| matches!(task.state, State::Parked(_)));
        match parked.map(|(&id, _)| id).min() {
            Some(id) => {
                conductor.is_stuck();
                self.unpark(id, None);
            }
            None => self.wait(),
        }
    }

    fn follow_events(&mut self, is_busy: bool) -> bool {
        let &mut Steps { lockstep, turns, cued_at, .. } = self.steps();
        if is_busy && turns - cued_at < PATIENCE_IN_TURNS {
            return false;
        }
        while let Some((id, event)) = self.steps().events.pop_front() {
            if !self.is_awaited(id, &event) {
                continue;
            }
            let task = self.task(id);
            let (fiber, is_timeout) =
                (task.name.clone().unwrap_or_default(), matches!(task.state, State::Joining(_)));
            if is_timeout && lockstep.conductor.leads() {
                continue;
            }
            let cue = Cue { fiber, is_timeout, turn: is_busy.then_some(turns) };
            self.steps().cued_at = turns;
            if is_timeout {
                lockstep.conductor.timed_out(&cue);
                self.deliver(id, event);
            } else {
                // An effect that is cancelled ends here already.
                lockstep.cue.set(Some(cue));
                self.deliver(id, event);
                self.ready.pop_back();
                self.give_turn_after(id, lockstep.cue.take());
            }
            return true;
        }
        false
    }

    fn follow_conductor(&mut self, is_busy: bool) -> bool {
        let &mut Steps { lockstep, turns, .. } = self.steps();
        let is_due = |cue: &Cue| !is_busy || cue.turn.is_some_and(|turn| turn <= turns);
        let Some(cue) = lockstep.conductor.next().filter(is_due) else { return false };
        let found = self.tasks.iter().find(|(_, task)| task.name.as_ref() == Some(&cue.fiber));
        match found.map(|(&id, task)| (id, &task.state)) {
            Some((id, State::Parked(_))) if !cue.is_timeout => self.unpark(id, Some(cue)),
            Some((id, State::Joining(group)))
                if cue.is_timeout && group.goal.deadline().is_some() =>
            {
                lockstep.conductor.timed_out(&cue);
                self.time_out(id);
            }
            _ => return false,
        }
        true
    }

    fn unpark(&mut self, id: Id, cue: Option<Cue>) {
        if let State::Parked(finish) = std::mem::replace(&mut self.task(id).state, State::Running) {
            self.task(id).state = State::Ready(Step::Finish(finish, Box::new(())));
            self.give_turn_after(id, cue);
        }
    }

    fn give_turn_after(&mut self, id: Id, cue: Option<Cue>) {
        let lockstep = self.steps().lockstep;
        lockstep.fiber.replace(self.task(id).name.clone().unwrap_or_default());
        lockstep.cue.set(cue);
        lockstep.turn_began.set(Instant::now());
        self.give_turn(id);
        lockstep.cue.set(None);
    }

    /// If a deadline has interrupted a task's evaluation, its `timeout` strikes without a cue.
    pub(super) fn explain_interruption(&mut self, mut id: Id) {
        if self.steps.is_none() || self.task(id).fiber.is_cancelled {
            return;
        }
        let mut deadlines = Vec::new();
        while let Some((parent, _)) = self.task(id).parent {
            if let State::Joining(group) = &self.task(parent).state {
                deadlines.extend(group.goal.deadline().map(|deadline| (deadline, parent)));
            }
            id = parent;
        }
        deadlines.into_iter().min().into_iter().for_each(|(_, id)| self.time_out(id));
    }
}
