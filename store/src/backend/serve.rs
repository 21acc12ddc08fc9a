//! `nix-store --serve`: the protocol behind Nix's `ssh://` stores, from the server's side.
//!
//! It has no way to report most errors, so they end the conversation and reach the client as our
//! standard error.

use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::thread;
use std::time::SystemTime;

use rustix::event::{PollFd, PollFlags, poll};

use crate::api::{OutputPaths, Store, Trust};
use crate::backend::open;
use crate::format::derivation::Instantiator;
use crate::format::wire::{MAX_PATH, WireRead, WireWrite};
use crate::format::{
    Derivation, OutputId, OutputsSpec, Realisation, StorePath, StorePathSet, Target,
};
use crate::protocol::export::{export, import};
use crate::protocol::serve::{self, CLIENT_MAGIC, SERVER_MAGIC};
use crate::protocol::{read_derivation, read_info, status};
use nix_exec_base::bail;
use nix_exec_base::{Cancel, Config, Error, ErrorKind, Level, Result};

/// What a client of [`serve`] may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Ask about paths and fetch them.
    Read,
    /// Also add paths, signed or not, and build.
    Write,
}

/// Answers requests about the store that `config` names, until `input` ends.
pub fn serve(
    config: &Arc<Config>,
    access: Access,
    input: impl Read + AsFd,
    output: impl Write,
    cancel: &Cancel,
) -> Result<()> {
    let client = input.as_fd().try_clone_to_owned()?;
    let mut server = Server {
        store: open(config)?,
        config,
        builders: Vec::new(),
        access,
        input: &mut BufReader::with_capacity(64 << 10, input),
        output: &mut BufWriter::with_capacity(64 << 10, output),
        client: client.as_fd(),
        cancel,
        version: 0,
    };
    server.greet()?;
    while !server.input.fill_buf()?.is_empty() {
        cancel.check()?;
        server.answer()?;
        server.output.flush()?;
    }
    Ok(())
}

/// The settings that come with a request to build.
type Limits = Vec<(&'static str, u64)>;

struct Server<'a> {
    store: Arc<dyn Store>,
    config: &'a Config,
    /// The store under each set of limits so far. They stay open to keep what they built.
    builders: Vec<(Limits, Arc<dyn Store>)>,
    access: Access,
    input: &'a mut dyn BufRead,
    output: &'a mut dyn Write,
    client: BorrowedFd<'a>,
    cancel: &'a Cancel,
    version: u8,
}

