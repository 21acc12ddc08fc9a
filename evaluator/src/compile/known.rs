//! Uses the values that a [specialised](crate::code::hot) function has captured.

use super::Compiler;
use crate::Value;
use crate::code::hot::Known;
use crate::source::Global;
use crate::syntax::program::{FIXED, Kind, NodeId};

/// Through how many variables and selections a value is followed.
const MAX_STEPS: usize = 6;

impl Compiler<'_> {
    /// The forced value of an expression, if it can be had without evaluating anything.
    #[inline]
    pub(super) fn known_value(&self, id: NodeId) -> Option<Value> {
        self.follow(self.known?, id, MAX_STEPS)
    }

    fn follow(&self, known: &'static Known, id: NodeId, steps: usize) -> Option<Value> {
        let (program, file, steps) = (self.program, self.file, steps.checked_sub(1)?);
        let (node, follow) = (program.node(id), |id| self.follow(known, id, steps));
        match node.kind {
            Kind::Var if let Some(cell) = known.cell_of(node.a) => cell.get().peek(),
            Kind::Var => {
                let binder = program.node(node.a);
                match binder.kind {
                    Kind::Name if binder.flags & FIXED != 0 => follow(binder.b),
                    Kind::With | Kind::Source => follow(node.a + 1),
                    _ => None,
                }
            }
            Kind::Free => match file.globals[node.a as usize] {
                Global::Constant(value) => value.peek(),
                Global::Scoped => None,
                Global::FromWith => {
                    let name = file.symbol(program.free[node.a as usize].name);
                    for with in program.children(id) {
                        if let Some(value) = follow(with)?.as_attrs()?.get(name) {
                            return value.peek();
                        }
                    }
                    None
                }
            },
            Kind::Select => {
                let mut keys = program.children(id).skip(1).take(node.a as usize);
                keys.try_fold(follow(id + 1)?, |set, key| {
                    let key = Some(program.node(key)).filter(|key| key.kind == Kind::Key)?;
                    set.as_attrs()?.get(file.symbol(key.a))?.peek()
                })
            }
            _ => None,
        }
    }
}
