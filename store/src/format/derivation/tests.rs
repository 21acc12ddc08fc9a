use proptest::collection::{btree_map, btree_set, vec};
use proptest::prelude::*;

use super::*;
use crate::format::Hash;
use crate::format::testing::{damage, damaged, seeded};

fn path(name: &str) -> StorePath {
    StoreDir::default().source_path(name, &Hash::sha256(name)).unwrap()
}

fn output_name() -> impl Strategy<Value = OutputName> {
    prop::sample::select(vec!["out", "dev", "a", "zz"])
        .prop_map(|name| OutputName::new(name).unwrap())
}

fn bytes() -> impl Strategy<Value = BString> {
    vec(prop_oneof![any::<u8>(), prop::sample::select(b"\"\\\n\r\t\x0b!#nabc".to_vec())], 0..24)
        .prop_map(BString::from)
}

/// Its inputs are among those that [`load`] knows.
fn derivation(text: impl Strategy<Value = BString> + 'static) -> impl Strategy<Value = Derivation> {
    let text = text.boxed();
    let input = ("[a-c]", vec(output_name(), 0..4))
        .prop_map(|(name, outputs)| DerivingPath { root: path(&(name + ".drv")), outputs });
    let address = ContentAddress { method: CaMethod::Flat, hash: HashAlgo::Md5.hash("") };
    let fixed = Output::Fixed(StoreDir::default().fixed_path("it", &address).unwrap(), address);
    let kind = prop::sample::select(vec![
        Output::Deferred,
        Output::Floating(CaMethod::Nar, HashAlgo::Sha256),
        fixed,
    ]);
    let name = prop_oneof![text.clone(), Just("b".into()), Just("zzz".into())];
    (
        btree_set(output_name(), 1..4),
        kind,
        vec(input, 0..4),
        vec(text.clone(), 1..4),
        btree_map(name, text, 0..6),
    )
        .prop_map(|(names, kind, wanted, mut args, env)| {
            let names =
                if matches!(kind, Output::Fixed(..)) { [OutputName::OUT].into() } else { names };
            let mut inputs = Inputs::default();
            wanted.iter().for_each(|input| inputs.add(input).unwrap());
            let outputs = names.into_iter().map(|name| (name, kind.clone())).collect();
            Derivation {
                name: "it".into(),
                outputs,
                inputs,
                system: "any".into(),
                builder: args.remove(0),
                args,
                env,
            }
        })
}

fn load(path: &StorePath) -> Result<Derivation> {
    let output = |name| (OutputName::new(name).unwrap(), Output::InputAddressed(path.clone()));
    Ok(Derivation {
        name: path.derivation_name().into(),
        outputs: ["out", "dev", "a", "zz"].map(output).into(),
        ..Default::default()
    })
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn aterm_reads_back(derivation in derivation(bytes())) {
        let dir = StoreDir::default();
        let text = derivation.to_aterm(&dir);
        prop_assert!(!text.iter().any(|byte| b"\n\r\t".contains(byte)));
        prop_assert_eq!(Derivation::from_aterm(&dir, "it", &text), Ok(derivation));
    }

    #[test]
    fn json_reads_back(derivation in derivation(".{0,8}".prop_map(BString::from))) {
        let dir = StoreDir::default();
        prop_assert_eq!(Derivation::from_json(&dir, &derivation.to_json(&dir).unwrap()), Ok(derivation));
    }

    #[test]
    fn a_cut_off_file_is_refused(derivation in derivation(bytes()), cut: prop::sample::Index) {
        let dir = StoreDir::default();
        let text = derivation.to_aterm(&dir);
        prop_assert!(Derivation::from_aterm(&dir, "it", &text[..cut.index(text.len())]).is_err());
    }

    #[test]
    fn a_damaged_file_is_refused_or_sound(derivation in derivation(bytes()), changes in damage()) {
        let dir = StoreDir::default();
        if let Ok(read) = Derivation::from_aterm(&dir, "it", &damaged(derivation.to_aterm(&dir), &changes)) {
            prop_assert_eq!(Derivation::from_aterm(&dir, "it", &read.to_aterm(&dir)), Ok(read));
        }
    }

    /// The fast path for drafts, and the plain one for files, must agree on every hash.
    #[test]
    fn a_dependant_is_the_same_whether_its_input_was_made_or_read(derivation in derivation(bytes())) {
        let dir = StoreDir::default();
        let mut maker = Instantiator::new(dir.clone());
        let made = maker.complete(&derivation, &mut load).unwrap();
        let read = Derivation::from_aterm(&dir, "it", &made.text).unwrap();
        prop_assert_eq!(&read.to_aterm(&dir), &made.text);

        let mut dependant = Derivation { name: "top".into(), outputs: [(OutputName::OUT, Output::Deferred)].into(), ..Default::default() };
        dependant.inputs.add_output(made.path.clone(), made.outputs[0].0.clone());
        let mut from_file = |path: &StorePath| if *path == made.path { Ok(read.clone()) } else { load(path) };
        let from_memory = maker.complete(&dependant, &mut from_file).unwrap();
        prop_assert_eq!(from_memory.text, Instantiator::new(dir).complete(&dependant, &mut from_file).unwrap().text);
    }
}

