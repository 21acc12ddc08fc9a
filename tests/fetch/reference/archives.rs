//! What archivers write gives the reference's tree, or an error that names the cause.

use std::fs;
use std::io::Read;

use nix_exec_store::compression::Format;

use super::{Pair, run};
use crate::support::assert_contains;

/// `tar` and `zip` write an archive into `made/`, from a tuple for each member.
const WRITERS: &str = r#"
import bz2, gzip, io, lzma, os, struct, tarfile, warnings, zipfile, zlib
warnings.simplefilter("ignore")
os.mkdir("made")
def write(name, data):
    open("made/" + name, "wb").write(data)
    return data
def tar(name, *members, format=tarfile.PAX_FORMAT, **options):
    out = io.BytesIO()
    with tarfile.open(fileobj=out, mode="w", format=format, **options) as archive:
        for path, kind, data, *records in members:
            info = tarfile.TarInfo(path)
            info.type, info.mtime, info.pax_headers = kind, 5, dict(records)
            if kind in b"12":
                info.linkname, data = data, ""
            info.size = len(data)
            archive.addfile(info, io.BytesIO(data.encode()))
    return write(name, out.getvalue())
def zip(name, *members, method=0):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") as archive:
        for path, system, attributes, data, *extra in members:
            info = zipfile.ZipInfo(path, (2020, 2, 3, 4, 5, 6))
            info.create_system, info.extra = system, b"".join(extra)
            archive.writestr(info, data, method)
            info.external_attr = attributes
    return write(name, out.getvalue())
plain = [("a", 3, 0o100755 << 16, "text " * 99), ("b", 3, 0o100644 << 16, "2")]
"#;

impl Pair {
    fn write_archives(&self, script: &str) {
        run(self.home.command("python3").args(["-c", &[WRITERS, script].concat()]), b"");
    }

    fn fetch_archive(&self, name: &str) -> String {
        let url = format!("file://{}/made/{name}", self.home.path().display());
        format!("builtins.fetchTree {{ type = \"tarball\"; url = \"{url}\"; }}")
    }

    fn agree_on_archives(&self, count: usize) {
        let files = fs::read_dir(self.home.path().join("made")).unwrap();
        let names = files.map(|file| file.unwrap().file_name().into_string().unwrap());
        let mut expressions: Vec<_> = names.map(|name| self.fetch_archive(&name)).collect();
        expressions.sort();
        assert_eq!(expressions.len(), count);
        self.agree(&expressions);
    }
}

#[test]
#[cfg_attr(not(has = "python3"), ignore = "needs python3")]
fn tars() {
    let pair = Pair::new();
    pair.write_archives(
        r#"
long = "folder/" + "x" * 110
tar("newline", (long + "\nb", b"0", "1"), ("l", b"2", long + "\nb"), ("h", b"1", long + "\nb"))
tar("xattr", (long, b"0", "1", ("SCHILY.xattr.user.a", "one\n\n12 path=two\n")))
tar("records", ("a", b"0", "1234", ("size", "2"), ("mtime", "77.9")), ("b", b"0", "", ("path", "")))
tar("global", ("a", b"0", "1"), pax_headers={"path": "other", "mtime": "77"})
tar("gnu", (long, b"0", "1"), ("l", b"2", long), ("d/", b"D", "Ya\0\0"), format=tarfile.GNU_FORMAT)
tar("label", ("label", b"V", ""), ("a", b"0", "1"), format=tarfile.GNU_FORMAT)
tar("prefix", ("p" * 99 + "/" + "n" * 99, b"0", "1"), format=tarfile.USTAR_FORMAT)
tar("types", ("a", b"Z", "1"), ("b", b"7", "2"), ("c/", b"\0", ""), ("._a", b"0", "3"))
one = tar("one", ("top/a", b"0", "1"), ("top/empty", b"5", ""))
write("no-end", one[:1536])
write("two-archives", one + tar("other", ("b", b"0", "2")))
write("padded", gzip.compress(one) + bytes(999))
write("signed", bz2.compress(one) + b"a signature")
write("in-parts", lzma.compress(one[:700]) + bytes(8) + lzma.compress(one[700:]))
write("nested", gzip.compress(lzma.compress(gzip.compress(one), lzma.FORMAT_ALONE)))
write("nothing", b"")
"#,
    );
    let sparse = "mkdir s; truncate -s 1M s/hole s/runs; seq 99999 | head -c 128K >s/edge
        for n in $(seq 40); do echo $n | dd of=s/runs bs=16K seek=$n conv=notrunc status=none; done
        truncate -s 1M s/edge; tar -Scf made/sparse s
        for v in 0.0 0.1 1.0; do tar --format=pax --sparse-version=$v -Scf made/sparse-$v s; done";
    run(pair.home.command("sh").args(["-ec", sparse]), b"");
    pair.agree_on_archives(21);
}

