//! Makes well-scoped expressions that are mostly, but not always, well typed.

use fastrand::Rng;

/// In a template, `#` and one of these letters stands for an expression of that type: integer,
/// float, Boolean, text, list of integers, set of integers, function on integers, derivation,
/// something whose comparison depends on its cell, or anything. `#=` is the template's own type.
/// `%` and a letter binds a new variable, for the rest of the template; `%%` is the latest one again.
const TYPES: &[u8] = b"inbtlsfdca";

#[rustfmt::skip]
fn leaves(kind: u8) -> &'static [&'static str] {
    match kind {
        b'i' => &["0", "1", "2", "3", "7", "(-1)", "1152921504606846975", "9223372036854775807"],
        b'n' => &["0.5", "2.0", "1.0e10", "0.1", "1"],
        b'b' => &["true", "false"],
        b't' => &["\"\"", "\"a\"", "\"b\"", "\"c\"", "\"ab/c\"", "\"1.2-pre3\"", "\"x\\n\\\"y\""],
        b'l' => &["[ ]", "[ 1 ]", "[ 3 1 2 ]", "(genList (n: 9 - n) 12)"],
        b's' => &["{ }", "{ a = 1; }", "{ a = 2; b = 3; c = 0; }", "(listToAttrs (genList (n: { name = substring n 1 \"abcdefghijklmnopqrst\"; value = n; }) 20))"],
        b'f' => &["(x: x)", "(add 1)", "{ __functor = self: x: x + 1; }"],
        b'c' => &["(x: x)", "builtins.head", "map", "(add 1)", "{ a = throw \"z\"; }", "[ (throw \"z\") ]", "(1.0e308 * 10 * 0)"],
        b'd' => &["(derivation { name = \"leaf\"; system = \"s\"; builder = \"b\"; })"],
        _ => &["null", "/a/b", "(throw \"x\")"],
    }
}

#[rustfmt::skip]
const ANY_TYPE: &[&str] = &[
    "if #b then #= else #=", "let %i = #i; in #=", "let %t = #t; %l = #l; in #=", "let %f = #f; %s = #s; in #=",
    "let %= = #=; in %%", "let %a = #a; in #=", "(%i: #=) 1", "(%i: %t: %l: #=) 2 \"b\" [ 1 ]", "(x: x) #=",
    "({ %i ? #i, %t ? #t, ... }: #=) { }", "({ a ? #i, ... }@%s: let %i = a; in #=) { b = 1; }",
    "with #s; #=", "with { w = #=; }; w", "assert #b || true; #=", "assert #b; #=", "seq #a #=", "deepSeq #l #=",
    "{ a = #=; b = #a; }.a", "{ a.b = #=; a.c = #a; }.a.b", "#s.z or #=", "rec { %= = #=; r = %%; }.r",
    "rec { p = #=; q = p; __overrides.p = #=; }.q", "let inherit ({ k = #=; }) k; in k", "head [ #= #a ]",
    "let e = tryEval #=; in if e.success then e.value else #=", "foldl' (_: %i: #=) (throw \"y\") [ 1 2 ]",
];

