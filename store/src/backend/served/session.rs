//! One conversation with `nix-store --serve`. After any error it is out of step, and must be dropped.

use std::io::{BufReader, BufWriter, Write};
use std::time::Duration;

use crate::api::{NarSource, OutputPaths};
use crate::backend::socket::{BUFFER_SIZE, Socket};
use crate::backend::ssh::Ssh;
use crate::backend::tail::{Lines, tail};
use crate::format::wire::{MAX_PATH, WireRead, WireWrite};
use crate::format::{
    Derivation, Hash, HashAlgo, OutputsSpec, PathInfo, StoreDir, StorePath, StorePathSet, StoreUri,
    Target, nar,
};
use crate::protocol::{
    outcome, read_message, read_realisation, serve, write_derivation, write_info,
};
use nix_exec_base::bail;
use nix_exec_base::{Error, ErrorKind, Result, Settings};

pub(super) struct Session {
    input: BufReader<Socket>,
    output: BufWriter<Socket>,
    ssh: Ssh,
    dir: StoreDir,
    /// 0 before the greeting.
    version: u8,
}

impl Session {
    pub fn start(uri: &StoreUri, dir: &StoreDir, settings: &Settings) -> Result<Self> {
        let (ssh, socket) = Ssh::start(uri, settings)?;
        let socket = Socket::new(socket);
        Ok(Self {
            input: BufReader::with_capacity(BUFFER_SIZE, socket.clone()),
            output: BufWriter::with_capacity(BUFFER_SIZE, socket),
            ssh,
            dir: dir.clone(),
            version: 0,
        })
    }

    /// Only the first call does anything.
    pub fn greet(&mut self) -> Result<()> {
        if self.version == 0 {
            self.request(serve::CLIENT_MAGIC, |out, _| out.write_u64(serve::VERSION))?;
            if self.input.read_u64()? != serve::SERVER_MAGIC {
                bail!(
                    "what answered is not 'nix-store --serve'; does a login script print something?"
                );
            }
            self.version = serve::agree("server", self.input.read_u64()?)?;
        }
        Ok(())
    }

    pub fn socket(&self) -> &Socket {
        self.input.get_ref()
    }

    /// Ends the conversation, and adds to `error` what the server last printed.
    pub fn explain(mut self, error: Error) -> Error {
        self.input.get_ref().explain(Some(&mut self.ssh), error)
    }

    fn request(
        &mut self,
        command: u64,
        arguments: impl FnOnce(&mut dyn Write, &StoreDir) -> Result<()>,
    ) -> Result<()> {
        self.output.write_u64(command)?;
        arguments(&mut self.output, &self.dir)?;
        Ok(self.output.flush()?)
    }

    /// With `keep`, all of `paths` become temporary roots.
    pub fn valid_paths(
        &mut self,
        paths: &StorePathSet,
        keep: bool,
        substitute: bool,
    ) -> Result<StorePathSet> {
        self.request(serve::VALID_PATHS, |out, dir| {
            out.write_bool(keep)?;
            out.write_bool(substitute)?;
            out.write_paths(dir, paths)
        })?;
        self.input.read_paths(&self.dir)
    }

    /// The records of those of `paths` that are valid.
    pub fn path_infos(&mut self, paths: &StorePathSet) -> Result<Vec<PathInfo>> {
        self.request(serve::PATH_INFOS, |out, dir| out.write_paths(dir, paths))?;
        let Self { input, dir, .. } = self;
        let (mut infos, mut expected) = (Vec::new(), paths.clone());
        while let Some(path) = input.read_optional_path(dir)? {
            if !expected.remove(&path) {
                bail!("the server describes '{path}', which it was not asked about");
            }
            let (deriver, references) = (input.read_optional_path(dir)?, input.read_paths(dir)?);
            let (_download_size, nar_size) = (input.read_u64()?, input.read_u64()?);
            let nar_hash = Hash::parse(&input.read_string(MAX_PATH)?, Some(HashAlgo::Sha256))?;
            let ca = input.read_string(MAX_PATH)?;
            infos.push(PathInfo {
                deriver,
                references,
                ca: (!ca.is_empty()).then(|| ca.parse()).transpose()?,
                signatures: input.read_list(|input| input.read_string(MAX_PATH))?,
                ..PathInfo::new(path, nar_hash, nar_size)
            });
        }
        Ok(infos)
    }

