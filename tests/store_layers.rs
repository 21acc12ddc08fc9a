//! Each folder of the store's source uses only those before it.

use std::fs;

use crate::support::checkout;

const ORDER: [&str; 8] =
    ["fs", "format", "api", "protocol", "sandbox", "local", "build", "backend"];

#[test]
fn no_folder_of_the_store_names_a_later_one() {
    let mut exceptions = Vec::new();
    for (rank, folder) in ORDER.iter().enumerate() {
        let mut waiting = vec![checkout("store/src").join(folder)];
        while let Some(path) = waiting.pop() {
            if path.is_dir() {
                waiting.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
                continue;
            }
            let text = fs::read_to_string(&path).unwrap();
            // A unit test may open a whole store.
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
            let code = code.lines().filter(|line| !line.trim_start().starts_with("//"));
            for rest in code.flat_map(|line| line.split("crate::").skip(1)) {
                let named = rest.split(|it: char| !it.is_alphanumeric()).next().unwrap();
                if !ORDER[..=rank].contains(&named) {
                    exceptions.push(format!("{folder} uses crate::{named}"));
                }
            }
        }
    }
    // For `Store::as_local`.
    assert_eq!(exceptions, ["api uses crate::released"]);
}