#[rustfmt::skip]
fn templates(kind: u8) -> &'static [&'static str] {
    match kind {
        b'i' => &[
            "#i + #i", "#i + #i + #i", "#i - #i", "#i * #i", "#i / #i", "-#i", "#f #i", "length #l", "stringLength #t",
            // Nix checks only the low 32 bits of an index.
            "elemAt #l (let n = #i; in if n / 2147483648 == 0 then n else 99)",
            "head #l", "#s.a", "#s.${#t} or #i", "getAttr #t #s", "foldl' add #i #l", "bitXor #i #i",
            "floor #n", "ceil #n", "compareVersions #t #t", "with { a = 0; }; with #s; a", "({ a, b ? 1 }: a + b) #s",
        ],
        b'n' => &["#n + #i", "#i - #n", "#n * #n", "#n / #n"],
        b'b' => &[
            "#i < #i", "#n >= #i", "#t <= #t", "#l < #l", "#a == #a", "#s == #s", "#l != #l", "#t == #t", "#f == #f",
            "[ #f ] == [ #f ]", "!#b", "#b && #b", "#b || #b", "#b -> #b", "#s ? a", "#s ? ${#t}", "#a ? a.b",
            "elem #i #l", "any (%i: #b) [ 1 2 ]", "all (x: x > 1) #l", "isFunction #a", "hasContext #t", "#d == #d",
            "let %c = #c; in [ #c ] == [ #c ]", "let %c = #c; in let %c = #c; in { a = #c; } == { a = #c; }",
            "let %c = #c; in elem #c [ #c %% ]", "let %c = #c; in [ %% 1 ] < [ #c 2 ]", "(%c: #c == %%) #c", "#a ? a.${#a}",
        ],
        b'c' => &[
            "(x: x) #c", "[ #c ]", "[ #c (throw \"z\") ]", "{ a = #c; }", "{ a = #c; } // { b = throw \"z\"; }", "head [ #c ]",
            "foldl' (x: _: x) #c [ 1 ]", "map (x: x) [ #c ]", "filter (_: true) [ #c #c ]", "attrValues { a = #c; }", "#f",
            "(tryEval #c).value", "tail [ 1 #c ]", "catAttrs \"a\" [ { a = #c; } ]", "zipAttrsWith (_: x: x) [ { a = #c; } ]",
            "{ __functor = self: _: [ self ]; a = #c; } 1", "sort (_: _: false) [ #c ]", "[ #c ] ++ [ ]", "({ a ? #c }: [ a ]) { }",
        ],
        b't' => &[
            "#t + #t", "#t + #t + #t", "\"${#t}-${#t}\"", "''\n  ${#t}\n   z\n''", "toString #a", "toJSON #a", "typeOf #a",
            "substring #i #i #t", "replaceStrings [ #t #t ] [ #t #t ] #t", "concatStringsSep #t (attrNames #s)",
            "baseNameOf #t", "dirOf #t", "toString (/a + #t)", "toString (splitVersion #t)", "(parseDrvName #t).name",
            "\"${#d}\"", "#d.outPath", "unsafeDiscardStringContext #t", "toFile \"f\" #t", "hashString \"md5\" #t",
            "\"${{ __toString = _: #t; }}\"", "toXML #a", "placeholder #t",
        ],
        b'l' => &[
            "[ #i #i ]", "[ #i #i #i ]", "#l ++ #l", "#l ++ #l ++ #l", "map #f #l", "filter (x: x > #i) #l", "tail #l",
            "genList #f 3", "sort lessThan #l", "sort (x: y: #f x >= #f y) #l", "concatMap (%i: #l) [ 0 5 ]",
            "concatLists [ #l #l ]", "attrValues #s", "catAttrs #t [ #s #s ]", "(partition (x: x < 2) #l).wrong",
            "fromJSON (toJSON #l)",
            "map (x: x.key) (genericClosure { startSet = [ { key = #i; } ]; operator = x: [ { key = bitAnd 7 (#f x.key); } ]; })",
        ],
        b's' => &[
            "{ a = #i; b = #i; }", "{ ${#t} = #i; b = #i; }", "rec { %i = #i; a = %%; c = #i; }", "#s // #s", "#s // #s // #s",
            "{ inherit (#s) a; c = #i; }", "removeAttrs #s [ #t #t ]", "intersectAttrs #s #s", "mapAttrs (_: #f) #s",
            "listToAttrs [ { name = #t; value = #i; } { name = #t; value = #i; } ]", "zipAttrsWith (_: head) [ #s #s ]",
            "mapAttrs (_: length) (groupBy toString #l)", "fromJSON (toJSON #s)",
        ],
        b'f' => &["%i: #i", "x: #f (#f x)", "sub #i", "(%i: %i: #i) 3"],
        b'd' => &[
            "derivation { name = \"a\"; system = #t + \"s\"; builder = #t + \"b\"; ${#t + \"v\"} = #t; list = [ #l #n #b null #d ]; }",
            "derivation { name = \"b-1\"; system = \"s\"; builder = #d; args = [ #t #i #l ]; }",
            "(derivation { name = \"c\"; system = \"s\"; builder = \"b\"; outputs = [ \"out\" \"dev\" ]; dev = #t; x = #d; }).dev",
            "derivation { name = \"d\"; system = \"s\"; builder = \"b\"; __structuredAttrs = #b; __ignoreNulls = #b; x = #a; y = null; }",
            "derivation { name = \"e\"; system = \"s\"; builder = #d; outputHash = hashString \"sha256\" #t; outputHashAlgo = \"sha256\"; outputHashMode = if #b then \"flat\" else \"recursive\"; }",
            "derivation { name = \"f\"; system = \"s\"; builder = \"b\"; __contentAddressed = #b; x = #d; }",
            "#d // { extra = #a; }",
        ],
        _ => &["#i", "#n", "#b", "#t", "#l", "#s", "#f", "[ #a #a ]", "{ a = #a; b.c = #a; }", "functionArgs #f", "split #t #t"],
    }
}

