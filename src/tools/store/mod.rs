//! `nix-store`.

mod flags;
mod graph;
mod keys;
mod query;
mod realise;
mod upkeep;

use std::ffi::{OsStr, OsString};
use std::fmt::Display;
use std::io::{self, BufWriter, Read, StdoutLock, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bstr::ByteSlice;
use flags::Flags;
use nix_exec_base::{Cancel, Config, Error, Result};
use nix_exec_builtins::{Exit, Session, evaluate};
use nix_exec_io_monad::die_of;
use nix_exec_store::serve::{Access, serve};
use nix_exec_store::{
    CaMethod, ContentAddress, Hash, HashAlgo, LocalStore, Store, StorePath, StorePathSet, Upkeep,
    export, follow_to_store, nar,
};

use nix_exec::options;

pub fn main(arguments: Vec<OsString>) -> Result<(), Exit> {
    let mut flags: Flags = options::parse(arguments);
    let nix = std::mem::take(&mut flags.nix);
    // What is built again must be built from sound inputs.
    flags.modifiers.again.repair |= flags.operation.repair_path;
    let config = flags.modifiers.again.apply(flags.modifiers.show_builds.apply(nix.config()?));
    nix_exec_builtins::equip_stores();
    let (setup, is) = (nix.setup(config), &flags.operation);
    let config = setup.config.clone();
    if !(is.realise || is.repair_path || is.verify || is.gc || is.optimise) {
        return Ok(run(flags, &config, &Cancel::default())?);
    }
    // These take long and can stop tidily, so a session turns a signal into a cancellation.
    Ok(evaluate(setup, |ev| {
        Session::of(ev).blocking(ev, move |cancel| Ok(run(flags, &config, cancel)))
    })??)
}

/// Standard output. If its reader has gone, the program ends quietly.
struct Output(StdoutLock<'static>);

impl Output {
    fn unless_closed<T>(outcome: io::Result<T>) -> io::Result<T> {
        const SIGPIPE: i32 = 13;
        outcome.inspect_err(|error| {
            if error.kind() == io::ErrorKind::BrokenPipe {
                die_of(SIGPIPE)
            }
        })
    }
}

impl Write for Output {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        Self::unless_closed(self.0.write(data))
    }

    fn flush(&mut self) -> io::Result<()> {
        Self::unless_closed(self.0.flush())
    }
}

/// Carries out the one operation that `flags` name.
fn run(mut flags: Flags, config: &Arc<Config>, cancel: &Cancel) -> Result<()> {
    if flags.modifiers.stdin {
        let mut text = Vec::new();
        io::stdin().read_to_end(&mut text)?;
        flags.args.extend(
            text.fields_with(char::is_whitespace).map(|word| OsStr::from_bytes(word).to_owned()),
        );
    }
    let mut out = BufWriter::with_capacity(1 << 16, Output(io::stdout().lock()));
    if flags.operation.dump {
        let [path] = exactly(&flags.args)?;
        nar::dump(path.as_ref(), &mut out)?;
    } else if flags.operation.restore {
        let [path] = exactly(&flags.args)?;
        nar::restore(&mut io::stdin().lock(), path.as_ref())?;
    } else if flags.operation.generate_binary_cache_key {
        let [name, secret, public] = exactly(&flags.args)?;
        keys::generate(name, secret.as_ref(), public.as_ref())?;
    } else if flags.operation.serve {
        let access = if flags.modifiers.write { Access::Write } else { Access::Read };
        serve(config, access, io::stdin(), &mut out, cancel)?;
    } else {
        let store = nix_exec_store::open(config)?;
        Tool { store: store.as_ref(), config, flags: &flags, cancel, out: &mut out }.dispatch()?;
    }
    Ok(out.flush()?)
}

fn exactly<const N: usize>(args: &[OsString]) -> Result<&[OsString; N]> {
    args.try_into().map_err(|_| match N {
        0 => Error::new("no arguments expected"),
        1 => Error::new(format!("this operation takes one argument, not {}", args.len())),
        _ => Error::new(format!("this operation takes {N} arguments, not {}", args.len())),
    })
}

struct Tool<'a> {
    store: &'a dyn Store,
    config: &'a Config,
    flags: &'a Flags,
    cancel: &'a Cancel,
    out: &'a mut BufWriter<Output>,
}

impl<'a> Tool<'a> {
    fn dispatch(&mut self) -> Result<()> {
        let (is, args) = (&self.flags.operation, &self.flags.args);
        if is.import
            || is.load_db
            || is.verify
            || is.gc
            || is.init
            || is.optimise
            || is.register_validity
        {
            exactly::<0>(args)?;
        }
        match () {
            () if is.realise => self.realise(),
            () if is.add => self.add(CaMethod::Nar, HashAlgo::Sha256, args),
            () if is.add_fixed => match args.split_first() {
                Some((algo, files)) => {
                    self.add(self.method(), algo.to_string_lossy().parse()?, files)
                }
                None => Err(Error::new("first argument must be hash algorithm")),
            },
            () if is.print_fixed_path => self.print_fixed_path(),
            () if is.query => self.query(),
            () if is.print_env => self.print_env(),
            () if is.read_log => self.paths()?.iter().try_for_each(|path| self.read_log(path)),
            () if is.export => export::export(self.store, &self.path_set()?, self.out),
            () if is.import => {
                self.print_paths(&export::import(self.store, &mut io::stdin().lock())?)
            }
            () if is.dump_db => self.dump_db(),
            () if is.load_db => self
                .local()?
                .register(export::read_registrations(self.store.dir(), &mut io::stdin().lock())?),
            () if is.register_validity => self.register_validity(),
            () if is.optimise => self.upkeep()?.optimise(self.cancel),
            () if is.check_validity => self.check_validity(),
            () if is.verify => self.verify(),
            () if is.verify_path => self.verify_paths(),
            () if is.repair_path => self.repair_paths(),
            () if is.delete => self.delete(),
            () if is.gc => self.collect(),
            () => self.store.valid_paths(&StorePathSet::new()).map(drop),
        }
    }

