//! Generates `include/rlock.h`, and fails if the committed one differs. `make header` updates it.

use std::path::Path;
use std::{env, fs};

use rlock_core::mutex;

/// The atomics' types: the name in a function, and the type in C.
const INTEGERS: [(&str, &str); 5] = [
    ("i32", "int32_t"),
    ("i64", "int64_t"),
    ("u32", "uint32_t"),
    ("u64", "uint64_t"),
    ("uptr", "uintptr_t"),
];
const OTHERS: [(&str, &str); 2] = [("ptr", "void *"), ("bool", "bool")];

/// A copy of `template` for each type. Spelled out, every function can be found by its name.
fn expand(template: &str, types: &[(&str, &str)]) -> String {
    let copy = |&(name, c_type): &(&str, &str)| {
        let gap = if c_type.ends_with('*') { "" } else { " " };
        template.replace("NAME", name).replace("TYPE ", &format!("{c_type}{gap}"))
    };
    types.iter().map(copy).collect()
}

fn generate(root: &Path) -> String {
    let part = |name: &str| fs::read_to_string(root.join("header").join(name)).unwrap();
    let mut config = cbindgen::Config::from_file(root.join("header/cbindgen.toml")).unwrap();
    config.header = Some(part("top.h") + "#ifndef RLOCK_H\n#define RLOCK_H");
    config.after_includes = Some(part("before.h").trim_end().to_owned());
    let any = part("atomic_any.h");
    let atomics =
        expand(&(any.clone() + &part("atomic_integer.h")), &INTEGERS) + &expand(&any, &OTHERS);
    let toolkit = part("toolkit.h").replace("@ATOMICS@", &atomics);
    config.trailer = Some(format!("{}\n{toolkit}\n{}\n#endif", part("after.h"), part("compat.h")));
    let builder = cbindgen::Builder::new().with_config(config).with_src(root.join("src/lib.rs"));
    let mut text = Vec::new();
    builder.generate().unwrap().write(&mut text);
    String::from_utf8(text).unwrap()
}

#[test]
fn the_committed_header_is_current() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let (path, header) = (root.join("../../include/rlock.h"), generate(root));
    if env::var_os("RLOCK_UPDATE_HEADER").is_some() {
        fs::write(&path, &header).unwrap();
    }
    assert!(fs::read_to_string(path).unwrap() == header, "include/rlock.h is stale: `make header`");
    for (name, value) in mutex::INLINED.into_iter().chain(rlock_core::RawTicketLock::INLINED) {
        assert!(header.contains(&format!("#define RLOCK_PRIVATE_{name} {value}\n")), "{name}");
    }
}
