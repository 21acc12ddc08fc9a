//! The getters that the table cannot make: their default depends on the machine, or their value is
//! one of a few words.

use std::env;
use std::ffi::OsStr;

use rustix::fs::{Access, access};

use super::{Settings, conf_dir};
use crate::threads::processors;
use crate::{Result, bail};

/// The default of `allowed-system-deps`: the system's programs and libraries.
pub const SYSTEM_FOLDERS: &[&str] = &[
    "/bin",
    "/etc/alternatives",
    "/etc/ld.so.cache",
    "/lib",
    "/lib32",
    "/lib64",
    "/libx32",
    "/sbin",
    "/usr",
];

/// Whether builds are isolated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sandbox {
    /// All are.
    On,
    /// All but those with `__noChroot`.
    Relaxed,
    /// None is.
    Off,
}

/// Whose conventions a builder's variables follow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BuilderEnv {
    /// Nix's.
    Nix,
    /// Those of the zb build system.
    Zb,
}

impl Settings {
    /// `system`: the kind of machine this is, such as `x86_64-linux`.
    pub fn system(&self) -> String {
        let processor = match env::consts::ARCH {
            "x86" => "i686",
            "arm" => "armv7l",
            "powerpc64" if cfg!(target_endian = "little") => "powerpc64le",
            other => other,
        };
        self.get("system").map_or_else(|| format!("{processor}-{}", env::consts::OS), str::to_owned)
    }

    /// `max-jobs`: how many builders may run on this machine at once.
    pub fn max_jobs(&self) -> Result<usize> {
        if self.get("max-jobs") == Some("auto") {
            Ok(processors())
        } else {
            self.value("max-jobs", 1)
        }
    }

    /// `cores`: how many processors one builder may use.
    pub fn cores(&self) -> Result<usize> {
        self.value("cores", 0).map(|cores| if cores == 0 { processors() } else { cores })
    }

    /// `cores` as a builder is told it, for whom an explicit 0 stays 0.
    pub fn build_cores(&self) -> Result<usize> {
        if self.is_set("cores") { self.value("cores", 0) } else { self.cores() }
    }

    /// `allowed-system-deps`: what `__buildSystemDeps` may name.
    pub fn allowed_system_deps(&self) -> Vec<&OsStr> {
        self.paths("allowed-system-deps", &Vec::from_iter(SYSTEM_FOLDERS.iter().map(OsStr::new)))
    }

    /// `builder-env`: whose conventions a builder's variables follow.
    pub fn builder_env(&self) -> Result<BuilderEnv> {
        match self.get("builder-env") {
            None | Some("nix") => Ok(BuilderEnv::Nix),
            Some("zb") => Ok(BuilderEnv::Zb),
            Some(other) => {
                bail!("setting 'builder-env' has invalid value '{other}'; it takes 'nix' or 'zb'")
            }
        }
    }

    /// `builders`: other machines to build on; unless set, those in the file `machines`.
    pub fn builders(&self) -> Result<String> {
        let default = || format!("@{}/machines", conf_dir().display());
        Ok(self.text("builders")?.map_or_else(default, str::to_owned))
    }

    /// The store that evaluation writes to: `eval-store`, or else `store`.
    #[doc(hidden)]
    pub fn evaluation_store(&self) -> Result<&str> {
        self.eval_store().and_then(|uri| if uri.is_empty() { self.store() } else { Ok(uri) })
    }

    /// `substituters`, without the default cache.
    pub fn chosen_substituters(&self) -> Vec<&str> {
        self.list("substituters", &[])
    }

    /// `extra-platforms`: other systems whose programs run on this machine.
    pub fn extra_platforms(&self) -> Vec<&str> {
        let narrow: &[&str] = if self.system() == "x86_64-linux" { &["i686-linux"] } else { &[] };
        self.list("extra-platforms", narrow)
    }

    /// `nix-path`: the lookup path. `inherited` stands for what it is unless set.
    pub fn nix_path<'a>(&'a self, inherited: &'a OsStr) -> Vec<&'a OsStr> {
        self.paths("nix-path", &[inherited])
    }

    /// `sandbox`: whether builds are isolated.
    pub fn sandbox(&self) -> Result<Sandbox> {
        Ok(match self.get("sandbox") {
            Some("relaxed") => Sandbox::Relaxed,
            _ if self.flag("sandbox", true)? => Sandbox::On,
            _ => Sandbox::Off,
        })
    }

    /// `system-features`: what derivations may require; unless set, what this machine has.
    pub fn system_features(&self) -> Vec<&str> {
        let mut found = vec!["benchmark", "big-parallel", "nixos-test"];
        found.extend(
            access("/dev/kvm", Access::READ_OK | Access::WRITE_OK).is_ok().then_some("kvm"),
        );
        found.extend(self.has_feature("ca-derivations").then_some("ca-derivations"));
        self.list("system-features", &found)
    }
}
