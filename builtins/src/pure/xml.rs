//! XML.

use nix_exec_evaluator::{
    Attrs, Builtin, Error, Evaluator, Lambda, Pos, Result, Str, StringBuilder, Symbol, Value, View,
    write_float,
};
use rustc_hash::FxHashSet;

pub(crate) static BUILTINS: &[Builtin] = &[Builtin::unary("toXML", |ev, value| {
    to_xml(ev, value, XmlStyle { strict: true, locations: false }).map(Value::from)
})];

/// Indentation makes the output grow with the square of the depth.
const MAX_DEPTH: usize = 10_000;

/// How [`to_xml`] writes.
#[derive(Clone, Copy, Debug)]
pub struct XmlStyle {
    /// Force everything, instead of writing `<unevaluated />`.
    pub strict: bool,
    /// Say where attributes and functions are defined.
    pub locations: bool,
}

/// A value as XML, with the contexts of its strings.
pub fn to_xml(ev: &Evaluator, value: Value, style: XmlStyle) -> Result<Str> {
    let mut writer = Writer {
        ev,
        style,
        out: StringBuilder::default(),
        depth: 0,
        derivations: FxHashSet::default(),
    };
    writer.out.bytes.extend(b"<?xml version='1.0' encoding='utf-8'?>\n");
    writer.element("expr", Vec::new(), |this| this.value(value))?;
    Ok(writer.out.finish(ev))
}

type Attributes = Vec<(&'static str, Vec<u8>)>;

struct Writer<'e> {
    ev: &'e Evaluator,
    style: XmlStyle,
    out: StringBuilder,
    depth: usize,
    /// Those that have been written out, by their `.drv` paths.
    derivations: FxHashSet<Vec<u8>>,
}

impl Writer<'_> {
    fn look(&self, value: Value) -> Result<Value> {
        if self.style.strict { self.ev.force(value) } else { Ok(value.peek().unwrap_or(value)) }
    }

    fn value(&mut self, value: Value) -> Result<()> {
        self.ev.safe_point()?;
        let (tag, text): (_, Vec<u8>) = match self.look(value)?.view() {
            View::Bool(bool) => ("bool", bool.to_string().into()),
            View::Int(int) => ("int", int.to_string().into()),
            View::Float(float) => {
                let mut text = Vec::new();
                write_float(&mut text, float);
                ("float", text)
            }
            View::String(string) => {
                self.out.context.add(string.context());
                ("string", string.to_vec())
            }
            View::Path(path) => ("path", path.to_vec()),
            View::Null => return self.empty("null", Vec::new()),
            View::List(list) => {
                return self.element("list", Vec::new(), |this| {
                    list.iter().try_for_each(|item| this.value(item))
                });
            }
            View::Attrs(set) if self.ev.is_derivation(set)? => return self.derivation(set),
            View::Attrs(set) => return self.element("attrs", Vec::new(), |this| this.attrs(set)),
            View::Function(function) if let Some(lambda) = function.lambda() => {
                return self.lambda(lambda);
            }
            _ => return self.empty("unevaluated", Vec::new()),
        };
        self.empty(tag, vec![("value", text)])
    }

    fn attrs(&mut self, set: Attrs) -> Result<()> {
        for attr in self.ev.sorted_attrs(set) {
            let attributes = [self.location(attr.pos), self.named(attr.name)].concat();
            self.element("attr", attributes, |this| this.value(attr.value))?;
        }
        Ok(())
    }

    fn derivation(&mut self, set: Attrs) -> Result<()> {
        let (mut attributes, mut is_new) = (Vec::new(), false);
        for (key, name) in [("drvPath", Symbol::DRV_PATH), ("outPath", Symbol::OUT_PATH)] {
            if let Some(path) =
                set.get(name).map(|path| self.look(path)).transpose()?.and_then(Value::as_string)
            {
                is_new |= name == Symbol::DRV_PATH
                    && !path.is_empty()
                    && self.derivations.insert(path.to_vec());
                attributes.push((key, path.to_vec()));
            }
        }
        self.element("derivation", attributes, |this| {
            if is_new { this.attrs(set) } else { this.empty("repeated", Vec::new()) }
        })
    }

    fn lambda(&mut self, lambda: Lambda) -> Result<()> {
        self.element("function", self.location(lambda.pos), |this| {
            let mut attributes = lambda.parameter.map(|name| this.named(name)).unwrap_or_default();
            let Some(formals) = lambda.formals else { return this.empty("varpat", attributes) };
            attributes.extend(lambda.ellipsis.then(|| ("ellipsis", "1".into())));
            let mut formals: Vec<_> =
                formals.iter().map(|formal| this.named(formal.name)).collect();
            formals.sort();
            this.element("attrspat", attributes, |this| {
                formals.into_iter().try_for_each(|formal| this.empty("attr", formal))
            })
        })
    }

    fn named(&self, name: Symbol) -> Attributes {
        vec![("name", self.ev.name(name).to_vec())]
    }

    fn location(&self, pos: Pos) -> Attributes {
        let Some(at) = self.style.locations.then(|| self.ev.locate(pos)).flatten() else {
            return Vec::new();
        };
        let mut attributes =
            vec![("line", at.line.to_string().into()), ("column", at.column.to_string().into())];
        attributes.extend(at.is_file.then_some(("path", at.name)));
        attributes
    }

    fn element(
        &mut self,
        tag: &str,
        attributes: Attributes,
        inside: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        self.line(tag, attributes, ">\n")?;
        self.depth += 1;
        inside(self)?;
        self.depth -= 1;
        self.line(&format!("/{tag}"), Vec::new(), ">\n")
    }

    fn empty(&mut self, tag: &str, attributes: Attributes) -> Result<()> {
        self.line(tag, attributes, " />\n")
    }

    fn line(&mut self, tag: &str, mut attributes: Attributes, end: &str) -> Result<()> {
        if self.depth > MAX_DEPTH {
            let message = format!(
                "cannot write XML that is nested more than {MAX_DEPTH} deep (possible infinite recursion)"
            );
            return Err(Error::other(message));
        }
        let out = &mut self.out.bytes;
        out.resize(out.len() + 2 * self.depth, b' ');
        out.push(b'<');
        out.extend(tag.bytes());
        attributes.sort();
        for (key, text) in attributes {
            out.extend([" ", key, "=\""].concat().bytes());
            for byte in text {
                match byte {
                    b'"' => out.extend(b"&quot;"),
                    b'<' => out.extend(b"&lt;"),
                    b'>' => out.extend(b"&gt;"),
                    b'&' => out.extend(b"&amp;"),
                    b'\n' => out.extend(b"&#xA;"),
                    _ => out.push(byte),
                }
            }
            out.push(b'"');
        }
        out.extend(end.bytes());
        Ok(())
    }
}
