//! Shows values, evaluating only as much as it shows.

use nix_exec_evaluator::{ErrorKind, Evaluator, Result, Symbol, Value, View, write_string};
use nix_exec_io_monad::Stop;

/// Enough to see what a value is, even if that is all of Nixpkgs.
pub(super) fn brief(ev: &Evaluator, value: Value) -> Result<Vec<u8>> {
    Printer { ev, out: Vec::new(), room: 200, depth: 3, within: Vec::new() }.finish(value)
}

pub(super) fn whole(ev: &Evaluator, value: Value) -> Result<Vec<u8>> {
    Printer { ev, out: Vec::new(), room: usize::MAX, depth: usize::MAX, within: Vec::new() }
        .finish(value)
}

struct Printer<'a> {
    ev: &'a Evaluator,
    out: Vec<u8>,
    /// How many more attributes and items may be shown.
    room: usize,
    depth: usize,
    /// The identities of the sets and lists that are being shown.
    within: Vec<usize>,
}

impl Printer<'_> {
    fn finish(mut self, value: Value) -> Result<Vec<u8>> {
        self.value(value).map(|()| self.out)
    }

    fn value(&mut self, value: Value) -> Result<()> {
        let (ev, value) = (self.ev, self.ev.force(value)?);
        ev.safe_point()?;
        match value.view() {
            View::Attrs(set) if ev.is_derivation(set)? => {
                let path = ev.force_string(ev.select(set, Symbol::DRV_PATH)?)?;
                self.out.extend(format!("«derivation {path}»").bytes());
            }
            View::Attrs(set) => {
                // The collector does not see this list, so each value is looked up again.
                let names = Vec::from_iter(ev.sorted_attrs(set).map(|it| it.name));
                self.members(value, ["{", "}"], names.len(), |this, index| {
                    match &*ev.name(names[index]) {
                        name @ [b'A'..=b'Z' | b'a'..=b'z' | b'_', ..]
                            if name.iter().all(|&it| super::is_in_name(it)) =>
                        {
                            this.out.extend(name)
                        }
                        name => write_string(&mut this.out, name),
                    }
                    this.out.extend(b" = ");
                    this.member(ev.select(set, names[index])?).map(|()| this.out.push(b';'))
                })?;
            }
            View::List(list) => self.members(value, ["[", "]"], list.len(), |this, index| {
                this.member(list.get(index).unwrap_or(Value::NULL))
            })?,
            _ => self.out.extend(ev.print_for_trace(value)?),
        }
        Ok(())
    }

    fn members(
        &mut self,
        whole: Value,
        [open, close]: [&str; 2],
        count: usize,
        show: impl Fn(&mut Self, usize) -> Result<()>,
    ) -> Result<()> {
        if self.within.contains(&whole.identity()) {
            self.out.extend("«repeated»".bytes());
            return Ok(());
        }
        self.within.push(whole.identity());
        self.out.extend(open.bytes());
        for index in 0..count {
            self.out.push(b' ');
            if self.room == 0 || self.within.len() > self.depth {
                self.out.extend(format!("«{} more»", count - index).bytes());
                break;
            }
            self.room -= 1;
            show(self, index)?;
        }
        self.within.pop();
        self.out.extend(format!(" {close}").bytes());
        Ok(())
    }

    /// One that fails does not hide the others.
    fn member(&mut self, value: Value) -> Result<()> {
        match self.value(value) {
            Err(error)
                if error.kind() != ErrorKind::Interrupted && error.cause::<Stop>().is_none() =>
            {
                let message = error.to_string();
                self.out.extend(
                    format!("«error: {}»", message.lines().next().unwrap_or_default()).bytes(),
                );
                Ok(())
            }
            outcome => outcome,
        }
    }
}
