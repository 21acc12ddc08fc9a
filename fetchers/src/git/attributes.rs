//! What `.gitattributes` files do to an exported tree.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bstr::{BStr, BString, ByteSlice, ByteVec};
use gix::attrs::Search;
use gix::attrs::search::{MetadataCollection, Outcome};
use gix::filter::plumbing::Pipeline;
use gix::filter::plumbing::pipeline::convert::ToWorktreeOutcome;
use gix::glob::pattern::Case;

use super::Explain;
use super::local::{default_attribute_file, explain_missing};
use crate::Result;
use crate::tree::{Extent, Folder, Node, Spool};

/// Whose reading of the attributes to follow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Export {
    /// The blobs as they are.
    Raw,
    /// Nix's `exportIgnore`. A pattern that ends in `/` matches only if there is a working tree.
    Ignore { has_worktree: bool },
    /// `git archive`: also line ends, `ident` and `export-subst`. No filter program is run.
    Archive,
}

/// Where the attributes are written.
#[derive(Clone, Copy)]
pub(super) enum Source<'a> {
    /// In the tree's own files.
    Commit(&'a gix::Commit<'a>),
    Worktree(&'a WorktreeRules),
}

/// The attributes of a working tree, from the weakest to the strongest.
#[derive(Debug)]
pub(super) struct WorktreeRules {
    user: BString,
    /// Each `.gitattributes` as the index has it, by its folder's prefix.
    staged: BTreeMap<BString, BString>,
    /// `.git/info/attributes`.
    info: BString,
}

impl WorktreeRules {
    pub fn read(repository: &gix::Repository, index: &gix::index::State) -> Result<Self> {
        let user = repository.config_snapshot().trusted_path("core.attributesFile").explain()?;
        let user = user.or_else(default_attribute_file);
        // As for git, a file that cannot be read has no rules.
        let [user, info] = [user, Some(repository.common_dir().join("info/attributes"))]
            .map(|path| path.and_then(|path| std::fs::read(path).ok()).unwrap_or_default().into());
        let mut staged = BTreeMap::new();
        for entry in index.entries().iter().filter(|entry| !entry.mode.is_submodule()) {
            if let Some(prefix) = entry.path(index).strip_suffix(b".gitattributes")
                && matches!(prefix, [] | [.., b'/'])
            {
                let blob = repository.find_blob(entry.id).explain();
                let text =
                    blob.map_err(|error| explain_missing(repository, entry.id, error))?.take_data();
                staged.entry(prefix.into()).or_insert(text.into());
            }
        }
        Ok(Self { user, staged, info })
    }
}

pub(super) fn apply(
    export: Export,
    source: Source<'_>,
    root: &mut Folder,
    spool: &mut Spool,
) -> Result<()> {
    if export == Export::Raw {
        return Ok(());
    }
    let mut names = MetadataCollection::default();
    let mut search = Search::new_globals(None::<&Path>, &mut Vec::new(), &mut names)?;
    let mut overrides = Search::default();
    if let Source::Worktree(rules) = source {
        search.add_patterns_buffer(&rules.user, "user".into(), None, &mut names, true)?;
        overrides.add_patterns_buffer(&rules.info, "info".into(), None, &mut names, true)?;
    }
    let filters = Pipeline::new(Default::default(), gix::hash::Kind::Sha1, Default::default());
    Exporter { export, source, spool, search, overrides, names, filters }.folder(root, b"".into())
}

struct Exporter<'a> {
    export: Export,
    source: Source<'a>,
    spool: &'a mut Spool,
    search: Search,
    /// The rules that win over those of any folder.
    overrides: Search,
    names: MetadataCollection,
    filters: Pipeline,
}

