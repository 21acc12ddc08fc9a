//! `.narinfo` files: what a binary cache says about one path.

use std::fmt::Write;

use crate::format::{Hash, HashAlgo, PathInfo, StoreDir, StorePath};
use nix_exec_base::bail;
use nix_exec_base::{Context, Error, Result};

/// The longest `.narinfo` that is read.
pub(crate) const MAX_SIZE: u64 = 4 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct NarInfo {
    pub info: PathInfo,
    /// Where the NAR is, as a rule relative to the cache. In another kind of store, the name of its path.
    pub url: String,
    /// Left as text: an unknown method matters only to someone who downloads the NAR.
    pub compression: String,
    pub file_hash: Option<Hash>,
    pub file_size: Option<u64>,
}

fn once<T>(slot: &mut Option<T>, value: T) -> Result<()> {
    match slot.replace(value) {
        Some(_) => bail!("it is given twice"),
        None => Ok(()),
    }
}

fn required<T>(slot: Option<T>, key: &str) -> Result<T> {
    slot.ok_or_else(|| Error::new(format!("{key} is missing")))
}

fn number(text: &str) -> Result<u64> {
    text.parse().map_err(|_| Error::new(format!("{text:?} is not a number")))
}

impl NarInfo {
    pub fn parse(dir: &StoreDir, text: &[u8]) -> Result<Self> {
        let text = String::from_utf8_lossy(text);
        let Some(text) = text.strip_suffix('\n') else { bail!("it is cut off") };
        let (mut path, mut url, mut compression, mut references) = (None, None, None, None);
        let (mut file_hash, mut file_size, mut nar_hash, mut nar_size) = (None, None, None, None);
        let (mut deriver, mut ca, mut signatures) = (None, None, Vec::new());
        for (index, line) in text.lines().enumerate().filter(|(_, line)| !line.trim().is_empty()) {
            let Some((key, value)) = line.split_once(':') else {
                bail!("line {} has no ':'", index + 1);
            };
            let value = value.trim();
            let mut field = || match (key, value) {
                (_, "") | ("Deriver", "unknown-deriver") => Ok(()),
                ("StorePath", _) => once(&mut path, dir.parse(value)?),
                ("NarHash", _) => once(&mut nar_hash, Hash::parse(value, Some(HashAlgo::Sha256))?),
                ("NarSize", _) => once(&mut nar_size, number(value)?),
                ("References", _) => {
                    let paths = value.split_ascii_whitespace().map(StorePath::from_base_name);
                    once(&mut references, paths.collect::<Result<_>>()?)
                }
                // No signature covers the rest, so the last of two counts, as in Nix. A line that
                // cannot be read costs only what it says.
                _ => {
                    match key {
                        "URL" => url = Some(value.to_owned()),
                        "Compression" => compression = Some(value),
                        "FileHash" => file_hash = Hash::parse(value, None).ok(),
                        "FileSize" => file_size = value.parse().ok(),
                        "Deriver" => deriver = StorePath::from_base_name(value).ok(),
                        "CA" => ca = value.parse().ok(),
                        "Sig" => signatures.push(value.to_owned()),
                        _ => {}
                    }
                    Ok(())
                }
            };
            field().context(|| format!("{key} on line {}", index + 1))?;
        }
        let info = PathInfo {
            references: references.unwrap_or_default(),
            deriver,
            signatures: signatures.into_iter().collect(),
            ca,
            ..PathInfo::new(
                required(path, "StorePath")?,
                required(nar_hash, "NarHash")?,
                required(nar_size.filter(|&size| size > 0), "NarSize")?,
            )
        };
        let compression = compression.unwrap_or("bzip2").to_owned();
        Ok(Self { info, url: required(url, "URL")?, compression, file_hash, file_size })
    }

    pub fn print(&self, dir: &StoreDir) -> String {
        let Self { info, url, compression, file_hash, file_size } = self;
        let references: Vec<_> = info.references.iter().map(StorePath::as_str).collect();
        let mut text = String::new();
        let mut line =
            |key: &str, value: &dyn std::fmt::Display| _ = writeln!(text, "{key}: {value}");
        line("StorePath", &dir.print(&info.path));
        line("URL", url);
        line("Compression", compression);
        file_hash.iter().for_each(|hash| line("FileHash", hash));
        file_size.iter().for_each(|size| line("FileSize", size));
        line("NarHash", &info.nar_hash);
        line("NarSize", &info.nar_size);
        line("References", &references.join(" "));
        info.deriver.iter().for_each(|deriver| line("Deriver", deriver));
        // A signature is text from elsewhere, and must not be able to start a line of its own.
        let signatures = info.signatures.iter().filter(|text| !text.contains('\n'));
        signatures.for_each(|signature| line("Sig", signature));
        info.ca.iter().for_each(|address| line("CA", address));
        text
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::format::fuzz;

    fn narinfo() -> impl Strategy<Value = NarInfo> {
        let fields = (fuzz::path_info(), "nar/[a-z0-9.]{1,20}", "xz|none|br", any::<Option<u64>>());
        fields.prop_map(|(info, url, compression, file_size)| NarInfo {
            file_hash: file_size.map(|_| Hash::sha256(&url)),
            info: PathInfo { registration_time: 0, ultimate: false, ..info },
            url,
            compression,
            file_size,
        })
    }

    proptest! {
        #![proptest_config(fuzz::seeded())]

        #[test]
        fn what_is_printed_is_read_back(narinfo in narinfo()) {
            let dir = StoreDir::default();
            prop_assert_eq!(NarInfo::parse(&dir, narinfo.print(&dir).as_bytes()), Ok(narinfo));
        }

        #[test]
        fn damaged_text_is_refused_or_means_something(narinfo in narinfo(), damage in fuzz::damage()) {
            let dir = StoreDir::default();
            if let Ok(read) = NarInfo::parse(&dir, &damage.apply(narinfo.print(&dir).into())) {
                prop_assert_eq!(NarInfo::parse(&dir, read.print(&dir).as_bytes()), Ok(read));
            }
        }
    }

    #[test]
    fn mistakes_are_named() {
        let good = format!(
            "StorePath: /nix/store/{}-a\nURL: a\nNarHash: {}\nNarSize: 8\n",
            "0".repeat(32),
            Hash::sha256("")
        );
        let parse = |text: &str| NarInfo::parse(&StoreDir::default(), text.as_bytes());
        assert_eq!(parse(&format!("{good}Novel: 1\n")).unwrap().compression, "bzip2");
        let odd = format!("{good}\nFileSize: big\nDeriver: ?\nCA: novel:x\nFileHash: y\nURL: a\n");
        assert_eq!(parse(&odd), parse(&good));
        for (text, complaint) in [
            (good.trim_end().to_owned(), "it is cut off"),
            (good.replace("URL: a\n", ""), "URL is missing"),
            (good.replace("Size: 8", "Size: 0"), "NarSize is missing"),
            (format!("{good}NarSize: 8\n"), "NarSize on line 5: it is given twice"),
            (format!("{good}<html>\n"), "line 5 has no ':'"),
        ] {
            assert_eq!(parse(&text).unwrap_err().to_string(), complaint);
        }
    }
}
