//! Random graphs of inputs, with overrides and `follows`, get the reference's lock files and
//! values: when first locked, after an edit, and after an update. `CASES` sets how many there are,
//! and `SEED` where to start.

use fastrand::Rng;

use super::Pair;
use crate::differential::number;

const NAMES: [&str; 4] = ["a", "b", "c", "root"];

struct Graph<'a> {
    pair: &'a Pair,
    rng: Rng,
    folder: String,
    /// Each flake so far: its URL, and the paths of some of its inputs.
    flakes: Vec<(String, Vec<String>)>,
}

impl Graph<'_> {
    fn one_in(&mut self, count: usize) -> bool {
        self.rng.usize(..count) == 0
    }

    /// Mostly one of `paths`, but at times one that may lead nowhere or in a circle.
    fn follows(&mut self, paths: &[String]) -> String {
        let path = match self.rng.choice(paths).filter(|_| !self.one_in(25)) {
            Some(path) => path,
            None if self.one_in(4) => self.rng.choice(NAMES).unwrap(),
            None => "",
        };
        format!(r#"follows = "{path}";"#)
    }

    /// Writes a flake whose inputs are earlier flakes, and gives the paths of some of them.
    fn write(&mut self, name: &str) -> Vec<String> {
        let (mut inputs, mut paths, mut names) = (String::new(), Vec::new(), NAMES);
        self.rng.shuffle(&mut names);
        for input in &names[..self.rng.usize(1..=NAMES.len())] {
            let Some((url, inner)) = self.rng.choice(&self.flakes).cloned() else { break };
            let own = match self.rng.usize(..12) {
                0..3 if !paths.is_empty() => self.follows(&paths),
                3 => format!(r#"url = "{url}"; flake = false;"#),
                4 => {
                    let below = format!("{}/{name}/{input}", self.folder);
                    self.pair.home.flake(&below, &format!(r#"a.url = "{url}";"#), "");
                    format!(r#"url = "./{input}";"#)
                }
                _ => {
                    let mut own = format!(r#"url = "{url}";"#);
                    let mut kept = inner.clone();
                    for inner in inner.iter().filter(|path| !path.contains('/')) {
                        let target = match self.rng.usize(..6) {
                            0 | 1 => self.follows(&paths),
                            2 => {
                                format!(r#"url = "{}";"#, self.rng.choice(&self.flakes).unwrap().0)
                            }
                            _ => continue,
                        };
                        own += &format!(" inputs.{inner}.{target}");
                        kept.retain(|path| !path.starts_with(&format!("{inner}/")));
                    }
                    paths.extend(kept.iter().map(|path| format!("{input}/{path}")));
                    own
                }
            };
            paths.push(input.to_string());
            inputs += &format!("{input} = {{ {own} }};\n");
        }
        let outputs = format!(r#"name = "{name}"; version = {};"#, self.rng.u16(..));
        self.pair.home.flake(&format!("{}/{name}", self.folder), &inputs, &outputs);
        paths
    }

    /// Adds a flake, which may have a lock file of its own and may be a repository.
    fn add(&mut self) {
        let name = format!("f{}", self.flakes.len());
        let (paths, folder) = (self.write(&name), format!("{}/{name}", self.folder));
        let mut url = format!("path:$HOME/{folder}");
        if !paths.is_empty() && self.one_in(3) {
            _ = self.pair.lock(&url, &folder, None);
        }
        if self.one_in(3) {
            super::Repo::init(self.pair.home.path().join(&folder)).commit();
            url = format!("git+file://$HOME/{folder}");
        }
        self.flakes.push((url, paths));
    }
}

/// Whether the first lock could be made.
fn check(pair: &Pair, seed: usize) -> bool {
    let (rng, folder) = (Rng::with_seed(seed as u64), format!("seed-{seed}"));
    let (top, url) = (format!("{folder}/top"), format!("path:$HOME/{folder}/top"));
    let mut graph = Graph { pair, rng, folder, flakes: Vec::new() };
    (0..graph.rng.usize(2..6)).for_each(|_| graph.add());

    let paths = graph.write("top");
    _ = pair.value(&url);
    let is_locked = pair.lock(&url, &top, None).is_ok();

    // The flake at the bottom moves on. Then an input is updated, or the top is written anew.
    let bottom = format!("{}/f0", graph.folder);
    pair.home.flake(&bottom, "", "version = -1;");
    if pair.home.path().join(&bottom).join(".git").exists() {
        super::Repo { path: pair.home.path().join(bottom) }.commit();
    }
    let update = graph.rng.choice(&paths).filter(|_| graph.one_in(2));
    if update.is_none() {
        graph.write("top");
    }
    if pair.lock(&url, &top, update.map(|path| [&**path]).as_ref().map(|it| &it[..])).is_ok() {
        _ = pair.value(&url);
    }
    is_locked
}

#[test]
fn random_graphs_of_inputs() {
    let (pair, first, cases) = (Pair::new(), number("SEED", 0), number("CASES", 10));
    let locked = (first..first + cases).filter(|seed| check(&pair, *seed)).count();
    eprintln!("{locked} of {cases} could be locked");
    assert!(cases < 10 || locked * 2 > cases, "too few graphs are valid to tell much");
}