    pub fn closure(&mut self, roots: &StorePathSet) -> Result<StorePathSet> {
        self.request(serve::CLOSURE, |out, dir| {
            let with_outputs = false;
            out.write_bool(with_outputs)?;
            out.write_paths(dir, roots)
        })?;
        self.input.read_paths(&self.dir)
    }

    pub fn write_nar(&mut self, path: &StorePath, out: &mut dyn Write) -> Result<()> {
        self.request(serve::NAR, |out, dir| out.write_path(dir, path))?;
        nar::copy(&mut self.input, out)
    }

    pub fn add_path(&mut self, info: &PathInfo, nar: NarSource<'_>) -> Result<()> {
        self.request(serve::ADD_NAR, |out, dir| {
            out.write_path(dir, &info.path)?;
            write_info(out, dir, info)?;
            nar(info, out)
        })?;
        if self.input.read_u64()? != 1 {
            bail!("the server did not take '{}'", self.dir.print(&info.path));
        }
        Ok(())
    }

    /// Builds the outputs among `targets`. The inner error is the build's.
    pub fn build(
        &mut self,
        targets: &[Target],
        settings: &Settings,
        output: Lines<'_>,
    ) -> Result<Result<()>> {
        let spell = |target: &Target| match target {
            Target::Path(_) => None,
            Target::Outputs(_, OutputsSpec::All) => Some(self.dir.print(target.root())),
            Target::Outputs(..) => Some(target.print(&self.dir, '!')),
        };
        let targets: Vec<_> = targets.iter().filter_map(spell).collect();
        let status = self.await_build(serve::BUILD_PATHS, settings, output, |out, _| {
            out.write_strings(&targets)
        })?;
        // It is the exit status that a tool would have had.
        let kind = match status {
            0 => return Ok(Ok(())),
            101 => ErrorKind::TimedOut,
            102 => ErrorKind::HashMismatch,
            _ => ErrorKind::BuildFailed,
        };
        let failure = Error::with_kind(kind, read_message(&mut self.input)?);
        Ok(Err(failure.with_exit_status(status.try_into().unwrap_or(1))))
    }

    /// Builds a derivation that the server need not have, from inputs that it does have.
    pub fn build_derivation(
        &mut self,
        path: &StorePath,
        derivation: &Derivation,
        settings: &Settings,
        output: Lines<'_>,
    ) -> Result<Result<OutputPaths>> {
        let status = self.await_build(serve::BUILD_DERIVATION, settings, output, |out, dir| {
            out.write_path(dir, path)?;
            write_derivation(out, dir, derivation)
        })?;
        let message = read_message(&mut self.input)?;
        for _number in ["times built", "differs", "started", "stopped"] {
            self.input.read_u64()?;
        }
        let outputs = match self.version {
            6.. => self.input.read_list(read_realisation)?,
            _ => OutputPaths::new(),
        };
        Ok(outcome(status, &message).map(|()| outputs))
    }

    /// Asks for a build within our limits, relays its log, and yields the first number of the answer.
    fn await_build(
        &mut self,
        command: u64,
        settings: &Settings,
        output: Lines<'_>,
        what: impl FnOnce(&mut dyn Write, &StoreDir) -> Result<()>,
    ) -> Result<u64> {
        let seconds = |limit: Option<Duration>| limit.map_or(0, |limit| limit.as_secs());
        let (repeats, must_agree) = (0, 0);
        let mut limits = vec![
            seconds(settings.max_silent_time()?),
            seconds(settings.timeout()?),
            settings.max_build_log_size()?,
            repeats,
            must_agree,
        ];
        limits.extend((self.version >= 7).then_some(u64::from(settings.keep_failed()?)));
        tail(&self.ssh.stderr()?, output, || {
            self.request(command, |out, dir| {
                what(out, dir)?;
                limits.into_iter().try_for_each(|limit| out.write_u64(limit))
            })?;
            self.input.read_u64()
        })
    }
}
