//! The handlers of `writeFile`, `writeFileWith` and `appendFile`.

use std::io::Write;
use std::os::fd::AsRawFd;

use nix_exec_base::Cancel;
use nix_exec_evaluator::Result;

use super::busy::Closer;
use super::destination::Destination;
use super::replace::{Contents, replace};
use super::streams::{Opening, feed};
use crate::effects::console;
use crate::effects::data::Text;
use crate::effects::request::{Reply, Services};
use crate::world::{Link, SystemResult};

pub(super) fn write(
    services: &Services,
    path: Text,
    contents: Text,
    mode: Option<u32>,
) -> Result<Reply<()>> {
    match destination(services, &path)? {
        Destination::File(place) => {
            let replaced = replace(&place, Contents::Bytes(&contents), mode);
            replaced.cannot("write", path.as_path()).map(Reply::Now)
        }
        stream => write_into(stream, Opening::Truncate, path, contents),
    }
}

pub(super) fn append(services: &Services, path: Text, contents: Text) -> Result<Reply<()>> {
    let destination = destination(services, &path)?;
    if !matches!(destination, Destination::File(_)) {
        return write_into(destination, Opening::Append, path, contents);
    }
    let closer = Closer::new();
    let appended = destination.open(Opening::Append, &Cancel::default()).and_then(|mut file| {
        file.write_all(&contents)?;
        closer.close(file);
        Ok(())
    });
    appended.cannot("write", path.as_path()).map(Reply::Now)
}

fn destination(services: &Services, path: &Text) -> Result<Destination> {
    services.refuse_store_path(path, Link::Follow)?;
    Destination::of(&services.resources.guard, path.as_path()).cannot("write", path.as_path())
}

/// Writes into a stream, while other fibers run.
fn write_into(
    stream: Destination,
    opening: Opening,
    path: Text,
    contents: Text,
) -> Result<Reply<()>> {
    match stream {
        Destination::Descriptor(output) if matches!(output.as_raw_fd(), 1 | 2) => {
            console::send(output, contents.0, 0, ())
        }
        _ => Ok(Reply::later(move |cancel| {
            let file = stream.open(opening, cancel);
            file.and_then(|file| feed(&file, &contents[..], cancel)).cannot("write", path.as_path())
        })),
    }
}
