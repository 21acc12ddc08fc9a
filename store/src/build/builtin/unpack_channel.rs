//! `builtin:unpack-channel`: the one entry of the archive `src`, as `$out/CHANNELNAME`.

use std::io::{Read, Write};
use std::path::Path;
use std::sync::OnceLock;

use super::{Visible, required};
use crate::build::job::Build;
use crate::format::nar;
use crate::format::stream::connect;
use crate::fs::create_folder;
use nix_exec_base::bail;
use nix_exec_base::{Context, Result};

/// Reads an archive that has one entry at its top, and writes the NAR of that entry.
type Unpacker = fn(&mut dyn Read, &mut dyn Write) -> Result<()>;

static UNPACKER: OnceLock<Unpacker> = OnceLock::new();

/// Lends every store of this process a reader of archives. That is the fetchers', which themselves
/// use the store.
pub fn unpack_channels_with(unpacker: Unpacker) {
    UNPACKER.get_or_init(|| unpacker);
}

pub(super) fn run(build: &Build<'_>) -> Result<()> {
    let (name, source) = (required(build, "channelName")?, required(build, "src")?);
    if Path::new(&name).file_name().is_none_or(|last| *last != *name) {
        bail!("channelName is not allowed to contain filesystem separators, got '{name}'");
    }
    let Some(unpack) = UNPACKER.get() else { bail!("this program cannot read archives") };
    let Some(archive) = Visible::new(build)?.find(source.as_ref()) else {
        bail!("path '{source}' does not exist");
    };
    let (mut archive, output) = (nar::open_flat(&archive.place)?, super::output(build)?);
    create_folder(&output, 0o755)?;
    connect(|out| unpack(&mut archive, out), |nar| nar::restore(nar, &output.join(&name)))
        .context(|| format!("unpacking the channel tarball '{source}'"))
}