impl Server<'_> {
    fn greet(&mut self) -> Result<()> {
        if self.input.read_u64()? != CLIENT_MAGIC {
            bail!("the client does not speak the protocol of 'nix-store --serve'");
        }
        self.output.write_u64(SERVER_MAGIC)?;
        self.output.write_u64(serve::VERSION)?;
        self.output.flush()?;
        self.version = serve::agree("client", self.input.read_u64()?)?;
        Ok(())
    }

    fn answer(&mut self) -> Result<()> {
        let store = self.store.clone();
        match self.input.read_u64()? {
            serve::VALID_PATHS => self.valid_paths(),
            serve::PATH_INFOS => self.path_infos(),
            serve::NAR => store.write_nar(&self.input.read_path(store.dir())?, self.output),
            serve::IMPORT => {
                self.require_write("importing paths")?;
                import(&*store, self.input)?;
                self.output.write_u64(1)
            }
            serve::EXPORT => {
                let _obsolete = self.input.read_u64()?;
                export(&*store, &self.input.read_paths(store.dir())?, self.output)
            }
            serve::BUILD_PATHS => self.build_paths(),
            serve::CLOSURE => self.closure(),
            serve::BUILD_DERIVATION => self.build_derivation(),
            serve::ADD_NAR => self.add_nar(),
            other => bail!("unknown serve command {other}"),
        }
    }

    fn require_write(&self, doing: &str) -> Result<()> {
        if self.access == Access::Read {
            bail!("{doing} is not allowed; the server must be started with '--write'");
        }
        Ok(())
    }

    fn valid_paths(&mut self) -> Result<()> {
        let (keep, substitute) = (self.input.read_bool()?, self.input.read_bool()?);
        let paths = self.input.read_paths(self.store.dir())?;
        if keep && self.access == Access::Write {
            self.store.add_temp_roots(&paths)?;
        }
        if substitute && self.access == Access::Write {
            for path in paths.difference(&self.store.valid_paths(&paths)?) {
                // The client sends what we fail to fetch.
                let _ = self.store.realise(&[Target::Path(path.clone())], self.cancel);
            }
        }
        self.output.write_paths(self.store.dir(), &self.store.valid_paths(&paths)?)
    }

    fn path_infos(&mut self) -> Result<()> {
        let (dir, out) = (self.store.dir(), &mut *self.output);
        for path in self.input.read_paths(dir)? {
            let Some(info) = self.store.path_info(&path)? else { continue };
            out.write_path(dir, &path)?;
            out.write_optional_path(dir, info.deriver.as_ref())?;
            out.write_paths(dir, &info.references)?;
            let download_size = info.nar_size;
            out.write_u64(download_size)?;
            out.write_u64(info.nar_size)?;
            out.write_bytes(info.nar_hash.to_string())?;
            out.write_bytes(info.ca.map(|address| address.to_string()).unwrap_or_default())?;
            out.write_strings(&info.signatures)?;
        }
        out.write_bytes("")
    }

    fn closure(&mut self) -> Result<()> {
        let with_outputs = self.input.read_bool()?;
        let mut wanted = self.input.read_paths(self.store.dir())?;
        let mut found = StorePathSet::new();
        while !wanted.is_empty() {
            let mut outputs = StorePathSet::new();
            for info in self.store.closure(&wanted)? {
                if found.insert(info.path.clone()) && with_outputs && info.path.is_derivation() {
                    outputs
                        .extend(self.store.derivation_outputs(&info.path)?.into_values().flatten());
                }
            }
            wanted = self.store.valid_paths(&(&outputs - &found))?;
        }
        self.output.write_paths(self.store.dir(), &found)
    }

    fn add_nar(&mut self) -> Result<()> {
        self.require_write("importing paths")?;
        let path = self.input.read_path(self.store.dir())?;
        let info = read_info(self.input, self.store.dir(), path)?;
        if info.nar_size == 0 {
            bail!("the client did not give the size of '{}'", self.store.dir().print(&info.path));
        }
        let mut nar = self.input.take(info.nar_size);
        self.store.add_paths(&[info], Trust::Caller, &mut |_, out| {
            Ok(io::copy(&mut nar, out).map(drop)?)
        })?;
        // A path that was valid already has not been read.
        io::copy(&mut nar, &mut io::sink())?;
        self.output.write_u64(1)
    }

    /// Reads the limits of a build, and yields a store that keeps to them.
    fn builder(&mut self) -> Result<Arc<dyn Store>> {
        let mut limits = Limits::new();
        for name in ["max-silent-time", "timeout", "max-build-log-size"] {
            limits.push((name, self.input.read_u64()?));
        }
        let (repeats, _must_agree) = (self.input.read_u64()?, self.input.read_u64()?);
        if repeats != 0 {
            bail!("the client asks for repeated builds, which are not supported");
        }
        if self.version >= 7 {
            limits.push(("keep-failed", self.input.read_bool()?.into()));
        }
        if let Some((_, store)) = self.builders.iter().find(|(known, _)| *known == limits) {
            return Ok(store.clone());
        }
        let mut config = self.config.clone();
        // The client takes our standard error for the log of the build.
        config.log = config.log.no_louder_than(Level::Warn).with_build_output(true);
        config.settings.set("substitute", "false");
        limits.iter().for_each(|(name, value)| config.settings.set(name, &value.to_string()));
        let store = open(&Arc::new(config))?;
        self.builders.push((limits, store.clone()));
        Ok(store)
    }

    /// Runs `build`, and cancels it should the client hang up.
    fn while_client_waits<T>(&self, build: impl FnOnce(&Cancel) -> Result<T>) -> Result<T> {
        let (cancel, client) = (Cancel::default(), self.client);
        let _waker = self.cancel.on_cancel({
            let cancel = cancel.clone();
            move || cancel.cancel()
        });
        let (finished, running) = io::pipe()?;
        thread::scope(|scope| {
            thread::Builder::new().spawn_scoped(scope, || {
                let mut ends = [client, finished.as_fd()]
                    .map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::empty()));
                while poll(&mut ends, None) == Err(rustix::io::Errno::INTR) {}
                cancel.cancel();
            })?;
            let _running = running;
            build(&cancel)
        })
    }

    fn build_paths(&mut self) -> Result<()> {
        self.require_write("building paths")?;
        let dir = self.store.dir();
        let targets: Vec<_> = self.input.read_list(|input| {
            Ok(match Target::parse(dir, input.read_bytes(MAX_PATH)?)? {
                Target::Path(path) if path.is_derivation() => {
                    Target::Outputs(path.into(), OutputsSpec::All)
                }
                other => other,
            })
        })?;
        let builder = self.builder()?;
        match self.while_client_waits(|cancel| builder.realise(&targets, cancel)) {
            Ok(_) => self.output.write_u64(0),
            Err(error) => {
                self.output.write_u64(error.exit_status().into())?;
                self.output.write_bytes(error.to_string())
            }
        }
    }

    fn build_derivation(&mut self) -> Result<()> {
        self.require_write("building paths")?;
        let path = self.input.read_path(self.store.dir())?;
        let derivation = read_derivation(self.input, self.store.dir(), path.derivation_name())?;
        let builder = self.builder()?;
        let Some(local) = builder.as_local() else {
            return Err(builder.unsupported("build a derivation that it does not hold"));
        };
        let now = || SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs());
        let started = now();
        let built = self
            .while_client_waits(|cancel| local.build_derivation(&path, derivation.clone(), cancel));
        self.output.write_u64(match built.as_ref().map_err(Error::kind) {
            Ok(_) => status::BUILT,
            Err(ErrorKind::TimedOut) => status::TIMED_OUT,
            Err(ErrorKind::BuildFailed | ErrorKind::HashMismatch) => status::PERMANENT_FAILURE,
            Err(_) => status::MISC_FAILURE,
        })?;
        self.output.write_bytes(built.as_ref().err().map(Error::to_string).unwrap_or_default())?;
        let (times_built, differs) = (1, 0);
        [times_built, differs, started, now()]
            .into_iter()
            .try_for_each(|it| self.output.write_u64(it))?;
        if self.version >= 6 {
            self.write_realisations(&derivation, &built.unwrap_or_default())?;
        }
        Ok(())
    }

    fn write_realisations(&mut self, derivation: &Derivation, outputs: &OutputPaths) -> Result<()> {
        self.output.write_u64(outputs.len() as u64)?;
        for (name, path) in outputs {
            let load = &mut |input: &StorePath| self.store.read_derivation(input);
            let hash = Instantiator::new(self.store.dir().clone()).masked_hash(derivation, load)?;
            let record = Realisation::new(OutputId::new(&hash, name.clone()), path.clone());
            self.output.write_bytes(record.id.to_string())?;
            self.output.write_bytes(record.to_json())?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::io::Seek;

    use proptest::prelude::*;

    use super::*;
    use crate::format::{Text, fuzz, nar};
    use crate::protocol::write_info;

    /// A client that adds `text`, and then asks for its record and its NAR.
    fn requests(text: &Text) -> Result<Vec<u8>> {
        let (dir, mut out) = (crate::format::StoreDir::default(), Vec::new());
        [CLIENT_MAGIC, 0x207, 9].into_iter().try_for_each(|number| out.write_u64(number))?;
        out.write_path(&dir, &text.path)?;
        write_info(&mut out, &dir, &text.info()?)?;
        nar::dump_bytes(&text.contents, &mut out)?;
        out.write_u64(2)?;
        out.write_paths(&dir, [&text.path])?;
        out.write_u64(3)?;
        out.write_path(&dir, &text.path).map(|()| out)
    }

    fn converse(config: &Arc<Config>, access: Access, requests: &[u8]) -> Result<Vec<u8>> {
        let (mut input, mut answers) = (tempfile::tempfile()?, Vec::new());
        input.write_all(requests)?;
        input.rewind()?;
        serve(config, access, input, &mut answers, &Cancel::default()).map(|()| answers)
    }

    #[test]
    fn damaged_requests_leave_the_store_sound() {
        let root = tempfile::tempdir().unwrap();
        let mut config = Config::default();
        config.settings.set("store", root.path().to_str().unwrap());
        config.settings.set("substituters", "");
        let config = Arc::new(config);
        let text = |contents: String| {
            Text::new(
                &crate::format::StoreDir::default(),
                "a",
                contents.into(),
                StorePathSet::new(),
            )
            .unwrap()
        };
        let sound = requests(&text("sound".into())).unwrap();
        let refusal = converse(&config, Access::Read, &sound).unwrap_err();
        assert!(refusal.to_string().contains("'--write'"), "{refusal}");
        assert!(
            converse(&config, Access::Write, &sound).unwrap().windows(5).any(|it| it == b"sound")
        );

        proptest!(ProptestConfig { cases: 128, ..fuzz::seeded() }, |(contents: String, damage in fuzz::damage())| {
            let _ = converse(&config, Access::Write, &damage.apply(requests(&text(contents)).unwrap()));
        });
        let store = open(&config).unwrap();
        assert_eq!(
            store.as_local().unwrap().verify(true, &Cancel::default()),
            Ok(StorePathSet::new())
        );
        crate::fs::remove_tree(root.path()).unwrap();
    }
}
