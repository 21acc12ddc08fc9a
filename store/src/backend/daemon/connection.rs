//! One conversation with a daemon. After any error it is out of step, and must be dropped.

use std::io::{self, BufReader, BufWriter, Read, Write};
use std::os::unix::net::UnixStream;
use std::thread;

use super::options;
use super::replies::{self, BuildOutput, read_build_result};
use crate::api::{Missing, NarSource, OutputPaths, Trust};
use crate::backend::socket::{BUFFER_SIZE, Socket, was_lost};
use crate::backend::ssh::Ssh;
use crate::format::wire::{MAX_PATH, WireRead, WireWrite};
use crate::format::{
    Derivation, PathInfo, StoreDir, StorePath, StorePathSet, StoreUri, Target, nar,
};
use crate::protocol::{write_derivation, write_info};
use nix_exec_base::bail;
use nix_exec_base::{Cancel, Config, Context, Error, Log, Result, threads};

const CLIENT_MAGIC: u64 = 0x6e69_7863;
const DAEMON_MAGIC: u64 = 0x6478_696f;
/// The minor versions of protocol 1 that we speak. Nix 2.8 has the oldest.
const OLDEST: u8 = 34;
const NEWEST: u8 = 37;

/// So many small requests fit in a socket's buffer, so they can be sent before any answer is read.
const PIPELINE: usize = 128;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum BuildMode {
    Normal = 0,
    Repair = 1,
    Check = 2,
}

#[derive(Clone, Copy)]
pub(super) enum Op {
    QueryReferrers = 6,
    AddTempRoot = 11,
    AddIndirectRoot = 12,
    FindRoots = 14,
    SetOptions = 19,
    CollectGarbage = 20,
    QueryAllValidPaths = 23,
    QueryPathInfo = 26,
    QueryValidPaths = 31,
    QueryValidDerivers = 33,
    OptimiseStore = 34,
    VerifyStore = 35,
    BuildDerivation = 36,
    NarFromPath = 38,
    AddToStoreNar = 39,
    QueryMissing = 40,
    QueryDerivationOutputMap = 41,
    BuildPathsWithResults = 46,
}

/// Sends each write with its length in front, which is how a NAR goes to the daemon.
struct Frames<W>(W);

impl<W: Write> Write for Frames<W> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        if !data.is_empty() {
            self.0.write_u64(data.len() as u64)?;
            self.0.write_all(data)?;
        }
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(super) struct Connection {
    input: BufReader<Socket>,
    output: BufWriter<Socket>,
    ssh: Option<Ssh>,
    dir: StoreDir,
    log: Log,
    version: u8,
    /// Whether the daemon has said that it does not trust us.
    pub distrusted: bool,
    /// The temporary roots that last as long as this connection.
    pub roots: StorePathSet,
}

impl Connection {
    pub fn open(uri: &StoreUri, dir: &StoreDir, config: &Config, cancel: &Cancel) -> Result<Self> {
        let (ssh, socket) = if uri.scheme == "unix" {
            let path = match uri.location.as_str() {
                "" => nix_exec_base::settings::daemon_socket(),
                path => path.into(),
            };
            let socket = UnixStream::connect(&path).at("connecting to the Nix daemon at", &path);
            let hint = |error: Error| {
                Error::with_kind(
                    error.kind(),
                    format!("{error}; start it, or try '--store embedded'"),
                )
            };
            (None, socket.map_err(hint)?)
        } else {
            let (ssh, socket) = Ssh::start(uri, &config.settings)?;
            (Some(ssh), socket)
        };
        let socket = Socket::new(socket);
        let mut connection = Self {
            input: BufReader::with_capacity(BUFFER_SIZE, socket.clone()),
            output: BufWriter::with_capacity(BUFFER_SIZE, socket),
            ssh,
            dir: dir.clone(),
            log: config.log.clone(),
            version: NEWEST,
            distrusted: false,
            roots: StorePathSet::new(),
        };
        let _waker = connection.socket().hang_up_on(cancel);
        match connection.greet(config) {
            Ok(()) => Ok(connection),
            Err(error) => {
                Err(connection.explain(error).context(format_args!("connecting to '{uri}'")))
            }
        }
    }

    fn greet(&mut self, config: &Config) -> Result<()> {
        self.output.write_u64(CLIENT_MAGIC)?;
        self.output.write_u64(1 << 8 | u64::from(NEWEST))?;
        self.output.flush()?;
        if self.input.read_u64()? != DAEMON_MAGIC {
            bail!(
                "what answered is not a Nix daemon; over ssh, does a login script print something?"
            );
        }
        let theirs = self.input.read_u64()?;
        let (major, minor) = (theirs >> 8, theirs as u8);
        if major != 1 || minor < OLDEST {
            bail!("it speaks protocol {major}.{minor}; we need 1.{OLDEST} or later, as in Nix 2.8");
        }
        self.version = minor.min(NEWEST);
        // Neither a processor to run on nor space to reserve.
        self.output.write_all(&[0; 16])?;
        self.output.flush()?;
        let _nix_version = self.input.read_bytes(MAX_PATH)?;
        self.distrusted = self.version >= 35 && self.input.read_u64()? == 2;
        self.await_answer()?;
        // As in Nix, another machine keeps its own settings.
        if self.ssh.is_none() {
            self.request(Op::SetOptions, |out, _| options::write(out, config))?;
        }
        Ok(())
    }

    pub fn socket(&self) -> &Socket {
        self.input.get_ref()
    }

