//! A plugin that uses what the SDK's sample does not, for sdk.nix.

use nix_exec_sdk::{Error, Result, Store, Type, Value, command_line, export};

export!(copy, evaluate, panic, recover, reword, nul, build, last_word, farewell, in_thread);

fn copy([value]: [Value; 1]) -> Result<Value> {
    match value.type_of()? {
        Type::Null => Value::null(),
        Type::Bool => Value::bool(value.as_bool()?),
        Type::Int => Value::int(value.as_int()?),
        Type::Float => Value::float(value.as_float()?),
        Type::String => Value::string(value.as_bytes()?),
        Type::Path => Value::path(value.as_path()?),
        Type::List => {
            Value::list(&value.as_list()?.map(|it| copy([it?])).collect::<Result<Vec<_>>>()?)
        }
        Type::Attrs => {
            let attr = |name: Vec<u8>| {
                assert!(value.has(&name)? && !value.has("absent")?);
                copy([value.get(&name)?]).map(|copy| (name, copy))
            };
            Value::attrs(&value.names()?.into_iter().map(attr).collect::<Result<Vec<_>>>()?)
        }
        Type::Function | Type::External => Ok(value),
    }
}

fn evaluate([source]: [Value; 1]) -> Result<Value> {
    Value::eval(&source.as_string()?, "/folder")
}

fn panic([message]: [Value; 1]) -> Result<Value> {
    panic!("{}", message.as_string()?)
}

fn recover([value]: [Value; 1]) -> Result<Value> {
    value.as_int().map_or_else(|error| Value::string(error.message()), Value::int)
}

fn reword([value]: [Value; 1]) -> Result<Value> {
    Value::int(value.as_int().map_err(|error| Error::new(format!("counting: {error}")))?)
}

fn nul([]: [Value; 0]) -> Result<Value> {
    Value::string("a\0b")
}

fn build([derivation]: [Value; 1]) -> Result<Value> {
    let store = Store::open()?;
    let path = &store.realise(&derivation.as_string()?)?["out"];
    assert!(store.is_valid(path)?);
    Value::string(path)
}

fn last_word([]: [Value; 0]) -> Result<Value> {
    Value::string(command_line().pop().unwrap().as_encoded_bytes())
}

/// An external value that holds a value, and panics when it is dropped.
fn farewell([value]: [Value; 1]) -> Result<Value> {
    struct Farewell(Value);
    impl Drop for Farewell {
        fn drop(&mut self) {
            assert!(self.0.as_int().is_ok(), "a finalizer cannot evaluate");
        }
    }
    Value::external("farewell", Farewell(value))
}

fn in_thread([]: [Value; 0]) -> Result<Value> {
    std::thread::spawn(|| Value::null().map(drop)).join().unwrap().and(Value::null())
}
