//! `nix_c_context`: where errors are left.

use std::cell::{Cell, RefCell};
use std::ffi::{c_char, c_int, c_uint};

use nix_exec_evaluator::{Error, ErrorKind};

use super::Fault;
use super::guard::{answer, status};
use super::parameters::{Opaque, Out, Receiver, Text, terminated, unsigned};
use crate::FAILURE;
use crate::state::{Escape, State};

/// A `nix_err`. Plugins may make up others.
pub type Code = c_int;
pub const OK: Code = 0;
pub const UNKNOWN: Code = -1;
pub const OVERFLOW: Code = -2;
pub const KEY: Code = -3;
pub const NIX_ERROR: Code = -4;

/// A `nix_c_context *`.
pub type Ctx<'a> = Option<&'a ErrorContext>;

#[derive(Default)]
#[repr(C)]
pub struct ErrorContext {
    /// Plugins may read it in place.
    code: Cell<Code>,
    /// The last error's, with a NUL. It outlasts clearing, since it may be the next call's argument.
    message: RefCell<Vec<u8>>,
    /// The last error, unless the plugin set it.
    error: RefCell<Option<Error>>,
    /// Only the context tells of the error, and the plugin has not asked.
    unheeded: Cell<bool>,
}

impl ErrorContext {
    pub fn clear(&self) {
        self.code.set(OK);
        if self.unheeded.take()
            && let (Some(state), Some(error)) = (State::current(), self.error.take())
        {
            state.escape(Escape::Error(error));
        }
    }

    pub fn set(&self, code: Code, error: Error, must_be_heeded: bool) {
        let prefix: &[u8] = if code == NIX_ERROR { b"error: " } else { b"" };
        self.code.set(code);
        self.message.replace(terminated([prefix, error.message()].concat()));
        self.error.replace(Some(error));
        self.unheeded.set(must_be_heeded);
    }

    /// The message of the last error, even if that has been cleared.
    pub fn last_message(&self) -> Option<Vec<u8>> {
        self.message.borrow().split_last().map(|(_, message)| message.to_vec())
    }

    /// The error that waits here.
    pub fn take(&self) -> Option<Error> {
        let set_by_plugin = || FAILURE.error(self.last_message().unwrap_or_default());
        (self.code.get() != OK).then(|| self.error.take().unwrap_or_else(set_by_plugin))
    }

    fn heed(&self) -> Code {
        self.unheeded.set(false);
        self.code.get()
    }

    /// Something about the error of evaluation or of the store that waits here.
    fn nix_error<T>(&self, part: impl FnOnce(&Error) -> T) -> Result<T, Fault> {
        let is_nix_error = self.heed() == NIX_ERROR;
        let part = self.error.borrow().as_ref().filter(|_| is_nix_error).map(part);
        part.ok_or_else(|| Fault::misuse("the last error is not a NIX_ERR_NIX_ERROR"))
    }
}

fn required(read: Ctx<'_>) -> Result<&ErrorContext, Fault> {
    read.ok_or_else(|| Fault::misuse("the context to read is NULL"))
}

#[unsafe(no_mangle)]
extern "C" fn nix_c_context_create() -> Box<ErrorContext> {
    Box::default()
}

#[unsafe(no_mangle)]
extern "C" fn nix_c_context_free(context: Option<Box<ErrorContext>>) {
    if let Some(context) = context {
        context.clear();
    }
}

#[unsafe(no_mangle)]
extern "C" fn nix_set_err_msg(context: Ctx, code: Code, message: Text) -> Code {
    let message = message.optional().unwrap_or_default().to_vec();
    match (context, State::current()) {
        (Some(context), _) => {
            context.code.set(code);
            context.message.replace(terminated(message));
            context.error.take();
            context.unheeded.set(false);
        }
        (None, Some(state)) => state.escape(Escape::Error(FAILURE.error(message))),
        (None, None) => {}
    }
    code
}

#[unsafe(no_mangle)]
extern "C" fn nix_clear_err(context: Ctx) {
    if let Some(context) = context {
        context.heed();
        context.clear();
    }
}

#[unsafe(no_mangle)]
extern "C" fn nix_err_code(read: Ctx) -> Code {
    read.map_or(UNKNOWN, ErrorContext::heed)
}

// Each of these reads before it clears, since the two contexts may be one.

#[unsafe(no_mangle)]
extern "C" fn nix_err_msg(context: Ctx, read: Ctx, len: Out<c_uint>) -> *const c_char {
    let message = required(read).and_then(|read| match &read.message.borrow()[..] {
        message @ [text @ .., _] if read.heed() != OK => Ok((message.as_ptr(), text.len())),
        _ => Err(Fault::misuse("there is no error")),
    });
    answer(context, "nix_err_msg", |_| {
        let (start, size) = message?;
        if let Some(len) = len {
            len.write(unsigned(size)?);
        }
        Ok(start.cast())
    })
}

#[unsafe(no_mangle)]
extern "C" fn nix_err_info_msg(context: Ctx, read: Ctx, receiver: Receiver, data: Opaque) -> Code {
    let message = required(read).and_then(|read| read.nix_error(|error| error.message().to_vec()));
    status(context, "nix_err_info_msg", |_| receiver.send(message?, data))
}

#[unsafe(no_mangle)]
extern "C" fn nix_err_name(context: Ctx, read: Ctx, receiver: Receiver, data: Opaque) -> Code {
    let kind = required(read).and_then(|read| read.nix_error(Error::kind));
    status(context, "nix_err_name", |_| {
        let name = match kind? {
            ErrorKind::Thrown => "nix::ThrownError",
            ErrorKind::Assertion => "nix::AssertionError",
            ErrorKind::Syntax => "nix::ParseError",
            ErrorKind::Interrupted => "nix::Interrupted",
            _ => "nix::EvalError",
        };
        receiver.send(name, data)
    })
}