#[test]
#[cfg_attr(not(has = "python3"), ignore = "needs python3")]
fn zips() {
    let pair = Pair::new();
    pair.write_archives(
        r#"
zip("backslashes.zip", ("t\\a", 0, 0, "1"), ("t\\e\\", 0, 0, ""), ("u\\a", 3, 0, ""), ("v/a\\b", 0, 0, ""))
zip("dos.zip", ("folder", 0, 0x10, ""), ("read-only", 0, 0x11, ""), ("a", 0, 0o100755 << 16, "1"))
write("code-page.zip", zip("code-page.zip", ("XX", 0, 0, "1"), ("t\\XX", 0, 0, "")).replace(b"XX", b"\x82a"))
zip("twice.zip", ("a", 3, 0, "1"), ("a", 3, 0, "2"))
zip("fields.zip", ("a", 0, 0, "", struct.pack("<HHBI", 0x7075, 6, 1, zlib.crc32(b"a")) + b"b"),
    ("c", 3, 0, "", struct.pack("<HHBI", 0x5455, 5, 1, 1700000000)))
modes = zip("modes.ZIP", *plain, ("l", 3, 0o120777 << 16, "a"), ("mac", 19, 0o100755 << 16, ""))
write("modes.whl", modes)
write("gzipped.zip", gzip.compress(modes))
write("prefixed.zip", b"a program that unpacks it\n" + modes + bytes(99))
for method in (8, 12, 14):
    zip(f"method-{method}.zip", *plain, method=method)
zipfile.ZIP64_LIMIT = zipfile.ZIP_FILECOUNT_LIMIT = 1
zip("64.zip", *plain)
"#,
    );
    pair.agree_on_archives(13);
}

#[test]
#[cfg_attr(not(has = "python3"), ignore = "needs python3")]
fn an_archive_that_cannot_be_read_says_why() {
    let pair = Pair::new();
    pair.write_archives(
        r#"
good = zip("good.zip", *plain)
write("encrypted.zip", good[:6] + b"\1" + good[7:])
write("ppmd.zip", good[:8] + b"\x62" + good[9:])
write("damaged.zip", good.replace(b"text", b"test"))
write("cut.zip", good[:-30])
write("unlisted", good[:good.index(b"PK\1\2")] + good)
write("pax", tar("pax", ("x" * 110, b"0", "")).replace(b"120 path", b"119 path"))
write("header", tar("header", ("a", b"0", ""), ("second", b"0", "")).replace(b"second", b"Second"))
tar("map", ("a", b"0", "12", ("GNU.sparse.map", "5,1,0,1")))
write("7z", b"7z\xbc\xaf\x27\x1c")
for _ in range(30):
    good = write("layers", gzip.compress(good))
"#,
    );
    for (name, cause) in [
        ("encrypted.zip", "member 'a': it is encrypted"),
        ("ppmd.zip", "(PPMd) is not supported"),
        ("damaged.zip", "checksum is wrong"),
        ("cut.zip", "no central directory"),
        ("unlisted", "does not list"),
        ("pax", "pax record is malformed"),
        ("header", "header is damaged"),
        ("map", "map of a sparse file"),
        ("7z", "looks like 7-Zip"),
        ("layers", "more than 24 times"),
    ] {
        assert_contains(&pair.ours(&pair.fetch_archive(name)).unwrap_err(), cause);
    }
}

/// The text is long and varied enough to widen the codes, fill the table and clear it.
#[test]
#[ignore = "needs the reference Nix, to compress"]
fn what_the_reference_compresses_as_z_is_read_back() {
    let (pair, mut random) = (Pair::new(), fastrand::Rng::with_seed(1));
    let mut text = "abc".repeat(9999);
    text.extend(
        (0..400_000)
            .map(|index| if index < 200_000 { random.digit(4) } else { random.alphanumeric() }),
    );
    pair.home.write("text", &text);
    let cache = format!("file://{}/cache?compression=compress", pair.home.path().display());
    run(pair.home.reference("nix-store").args(["--store", &cache, "--add", "text"]), b"");
    let nar = fs::read_dir(pair.home.path().join("cache/nar")).unwrap().next().unwrap().unwrap();
    let (packed, mut unpacked) = (fs::read(nar.path()).unwrap(), Vec::new());
    Format::detect(&packed).decoder(&packed[..]).read_to_end(&mut unpacked).unwrap();
    assert!(unpacked == run(pair.home.reference("nix-store").args(["--dump", "text"]), b""));
}
