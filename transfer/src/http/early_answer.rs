//! Hears a server that answers before it has read the whole request.
//!
//! A server that refuses an upload sends its 401 or 413 and closes the connection. ureq reads only
//! after it has written everything, and would report the failed write instead of that answer.

use std::time::Duration;

use ureq::unversioned::transport::{Buffers, ConnectionDetails, Connector, NextTimeout, Transport};

/// An answer that was sent before the write failed has already arrived, so this is only a formality.
const WAIT_FOR_ANSWER: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub(super) struct EarlyAnswerConnector;

impl Connector<Box<dyn Transport>> for EarlyAnswerConnector {
    type Out = Box<dyn Transport>;

    fn connect(
        &self,
        _: &ConnectionDetails<'_>,
        inner: Option<Self::Out>,
    ) -> Result<Option<Self::Out>, ureq::Error> {
        let wrap =
            |inner| EarlyAnswerTransport { inner, is_answered: false, has_unseen_input: false };
        Ok(inner.map(|inner| Box::new(wrap(inner)) as _))
    }
}

#[derive(Debug)]
struct EarlyAnswerTransport {
    inner: Box<dyn Transport>,
    /// A write has failed and an answer is waiting, so the rest of the request is discarded.
    is_answered: bool,
    /// The start of that answer is in the buffer, and ureq has not been told yet.
    has_unseen_input: bool,
}

impl Transport for EarlyAnswerTransport {
    fn buffers(&mut self) -> &mut dyn Buffers {
        self.inner.buffers()
    }

    fn transmit_output(&mut self, amount: usize, timeout: NextTimeout) -> Result<(), ureq::Error> {
        if self.is_answered {
            return Ok(());
        }
        let Err(error) = self.inner.transmit_output(amount, timeout) else { return Ok(()) };
        let briefly = NextTimeout { after: WAIT_FOR_ANSWER.into(), ..timeout };
        self.is_answered = self.inner.await_input(briefly).is_ok_and(|has_input| has_input);
        self.has_unseen_input = self.is_answered;
        if self.is_answered { Ok(()) } else { Err(error) }
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, ureq::Error> {
        if std::mem::take(&mut self.has_unseen_input) {
            return Ok(true);
        }
        self.inner.await_input(timeout)
    }

    fn is_open(&mut self) -> bool {
        !self.is_answered && self.inner.is_open()
    }

    fn is_tls(&self) -> bool {
        self.inner.is_tls()
    }
}