    fn local(&self) -> Result<&'a LocalStore> {
        self.store.as_local().ok_or_else(|| self.store.unsupported("register paths"))
    }

    fn upkeep(&self) -> Result<&'a dyn Upkeep> {
        self.store.upkeep().ok_or_else(|| self.store.unsupported("be maintained from here"))
    }

    /// The store paths that the arguments lead to.
    fn paths(&self) -> Result<Vec<StorePath>> {
        self.flags.args.iter().map(|arg| follow_to_store(self.store, arg.as_ref())).collect()
    }

    fn path_set(&self) -> Result<StorePathSet> {
        Ok(self.paths()?.into_iter().collect())
    }

    fn print(&mut self, line: impl Display) -> Result<()> {
        Ok(writeln!(self.out, "{line}")?)
    }

    fn print_bytes(&mut self, pieces: &[&[u8]]) -> Result<()> {
        pieces.iter().try_for_each(|piece| self.out.write_all(piece))?;
        Ok(self.out.write_all(b"\n")?)
    }

    fn print_paths<'p>(&mut self, paths: impl IntoIterator<Item = &'p StorePath>) -> Result<()> {
        paths.into_iter().try_for_each(|path| self.print(self.store.dir().print(path)))
    }

    fn method(&self) -> CaMethod {
        if self.flags.modifiers.recursive { CaMethod::Nar } else { CaMethod::Flat }
    }

    fn add(&mut self, method: CaMethod, algo: HashAlgo, files: &[OsString]) -> Result<()> {
        for file in files.iter().map(Path::new) {
            let name = file.as_os_str().as_bytes().rsplit_str("/").find(|part| !part.is_empty());
            let name = StorePath::check_name(name.unwrap_or_default())
                .map_err(|error| error.context(format!("adding '{}'", file.display())))?;
            let added =
                self.store.add_file(name, method, algo, &file.components().collect::<PathBuf>())?;
            self.print_paths([&added.path])?;
        }
        Ok(())
    }

    fn print_fixed_path(&mut self) -> Result<()> {
        let [algo, hash, name] =
            exactly(&self.flags.args)?.each_ref().map(|arg| arg.to_string_lossy());
        let address = ContentAddress {
            method: self.method(),
            hash: Hash::parse(&hash, Some(algo.parse()?))?,
        };
        self.print_paths([&self.store.dir().fixed_path(&name, &address)?])
    }

    fn print_env(&mut self) -> Result<()> {
        let [path] = exactly(&self.flags.args)?;
        let derivation =
            self.store.read_derivation(&follow_to_store(self.store, path.as_ref())?)?;
        let quote = |text: &[u8]| [b"'".as_slice(), &text.replace("'", r"'\''"), b"'"].concat();
        for (name, value) in derivation.variables() {
            // A name that the shell would read as code is quoted, so that it is refused instead.
            let plain =
                name.iter().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(byte));
            let name = if plain { name.to_vec() } else { quote(name) };
            self.print_bytes(&[b"export ", &name, b"; ", &name, b"=", &quote(value), b"\n"])?;
        }
        let args: Vec<_> = derivation.args.iter().map(|arg| quote(arg)).collect();
        self.print_bytes(&[b"export _args; _args=", b"'", &args.join(&b' '), b"'"])
    }

    /// `path` itself if it is a derivation, else the one that built it.
    fn deriver(&self, path: &StorePath) -> Result<StorePath> {
        if path.is_derivation() {
            return Ok(path.clone());
        }
        let unknown = || {
            Error::new(format!("deriver of path '{}' is not known", self.store.dir().print(path)))
        };
        self.store.require(path)?.deriver.ok_or_else(unknown)
    }

    fn read_log(&mut self, path: &StorePath) -> Result<()> {
        if self.store.write_log(&self.deriver(path)?, self.out)? {
            return Ok(());
        }
        Err(Error::new(format!(
            "build log of derivation '{}' is not available",
            self.store.dir().print(path)
        )))
    }

    fn dump_db(&mut self) -> Result<()> {
        let paths = if self.flags.args.is_empty() {
            self.store.all_paths()?.into_iter().collect()
        } else {
            self.paths()?
        };
        for path in paths {
            self.out.write_all(
                export::registration(self.store.dir(), &self.store.require(&path)?, true)
                    .as_bytes(),
            )?;
        }
        Ok(())
    }

    fn register_validity(&mut self) -> Result<()> {
        let (store, modifiers) = (self.local()?, &self.flags.modifiers);
        let mut infos =
            export::read_records(store.dir(), &mut io::stdin().lock(), modifiers.hash_given)?;
        if !modifiers.reregister {
            let valid = store.valid_paths(&infos.iter().map(|info| info.path.clone()).collect())?;
            infos.retain(|info| !valid.contains(&info.path));
        }
        store.adopt(infos)
    }

    fn check_validity(&mut self) -> Result<()> {
        for path in self.paths()? {
            if !self.flags.modifiers.print_invalid {
                self.store.require(&path)?;
            } else if !self.store.is_valid(&path)? {
                self.print_paths([&path])?;
            }
        }
        Ok(())
    }
}
