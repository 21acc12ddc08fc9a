//! Work that blocks, on threads of its own.

use nix_exec_base::Cancel;
use nix_exec_evaluator::{Evaluator, Result};
use nix_exec_io_monad::{Action, Job};

use super::World;

impl World {
    /// Does `work` on another thread while evaluation waits. A timeout or a signal cancels it.
    pub fn blocking<T: Send + 'static>(
        &self,
        ev: &Evaluator,
        work: impl FnOnce(&Cancel) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (sender, product) = std::sync::mpsc::channel();
        let action = background(work, move |_, done| {
            _ = sender.send(done);
            Ok(Action::DONE)
        });
        self.runtime.complete(ev, action)?;
        Ok(product.recv().expect("a job that does not fail is finished"))
    }
}

/// The action of an effect that does `work` on another thread, while other fibers run, and then
/// `finish` on the evaluator's. `work` must end soon after its switch is thrown.
pub(crate) fn background<T: Send + 'static>(
    work: impl FnOnce(&Cancel) -> Result<T> + Send + 'static,
    finish: impl FnOnce(&Evaluator, T) -> Result<Action> + 'static,
) -> Action {
    let cancel = Cancel::default();
    let switch = cancel.clone();
    Job::new(move || work(&cancel), |ev, product| finish(ev, product?))
        .on_cancel(move || switch.cancel())
        .into()
}
