//! `nix-store --query --graph` and `--graphml`, to the byte as Nix writes them.

use nix_exec_base::Result;
use nix_exec_store::{PathInfo, StorePathSet};

use super::Tool;

const GRAPHML_HEAD: &str = "<?xml version='1.0' encoding='utf-8'?>
<graphml xmlns='http://graphml.graphdrawing.org/xmlns'
    xmlns:xsi='http://www.w3.org/2001/XMLSchema-instance'
    xsi:schemaLocation='http://graphml.graphdrawing.org/xmlns/1.0/graphml.xsd'>
<key id='narSize' for='node' attr.name='narSize' attr.type='long'/>\
<key id='name' for='node' attr.name='name' attr.type='string'/>\
<key id='type' for='node' attr.name='type' attr.type='string'/>\
<graph id='G' edgedefault='directed'>";

impl Tool<'_> {
    pub(super) fn print_graph(&mut self, roots: StorePathSet) -> Result<()> {
        let mut colours =
            ["black", "red", "green", "blue", "magenta", "burlywood"].into_iter().cycle();
        self.print("digraph G {")?;
        for info in self.nodes(roots)? {
            let (path, label) = (&info.path, info.path.name());
            self.print(format_args!(r##""{path}" [label = "{label}", shape = box, style = filled, fillcolor = "#ff0000"];"##))?;
            for (reference, colour) in info.dependencies().zip(&mut colours) {
                self.print(format_args!(r#""{reference}" -> "{path}" [color = "{colour}"];"#))?;
            }
        }
        self.print("}")
    }

    /// No character of a store path needs an escape in XML.
    pub(super) fn print_graphml(&mut self, roots: StorePathSet) -> Result<()> {
        self.print(GRAPHML_HEAD)?;
        for info in self.nodes(roots)? {
            let path = &info.path;
            // Nix keeps the name up to its first dash, and nothing if it has none.
            let name = &path.name()[..path.name().find('-').map_or(0, |dash| dash + 1)];
            let kind = if path.is_derivation() { "derivation" } else { "output-path" };
            self.print(format_args!(r#"  <node id="{path}">"#))?;
            for (key, value) in
                [("narSize", &*info.nar_size.to_string()), ("name", name), ("type", kind)]
            {
                self.print(format_args!(r#"    <data key="{key}">{value}</data>"#))?;
            }
            self.print("  </node>")?;
            for reference in info.dependencies() {
                self.print(format_args!(r#"  <edge source="{path}" target="{reference}"/>"#))?;
            }
        }
        self.print("</graph>\n</graphml>")
    }

    /// The closure of `work`, always going on with the least path that has been met.
    fn nodes(&self, mut work: StorePathSet) -> Result<Vec<PathInfo>> {
        let (mut seen, mut nodes) = (work.clone(), Vec::new());
        while let Some(path) = work.pop_first() {
            let info = self.store.require(&path)?;
            work.extend(info.dependencies().filter(|&it| seen.insert(it.clone())).cloned());
            nodes.push(info);
        }
        Ok(nodes)
    }
}
