//! Every setting of Nix 2.26, its later `eval-profiler`, and our own few, in the order of their names.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::time::Duration;

use super::row::Daemon::{AlwaysTold, Told, Untold};
use super::row::Stage::{Build, BuildAsRoot, Download, Evaluate, Store, Substitute};
use super::row::Support::{Honoured, Irrelevant, Refuses, Warns};
use super::row::{Row, Type, listed, table};
use super::{Result, Settings, parse_flag, parse_seconds, parse_size};

// A setting that we honour has a getter: after `=>`, or else in `computed.rs`. One with `listed`
// is in every program's `--help`.
table! {
    "abort-on-warn" => abort_on_warn: Flag = "false", Untold, Honoured,
        "Make `builtins.warn` fail";
    "accept-flake-config" => accept_flake_config: Flag = "false", Untold, Honoured,
        "Let `--flake` apply the flake's `nixConfig`";
    "access-tokens" => access_tokens: List = "", Untold, Honoured,
        "`HOST[/OWNER[/REPO]]=TOKEN` for GitHub, GitLab and SourceHut";
    "allow-dirty" => allow_dirty: Flag = "true", Untold, Honoured,
        "Let `fetchGit` take a working tree with changes";
    "allow-dirty-locks" => allow_dirty_locks: Flag = "false", Untold, Honoured,
        "Let a lock file pin a working tree with changes";
    "allow-import-from-derivation" => allow_import_from_derivation: Flag = "true", Untold, Honoured,
        "Let evaluation wait for a build";
    "allow-new-privileges": Flag = "false", Told, Warns(Build, "false"),
        "Let builders gain rights through setuid programs";
    "allow-symlinked-store": Flag = "false", Untold, Irrelevant,
        "Let the store's folder be behind a symbolic link";
    "allow-unsafe-native-code-during-evaluation" => allow_unsafe_native_code_during_evaluation: Flag = "false", Untold, Honoured,
        "Let pure code reach effects";
    "allowed-impure-host-deps": Paths = "", Told, Warns(Build, ""),
        "What `__impureHostDeps` may name";
    "allowed-system-deps": Paths = "", Untold, Honoured,
        "What `__buildSystemDeps` may name";
    "allowed-uris" => allowed_uris: List = "", Untold, Honoured,
        "What may be fetched under `restrict-eval`";
    "allowed-users": List = "*", Untold, Irrelevant,
        "Who may connect to a daemon";
    "always-allow-substitutes" => always_allow_substitutes: Flag = "false", Told, Honoured,
        "Substitute even what says `allowSubstitutes = false`";
    "auto-allocate-uids": Flag = "false", Told, Warns(BuildAsRoot, "false"),
        "Give each build a user of its own";
    "auto-optimise-store" => auto_optimise_store: Flag = "false", Told, Honoured,
        "Make hard links of equal files in the store";
    "bash-prompt": Text = "", Untold, Irrelevant,
        "The prompt of `nix develop`";
    "bash-prompt-prefix": Text = "", Untold, Irrelevant,
        "What comes before that prompt";
    "bash-prompt-suffix": Text = "", Untold, Irrelevant,
        "What comes after that prompt";
    "build-dir" => build_dir: Path = "", Told, Honoured,
        "Where builds get their temporary folders";
    "build-hook": List = "nix __build-remote", Told, Warns(Build, "nix __build-remote"),
        "The program that hands builds to other machines";
    "build-poll-interval": Seconds = "5", Untold, Irrelevant,
        "How often to try a lock again";
    "build-users-group": Text = "", Told, Warns(BuildAsRoot, ""),
        "The group of the users that builders run as";
    "builder-env": Text = "", Untold, Honoured,
        "Whose conventions a builder's variables follow";
    "builders": Text = "", Told, Honoured,
        "Other machines to build on", listed(None, "MACHINES");
    "builders-use-substitutes" => builders_use_substitutes: Flag = "false", Told, Honoured,
        "Let those machines fetch inputs from their own caches";
    "commit-lock-file-summary" | "commit-lockfile-summary": Text = "", Untold, Irrelevant,
        "The subject of a commit that updates a lock file";
    "compress-build-log" | "build-compress-log" => compress_build_log: Flag = "true", Told, Honoured,
        "Compress the logs of finished builds";
    "connect-timeout" => connect_timeout: Seconds = "0", Told, Honoured,
        "How long to wait for a connection; 0 means 30 seconds, or 4 for the first to a cache";
    "cores" | "build-cores": Number = "0", AlwaysTold, Honoured,
        "How many processors one builder may use; 0 means all", listed(None, "N");
    "debugger-on-trace": Flag = "false", Untold, Irrelevant,
        "Enter Nix's debugger at `builtins.trace`";
    "debugger-on-warn": Flag = "false", Untold, Irrelevant,
        "Enter Nix's debugger at `builtins.warn`";
    "diff-hook": Path = "", Told, Irrelevant,
        "The program for `run-diff-hook`";
    "download-attempts" => download_attempts: Number = "5", Told, Honoured,
        "How often to try a download";
    "download-buffer-size": Number = "64M", Untold, Irrelevant,
        "How much of a download Nix holds in memory";
    "download-speed": Number = "0", Told, Warns(Download, "0"),
        "The most kilobytes a second to download";
    "eval-cache" => eval_cache: Flag = "true", Untold, Honoured,
        "Remember the results of evaluations";
    "eval-profile-file" => eval_profile_file: Path = "nix.profile", Untold, Honoured,
        "Where `eval-profiler` writes";
    "eval-profiler" => eval_profiler: Text = "disabled", Untold, Honoured,
        "Profile evaluation: `flamegraph` for time, or `allocations`";
    "eval-profiler-frequency" => eval_profiler_frequency: Number = "99", Untold, Honoured,
        "How many samples of time it takes in a second; 0 means one at each call";
    "eval-store" => eval_store: Text = "", Untold, Honoured,
        "The store that takes derivations and sources, if it is not `store`";
    "eval-system" => eval_system: Text = "", Untold, Honoured,
        "`builtins.currentSystem`, if it is not `system`";
    "experimental-features" => experimental_features: List = "", Untold, Honoured,
        "Turn on experimental features", listed(None, "NAMES");
    "extra-platforms": List = "", Told, Honoured,
        "Other systems whose programs run on this machine";
    "fallback" | "build-fallback" => fallback: Flag = "false", AlwaysTold, Warns(Substitute, "true"),
        "Build what could not be substituted";
    "filter-syscalls" => filter_syscalls: Flag = "true", Told, Honoured,
        "Keep builders from making setuid files and extended attributes";
    "flake-registry" => flake_registry: Text = "https://channels.nixos.org/flake-registry.json", Untold, Honoured,
        "The global flake registry: a file or a URL, or empty for none";
    "fsync-metadata" => fsync_metadata: Flag = "true", Told, Honoured,
        "Flush the database to disk at each change";
    "fsync-store-paths" => fsync_store_paths: Flag = "false", Told, Honoured,
        "Flush a path to disk before it becomes valid";
    "gc-reserved-space" => gc_reserved_space: Number = "8M", Told, Honoured,
        "Bytes set aside so that a full disk can be collected";
    "hashed-mirrors" => hashed_mirrors: List = "", Told, Honoured,
        "Servers that `builtin:fetchurl` asks by hash first";
    "http-connections" | "binary-caches-parallel-connections" => http_connections: Number = "25", Told, Honoured,
        "How many requests a cache gets at once";
    "http2": Flag = "true", Told, Irrelevant,
        "Let Nix use HTTP/2";
    "id-count": Number = "8M", Untold, Irrelevant,
        "How many users `auto-allocate-uids` has";
    "ignore-try": Flag = "false", Untold, Irrelevant,
        "Keep Nix's debugger out of `tryEval`";
    "ignored-acls": List = "security.csm security.selinux system.nfs4_acl", Told, Warns(Build, "security.csm security.selinux system.nfs4_acl"),
        "Extended attributes to leave on outputs";
    "impersonate-linux-26" | "build-impersonate-linux-26": Flag = "false", Told, Warns(Build, "false"),
        "Tell builders that the kernel is Linux 2.6";
    "impure-env": List = "", Told, Warns(Build, ""),
        "Values for the `impureEnvVars` of fixed-output derivations";
    "keep-build-log" | "build-keep-log" => keep_build_log: Flag = "true", Told, Honoured,
        "Save what builders print";
    "keep-derivations" | "gc-keep-derivations" => keep_derivations: Flag = "true", Told, Honoured,
        "Let a live path keep its derivation";
    "keep-env-derivations" | "env-keep-derivations": Flag = "false", Untold, Irrelevant,
        "Let `nix-env` keep derivations in profiles";
    "keep-failed" => keep_failed: Flag = "false", AlwaysTold, Honoured,
        "Keep the folder of a build that fails", listed(Some('K'), "");
    "keep-going" => keep_going: Flag = "false", AlwaysTold, Honoured,
        "Go on with other builds when one fails", listed(Some('k'), "");
    "keep-outputs" | "gc-keep-outputs" => keep_outputs: Flag = "false", Told, Honoured,
        "Let a live derivation keep its outputs";
    "log-lines" => log_lines: Number = "25", Told, Honoured,
        "How many lines of a failed build's log to show";
    "max-build-log-size" | "build-max-log-size" => max_build_log_size: Number = "0", Told, Honoured,
        "Fail a build that prints more bytes";
    "max-call-depth" => max_call_depth: Number = "10000", Untold, Honoured,
        "How many calls may be under way";
    "max-free" => max_free: Number = "9223372036854775807", Told, Honoured,
        "The free space at which a collection for `min-free` stops";
    "max-jobs" | "build-max-jobs": Jobs = "1", AlwaysTold, Honoured,
        "How many builders may run at once, or `auto`", listed(Some('j'), "N");
    "max-silent-time" | "build-max-silent-time" => max_silent_time: Seconds = "0", AlwaysTold, Honoured,
        "Fail a build that prints nothing for so long";
    "max-substitution-jobs" | "substitution-max-jobs" => max_substitution_jobs: Number = "16", Told, Honoured,
        "How many paths to substitute at once";
    "min-free" => min_free: Number = "0", Told, Honoured,
        "Collect garbage when fewer bytes are free";
    "min-free-check-interval" => min_free_check_interval: Seconds = "5", Told, Honoured,
        "How often to look for `min-free`";
    "nar-buffer-size": Number = "32M", Untold, Irrelevant,
        "How much of a NAR Nix holds in memory";
    "narinfo-cache-negative-ttl" => narinfo_cache_negative_ttl: Number = "3600", Told, Honoured,
        "For how many seconds to believe that a cache lacks a path";
    "narinfo-cache-positive-ttl": Number = "2592000", Told, Irrelevant,
        "For how many seconds Nix believes that a cache has a path";
    "netrc-file" => netrc_file: Path = "", Told, Honoured,
        "Logins by host";
    "nix-path": Paths = "", Untold, Honoured,
        "The lookup path";
    "nix-shell-always-looks-for-shell-nix" => nix_shell_always_looks_for_shell_nix: Flag = "true", Untold, Honoured,
        "Let `nix-shell FOLDER` prefer `shell.nix`";
    "nix-shell-shebang-arguments-relative-to-script" => nix_shell_shebang_arguments_relative_to_script: Flag = "true", Untold, Honoured,
        "Resolve paths on `#! nix-shell` lines from the script";
    "plugin-files": Paths = "", Untold, Warns(Evaluate, ""),
        "Plugins for Nix to load";
    "post-build-hook" => post_build_hook: Path = "", Told, Honoured,
        "A program to run after each build";
    "pre-build-hook": Path = "", Told, Warns(Build, ""),
        "A program that adds to a build's sandbox";
    "preallocate-contents": Flag = "false", Untold, Irrelevant,
        "Reserve a file's space before writing it";
    "print-missing" => print_missing: Flag = "true", Untold, Honoured,
        "List what will be built or fetched";
    "pure-eval" => pure_eval: Flag = "false", Untold, Honoured,
        "Let evaluation see only what is pinned";
    "repair" => repair: Flag = "false", Untold, Honoured,
        "Hash the paths that are used, and add, fetch or build the damaged ones again";
    "require-drop-supplementary-groups" => require_drop_supplementary_groups: Flag = "false", Told, Honoured,
        "Fail if a sandboxed builder would keep our other groups";
    "require-sigs" => require_sigs: Flag = "true", Told, Honoured,
        "Take from elsewhere only what is signed or content-addressed";
    "restrict-eval" => restrict_eval: Flag = "false", Untold, Honoured,
        "Let evaluation see only the lookup path and `allowed-uris`";
    "run-diff-hook": Flag = "false", Told, Warns(Build, "false"),
        "Run `diff-hook` when a rebuild differs";
    "sandbox" | "build-use-chroot" | "build-use-sandbox": Sandbox = "true", Told, Honoured,
        "Whether builds are isolated: `true`, `false` or `relaxed`";
    "sandbox-build-dir" => sandbox_build_dir: Text = "/build", Told, Honoured,
        "The build folder's name inside the sandbox";
    "sandbox-dev-shm-size" => sandbox_dev_shm_size: Text = "50%", Told, Honoured,
        "The size of the sandbox's `/dev/shm`";
    "sandbox-fallback" => sandbox_fallback: Flag = "true", Told, Honoured,
        "Build without a sandbox where there can be none";
    "sandbox-paths" | "build-chroot-dirs" | "build-sandbox-paths" => sandbox_paths: Paths = "", Told, Honoured,
        "What else the sandbox shows";
    "secret-key-files" => secret_key_files: Paths = "", Told, Honoured,
        "Keys that sign what is built";
    "show-trace" => show_trace: Flag = "false", Untold, Honoured,
        "Show the chain of calls that led to an error", listed(None, "");
    "ssl-cert-file" => ssl_cert_file: Path = "", Told, Honoured,
        "The certificates to trust";
    "stalled-download-timeout" => stalled_download_timeout: Seconds = "300", Told, Honoured,
        "How long to wait for a download's next byte";
    "start-id": Number = "872415232", Untold, Irrelevant,
        "The first user of `auto-allocate-uids`";
    "store" => store: Text = "auto", Untold, Honoured,
        "The store: auto, embedded, daemon, dummy://, a folder, …", listed(None, "URI");
    "substitute" | "build-use-substitutes" => substitute: Flag = "true", AlwaysTold, Honoured,
        "Fetch from caches instead of building";
    "substituters" | "binary-caches" => substituters: List = "https://cache.nixos.org/", Told, Honoured,
        "The caches to ask";
    "sync-before-registering" => sync_before_registering: Flag = "false", Told, Honoured,
        "As `fsync-store-paths`";
    "system": Text = "", Told, Honoured,
        "The kind of machine this is";
    "system-features": List = "", Told, Honoured,
        "What derivations may require of this machine";
    "tarball-ttl" => tarball_ttl: Number = "3600", Untold, Honoured,
        "For how many seconds the answer for a URL or a branch holds";
    "timeout" | "build-timeout" => timeout: Seconds = "0", Told, Honoured,
        "Fail a build that takes longer", listed(None, "SECONDS");
    "trace-function-calls": Flag = "false", Untold, Warns(Evaluate, "false"),
        "Log each call";
    "trace-verbose" => trace_verbose: Flag = "false", Untold, Honoured,
        "Let `builtins.traceVerbose` print";
    "trust-tarballs-from-git-forges" => trust_tarballs_from_git_forges: Flag = "true", Untold, Honoured,
        "Let a commit alone pin a forge's archive under `pure-eval`";
    "trusted-public-keys" | "binary-cache-public-keys" => trusted_public_keys: List = "cache.nixos.org-1:6NCHdD59X431o0gWypbMrAURkbJ16ZPMQFGspcDShjY=", Told, Honoured,
        "The keys whose signatures count";
    "trusted-substituters" | "trusted-binary-caches": List = "", Untold, Irrelevant,
        "The caches that a daemon lets anybody choose";
    "trusted-users": List = "root", Untold, Irrelevant,
        "Whom a daemon trusts";
    "upgrade-nix-store-path-url": Text = "", Untold, Irrelevant,
        "Where `nix upgrade-nix` looks";
    "use-case-hack": Flag = "false", Told, Refuses(Store, "rename files that differ only in case"),
        "Rename files that differ only in case";
    "use-cgroups": Flag = "false", Told, Warns(Build, "false"),
        "Run each build in a cgroup";
    "use-registries" => use_registries: Flag = "true", Untold, Honoured,
        "Look flakes up in the registries";
    "use-sqlite-wal" => use_sqlite_wal: Flag = "true", Untold, Honoured,
        "Give the database a write-ahead log";
    "use-xdg-base-directories" => use_xdg_base_directories: Flag = "false", Untold, Honoured,
        "Look for channels under `XDG_STATE_HOME`";
    "user-agent-suffix": Text = "", Told, Warns(Download, ""),
        "What to add to the `User-Agent` header";
    "warn-dirty" => warn_dirty: Flag = "true", Untold, Honoured,
        "Warn when `fetchGit` takes a working tree with changes";
    "warn-large-path-threshold": Number = "0", Untold, Warns(Store, "0"),
        "Warn when more bytes are copied to the store";
}