#[test]
fn paths_are_nixs() {
    let draft = Draft {
        name: "dummy",
        outputs: &[OutputName::OUT],
        addressing: Addressing::Input,
        inputs: &Inputs::default(),
        system: b"x86_64-darwin",
        builder: b"/usr/bin/env",
        args: &[],
        env: &[("builder", "/usr/bin/env"), ("name", "dummy"), ("system", "x86_64-darwin")],
    };
    let done = Instantiator::default().instantiate(&draft, &mut load).unwrap();
    assert_eq!(done.path.as_str(), "xs4l5mv0rfzidxh4d5pigka2nsjpdy1r-dummy.drv");
    assert_eq!(
        done.outputs[0].1.path().unwrap().as_str(),
        "2869jzplqdaipayhij966s3c5lxv83l3-dummy"
    );
}

#[test]
fn order_and_duplicates_are_checked() {
    let dir = StoreDir::default();
    let mut two = ["a.drv", "b.drv"].map(|name| format!("\"{}\"", dir.print(&path(name))));
    two.sort();
    let read = |[outputs, derivations, sources, env]: [&str; 4]| {
        let text = format!(r#"Derive([{outputs}],[{derivations}],[{sources}],"s","b",[],[{env}])"#);
        Derivation::from_aterm(&dir, "it", text.as_bytes()).map_err(|error| error.to_string())
    };
    let pairs = [
        (0, [r#"("dev","","","")"#, r#"("out","","","")"#].map(String::from)),
        (1, two.clone().map(|path| format!(r#"({path},["out"])"#))),
        (2, two),
        (3, [r#"("a","1")"#, r#"("b","2")"#].map(String::from)),
    ];
    for (field, [low, high]) in pairs {
        let with = |first: &str, second: &str| {
            let list = format!("{first},{second}");
            let mut fields = [r#"("out","","","")"#, "", "", ""];
            fields[field] = &list;
            read(fields)
        };
        with(&low, &high).unwrap();
        assert!(with(&high, &low).unwrap_err().contains("must come before"));
        assert!(with(&low, &low).unwrap_err().contains("listed twice"));
    }
}

#[test]
fn a_long_chain_of_inputs_needs_no_stack() {
    let link = |number: u32| {
        let mut derivation = load(&path("link.drv")).unwrap();
        if number > 0 {
            derivation.inputs.add_output(path(&format!("{}.drv", number - 1)), OutputName::OUT);
        }
        derivation
    };
    let mut loaded = 0;
    let mut load = |path: &StorePath| {
        loaded += 1;
        Ok(link(path.derivation_name().parse().unwrap()))
    };
    Instantiator::default().masked_hash(&link(5000), &mut load).unwrap();
    assert_eq!(loaded, 5000);
}