struct Maker<'r> {
    random: &'r mut Rng,
    /// Each variable's type and number.
    scope: Vec<(u8, usize)>,
    variables: usize,
    out: String,
}

impl Maker<'_> {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }

    fn make(&mut self, mut kind: u8, depth: u32) {
        if self.random.u8(..100) == 0 {
            kind = self.pick(TYPES);
        }
        if depth == 0 || self.random.u8(..7) == 0 {
            let known: Vec<_> =
                self.scope.iter().filter(|it| it.0 == kind).map(|it| it.1).collect();
            let leaf = match known.is_empty() || self.random.u8(..3) == 0 {
                true => self.pick(leaves(kind)).to_owned(),
                false => format!("v{}", self.pick(&known)),
            };
            return self.out += &leaf;
        }
        let choices = if self.random.u8(..3) == 0 { ANY_TYPE } else { templates(kind) };
        let (mut template, outer, mut latest) = (self.pick(choices).bytes(), self.scope.len(), 0);
        // A variable comes into scope after its own definition, so that few programs are circular.
        let mut defined = None;
        self.out.push('(');
        while let Some(byte) = template.next() {
            let mut letter = || {
                template.next().map_or(kind, |letter| if letter == b'=' { kind } else { letter })
            };
            match byte {
                b'#' => self.make(letter(), depth - 1),
                b'%' => {
                    if let new @ b'a'..=b'z' = letter() {
                        self.variables += 1;
                        (latest, defined) = (self.variables, Some((new, self.variables)));
                    }
                    self.out += &format!("v{latest}");
                }
                _ => {
                    self.scope.extend(defined.take_if(|_| b";:,".contains(&byte)));
                    self.out.push(byte.into());
                }
            }
        }
        self.out.push(')');
        self.scope.truncate(outer);
    }
}

fn of_type(random: &mut Rng, kind: u8, depth: u32) -> String {
    let mut maker = Maker { random, scope: Vec::new(), variables: 0, out: String::new() };
    maker.make(kind, depth);
    maker.out
}

pub fn expression(random: &mut Rng) -> String {
    let (kind, depth) = (random.choice(b"inbbtllssa").unwrap(), random.u32(1..6));
    format!("with builtins; {}", of_type(random, *kind, depth))
}

/// A comparison of functions, or of lists and sets that fail when they are looked into.
pub fn comparison(random: &mut Rng) -> String {
    let mut maker = Maker { random, scope: Vec::new(), variables: 2, out: String::new() };
    maker.out += "with builtins; let";
    for variable in 1..=2 {
        maker.out += &format!(" v{variable} = ");
        maker.make(b'c', 2);
        maker.out += ";";
        maker.scope.push((b'c', variable));
    }
    maker.out += " in map (x: map (y: tryEval (x == y)) [ [ v1 ] [ v2 ] v2 ]) [ ";
    for _ in 0..4 {
        maker.make(b'c', 1);
        maker.out += " [ ";
        maker.make(b'c', 1);
        maker.out += " ] ";
    }
    maker.out + "]"
}

pub fn derivation(random: &mut Rng) -> String {
    let depth = random.u32(1..5);
    format!("with builtins; let d = {}; in [ d.drvPath d.outPath ]", of_type(random, b'd', depth))
}