    /// Ends the connection, and adds to `error` what is known of its cause.
    pub fn explain(mut self, error: Error) -> Error {
        self.input.get_ref().explain(self.ssh.as_mut(), error)
    }

    fn await_answer(&mut self) -> Result<()> {
        self.output.flush()?;
        replies::relay(&mut self.input, &self.log, None)
    }

    /// Sends one request, and yields the stream that its answer is to be read from.
    pub fn request(
        &mut self,
        op: Op,
        arguments: impl FnOnce(&mut dyn Write, &StoreDir) -> Result<()>,
    ) -> Result<&mut dyn Read> {
        self.output.write_u64(op as u64)?;
        arguments(&mut self.output, &self.dir)?;
        self.await_answer()?;
        Ok(&mut self.input)
    }

    /// Asks the same about many paths, without a round trip for each.
    pub fn ask_each<T>(
        &mut self,
        op: Op,
        paths: &[StorePath],
        mut answer: impl FnMut(&mut dyn Read, &StorePath) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut answers = Vec::with_capacity(paths.len());
        for batch in paths.chunks(PIPELINE) {
            for path in batch {
                self.output.write_u64(op as u64)?;
                self.output.write_path(&self.dir, path)?;
            }
            for path in batch {
                self.await_answer()?;
                answers.push(answer(&mut self.input, path)?);
            }
        }
        Ok(answers)
    }

    pub fn write_nar(&mut self, path: &StorePath, out: &mut dyn Write) -> Result<()> {
        let input = self.request(Op::NarFromPath, |out, dir| out.write_path(dir, path))?;
        // The daemon reports success before it looks for the path.
        match input.read_u64()? {
            replies::ERROR => replies::read_error(input),
            first => nar::copy(&mut first.to_le_bytes().chain(input), out),
        }
    }

    /// Sends every path without waiting, while another thread reads the answers.
    ///
    /// Each has a request of its own. In a single `AddMultipleToStore`, older daemons lose their
    /// place in the stream when someone else has just added one of the paths.
    pub fn add_paths(
        &mut self,
        infos: &[PathInfo],
        trust: Trust,
        nar: NarSource<'_>,
    ) -> Result<()> {
        let Self { input, output, dir, log, .. } = self;
        let socket = input.get_ref().clone();
        let mut send = || {
            for info in infos {
                output.write_u64(Op::AddToStoreNar as u64)?;
                output.write_path(dir, &info.path)?;
                write_info(output, dir, info)?;
                let (repair, unchecked) = (false, trust == Trust::Caller);
                output.write_bool(repair)?;
                output.write_bool(unchecked)?;
                let mut frames = BufWriter::with_capacity(BUFFER_SIZE, Frames(&mut *output));
                nar(info, &mut frames)?;
                frames.flush()?;
                drop(frames);
                output.write_u64(0)?;
            }
            Ok(output.flush()?)
        };
        let hang_up = |_: &Error| socket.hang_up();
        let mut receive = || infos.iter().try_for_each(|_| replies::relay(input, log, None));
        thread::scope(|scope| {
            let answers =
                thread::Builder::new().spawn_scoped(scope, || receive().inspect_err(hang_up))?;
            // Whichever side fails first hangs up, and the other then only sees the loss.
            match (send().inspect_err(hang_up), threads::join(answers)) {
                (Err(error), Err(cause)) if was_lost(&error) && !was_lost(&cause) => Err(cause),
                (sent, answered) => sent.and(answered),
            }
        })
    }

    pub fn missing(&mut self, targets: &[Target]) -> Result<Missing> {
        let dir = self.dir.clone();
        let input = self.request(Op::QueryMissing, |out, dir| write_targets(out, dir, targets))?;
        let mut paths = || input.read_paths(&dir);
        let missing = Missing { build: paths()?, substitute: paths()?, unknown: paths()? };
        let (_download_size, _nar_size) = (input.read_u64()?, input.read_u64()?);
        Ok(missing)
    }

    /// Realises `targets`, and says how each ended.
    pub fn build(
        &mut self,
        targets: &[Target],
        mode: BuildMode,
        output: Option<BuildOutput<'_>>,
    ) -> Result<Vec<Result<OutputPaths>>> {
        self.output.write_u64(Op::BuildPathsWithResults as u64)?;
        write_targets(&mut self.output, &self.dir, targets)?;
        self.await_build(mode, output)?;
        self.input.read_list(|input| {
            let _target = input.read_bytes(MAX_PATH)?;
            read_build_result(input, self.version)
        })
    }

    /// Builds a derivation that the daemon need not have, from inputs that it does have.
    pub fn build_derivation(
        &mut self,
        path: &StorePath,
        derivation: &Derivation,
        output: BuildOutput<'_>,
    ) -> Result<Result<OutputPaths>> {
        self.output.write_u64(Op::BuildDerivation as u64)?;
        self.output.write_path(&self.dir, path)?;
        write_derivation(&mut self.output, &self.dir, derivation)?;
        self.await_build(BuildMode::Normal, Some(output))?;
        read_build_result(&mut self.input, self.version)
    }

    fn await_build(&mut self, mode: BuildMode, output: Option<BuildOutput<'_>>) -> Result<()> {
        self.output.write_u64(mode as u64)?;
        self.output.flush()?;
        replies::relay(&mut self.input, &self.log, output)
    }
}

fn write_targets(out: &mut dyn Write, dir: &StoreDir, targets: &[Target]) -> Result<()> {
    out.write_strings(targets.iter().map(|target| target.print(dir, '!')))
}