impl Exporter<'_> {
    /// `prefix` is empty or ends in `/`.
    fn folder(&mut self, folder: &mut Folder, prefix: &BStr) -> Result<()> {
        let lists = self.search.num_pattern_lists();
        let text = match (self.source, folder.get(b".gitattributes".as_bstr())) {
            (Source::Worktree(rules), _) => rules.staged.get(prefix).map(|text| text.to_vec()),
            (_, Some(Node::File { contents, .. })) => Some(self.spool.read(*contents)?),
            _ => None,
        };
        if let Some(text) = text {
            self.search.add_patterns_buffer(
                &text,
                Path::new(OsStr::from_bytes(prefix)).join(".gitattributes"),
                Some(Path::new("")),
                &mut self.names,
                prefix.is_empty(),
            )?;
        }
        let mut found = Outcome::default();
        let asked = ["export-ignore", "export-subst", "eol", "ident", "working-tree-encoding"];
        found.initialize_with_selection(&self.names, asked);
        let mut ignored = Vec::new();
        for (name, node) in folder.iter_mut() {
            let mut path = BString::from([prefix, name.as_bstr()].map(|part| &**part).concat());
            let is_folder = matches!(node, Node::Folder(_))
                && self.export != Export::Ignore { has_worktree: false };
            found.reset();
            for search in [&self.overrides, &self.search] {
                search.pattern_matching_relative_path(
                    path.as_ref(),
                    Case::Sensitive,
                    Some(is_folder),
                    &mut found,
                );
            }
            let states: Vec<_> =
                found.iter_selected().map(|found| found.assignment.state).collect();
            let (substitute, filtered) =
                (states[1].is_set(), states[2..].iter().any(|state| !state.is_unspecified()));
            match node {
                _ if states[0].is_set() => ignored.push(name.clone()),
                Node::Folder(entries) => {
                    path.push_byte(b'/');
                    self.folder(entries, path.as_ref())?;
                }
                Node::File { contents, .. }
                    if self.export == Export::Archive && (substitute || filtered) =>
                {
                    *contents = self.convert(*contents, path.as_ref(), substitute)?;
                }
                _ => {}
            }
        }
        ignored.iter().for_each(|name| drop(folder.remove(name)));
        if self.search.num_pattern_lists() > lists {
            self.search.pop_pattern_list();
        }
        Ok(())
    }

    fn convert(&mut self, contents: Extent, path: &BStr, substitute: bool) -> Result<Extent> {
        let blob = self.spool.read(contents)?;
        let mut attributes = |path: &BStr, found: &mut Outcome| {
            found.initialize(&self.names);
            self.search.pattern_matching_relative_path(path, Case::Sensitive, Some(false), found);
        };
        let converted =
            self.filters.convert_to_worktree(&blob, path, &mut attributes, Default::default());
        let text = match converted.explain()? {
            ToWorktreeOutcome::Buffer(text) => text,
            _ => &blob,
        };
        match self.source {
            Source::Commit(commit) if substitute => {
                self.spool.append(&expand_formats(text, commit)[..])
            }
            _ => self.spool.append(text),
        }
    }
}

/// Expands each `$Format:…$`. Like git, it leaves a placeholder that it does not know.
fn expand_formats(mut text: &[u8], commit: &gix::Commit<'_>) -> Vec<u8> {
    let mut out = Vec::new();
    while let Some((before, rest)) = text.split_once_str("$Format:")
        && let Some((mut format, after)) = rest.split_once_str("$")
    {
        out.extend(before);
        while let Some((literal, rest)) = format.split_once_str("%") {
            out.extend(literal);
            let known =
                [1, 2].into_iter().find_map(|n| Some((placeholder(rest.get(..n)?, commit)?, n)));
            let (value, length) = known.unwrap_or(("%".into(), 0));
            out.extend(&*value);
            format = &rest[length..];
        }
        out.extend(format);
        text = after;
    }
    out.extend(text);
    out
}

/// The placeholders that depend on the commit alone, and so give the same tree everywhere.
fn placeholder(name: &[u8], commit: &gix::Commit<'_>) -> Option<BString> {
    use gix::date::time::format;
    let text = match name {
        b"%" => "%".to_owned(),
        b"n" => "\n".to_owned(),
        b"H" => commit.id.to_string(),
        b"h" => commit.id.to_hex_with_len(7).to_string(),
        b"T" => commit.tree_id().ok()?.to_string(),
        b"P" => commit.parent_ids().map(|id| id.to_string()).collect::<Vec<_>>().join(" "),
        b"s" => return Some(commit.message().ok()?.summary().into_owned()),
        [role @ (b'a' | b'c'), field] => {
            let person = if *role == b'a' { commit.author() } else { commit.committer() }.ok()?;
            let format: gix::date::time::Format = match field {
                b'n' => return Some(person.name.into()),
                b'e' => return Some(person.email.into()),
                b't' => format::UNIX,
                b'd' => format::DEFAULT.into(),
                b'D' => format::GIT_RFC2822.into(),
                b'i' => format::ISO8601.into(),
                b'I' => format::ISO8601_STRICT.into(),
                b's' => format::SHORT.into(),
                _ => return None,
            };
            person.time().ok()?.format(format).ok()?.replace("+00:00", "Z")
        }
        _ => return None,
    };
    Some(text.into())
}
