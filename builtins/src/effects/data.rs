//! The plain data that requests and responses are made of.

use std::collections::BTreeMap;

use nix_exec_evaluator::{Evaluator, Result, Value};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::pure::attrs::data_name;
pub(crate) use crate::world::Text;
use crate::world::World;

/// What an effect yields.
pub(crate) trait Response: Serialize + DeserializeOwned + Send + 'static {
    fn into_value(self, ev: &Evaluator) -> Result<Value>;
}

/// Implements [`Response`] for each type.
macro_rules! responses {
    ($($type:ty: |$it:pat_param, $ev:pat_param| $value:expr;)*) => {$(
        impl $crate::effects::data::Response for $type {
            fn into_value(self, ev: &nix_exec_evaluator::Evaluator) -> nix_exec_evaluator::Result<nix_exec_evaluator::Value> {
                let ($it, $ev) = (self, ev);
                Ok($value)
            }
        }
    )*};
}
pub(super) use responses;

/// Defines a struct that is yielded as a set of its fields.
macro_rules! record {
    ($(#[$doc:meta])* struct $name:ident { $($field:ident: $type:ty),* $(,)? }) => {
        $(#[$doc])*
        #[derive(serde::Serialize, serde::Deserialize)]
        pub(crate) struct $name { $(pub $field: $type),* }

        $crate::effects::data::responses! {
            $name: |it, ev| ev.attrs([$((stringify!($field), $crate::effects::data::Response::into_value(it.$field, ev)?)),*]);
        }
    };
}
pub(super) use record;

responses! {
    (): |(), _| Value::NULL;
    bool: |it, _| it.into();
    i64: |it, ev| ev.int(it);
    f64: |it, ev| ev.float(it);
    String: |it, ev| ev.string(it);
    Text: |it, ev| World::of(ev).note_yielded(&it).map(|()| ev.string(&*it))?;
    serde_json::Value: |it, ev| crate::pure::json::from_json(ev, it.to_string().as_bytes())?;
}

impl<T: Response> Response for Option<T> {
    fn into_value(self, ev: &Evaluator) -> Result<Value> {
        self.map_or(Ok(Value::NULL), |it| it.into_value(ev))
    }
}

impl<T: Response> Response for Vec<T> {
    fn into_value(self, ev: &Evaluator) -> Result<Value> {
        let mut items = ev.root_vec();
        for item in self {
            items.push(item.into_value(ev)?);
        }
        Ok(ev.list(&items))
    }
}

impl<T: Response> Response for BTreeMap<String, T> {
    fn into_value(self, ev: &Evaluator) -> Result<Value> {
        let mut set = ev.attrs_builder();
        for (name, item) in self {
            set.insert(data_name(ev, name), item.into_value(ev)?);
        }
        Ok(set.finish(ev))
    }
}
