//! Plumbing between readers and writers.

use std::io::{self, Cursor, Read, Write};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::{self, Scope, ScopedJoinHandle};

use nix_exec_base::Result;

const CHUNK: usize = 256 * 1024;

/// Copies what is read to a writer.
pub(crate) struct TeeReader<R, W>(pub R, pub W);

impl<R: Read, W: Write> Read for TeeReader<R, W> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.0.read(buffer)?;
        self.1.write_all(&buffer[..len])?;
        Ok(len)
    }
}

/// Writes to two writers.
pub(crate) struct TeeWriter<A, B>(pub A, pub B);

impl<A: Write, B: Write> Write for TeeWriter<A, B> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.0.write_all(data)?;
        self.1.write_all(data)?;
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()?;
        self.1.flush()
    }
}

/// Lets `consume` read what `produce` writes, in bounded memory. `produce` runs on this thread;
/// `consume` gets one of its own if there is more than a chunk to read.
pub(crate) fn connect<T: Send>(
    produce: impl FnOnce(&mut dyn Write) -> Result<()>,
    consume: impl Fn(&mut dyn Read) -> Result<T> + Sync,
) -> Result<T> {
    thread::scope(|scope| {
        let mut sender =
            Sender { scope, consume: &consume, chunk: Vec::new(), consumer: None, refused: false };
        let produced = produce(&mut sender);
        let Sender { chunk, consumer, refused, .. } = sender;
        let Some((queue, thread)) = consumer else {
            return produced.and_then(|()| consume(&mut chunk.as_slice()));
        };
        // If the consumer has stopped, its result says why.
        let _ = queue.send(chunk);
        drop(queue);
        let consumed = thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        if refused && consumed.is_err() { consumed } else { produced.and(consumed) }
    })
}

type Consumer<'scope, T> = (SyncSender<Vec<u8>>, ScopedJoinHandle<'scope, Result<T>>);

struct Sender<'scope, 'env, T> {
    scope: &'scope Scope<'scope, 'env>,
    consume: &'scope (dyn Fn(&mut dyn Read) -> Result<T> + Sync),
    chunk: Vec<u8>,
    consumer: Option<Consumer<'scope, T>>,
    refused: bool,
}

impl<T: Send> Write for Sender<'_, '_, T> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        if self.chunk.len() == CHUNK {
            let (queue, _) = match &mut self.consumer {
                Some(consumer) => consumer,
                none => {
                    let (queue, chunks) = mpsc::sync_channel(4);
                    let consume = self.consume;
                    let read = move || consume(&mut Chunks { chunks, current: Cursor::default() });
                    none.insert((queue, thread::Builder::new().spawn_scoped(self.scope, read)?))
                }
            };
            self.refused =
                queue.send(std::mem::replace(&mut self.chunk, Vec::with_capacity(CHUNK))).is_err();
            if self.refused {
                return Err(io::Error::other("there is more data than was expected"));
            }
        }
        let len = data.len().min(CHUNK - self.chunk.len());
        self.chunk.extend_from_slice(&data[..len]);
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Chunks {
    chunks: Receiver<Vec<u8>>,
    current: Cursor<Vec<u8>>,
}

impl Read for Chunks {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.current.position() == self.current.get_ref().len() as u64 {
            self.current = Cursor::new(self.chunks.recv().unwrap_or_default());
        }
        self.current.read(buffer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use nix_exec_base::Error;

    #[test]
    fn every_byte_arrives() {
        for size in [0, 1, CHUNK, CHUNK + 1, 9 * CHUNK] {
            let count = |reader: &mut dyn Read| Ok(io::copy(reader, &mut io::sink())?);
            assert_eq!(connect(|out| Ok(out.write_all(&vec![7; size])?), count), Ok(size as u64));
        }
    }

    #[test]
    fn the_side_that_failed_first_is_blamed() {
        let flood = |out: &mut dyn Write| Ok(out.write_all(&vec![7; 20 * CHUNK])?);
        assert_eq!(
            connect(flood, |_| Err::<(), _>(Error::new("reader"))),
            Err(Error::new("reader"))
        );
        let starve = |reader: &mut dyn Read| Ok(reader.read_exact(&mut vec![0; 21 * CHUNK])?);
        let fail = |out: &mut dyn Write| flood(out).and(Err(Error::new("writer")));
        assert_eq!(connect(fail, starve), Err(Error::new("writer")));
    }
}
