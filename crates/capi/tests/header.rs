//! Generates the C headers, and fails if the committed ones differ. `make header` updates them.

use std::path::Path;
use std::{env, fs};

use rlock_core::mutex;
use rlock_interpose::{CallId, Family};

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

fn version_macros() -> String {
    let macros = [
        ("", concat!('"', env!("CARGO_PKG_VERSION"), '"')),
        ("_MAJOR", env!("CARGO_PKG_VERSION_MAJOR")),
        ("_MINOR", env!("CARGO_PKG_VERSION_MINOR")),
        ("_PATCH", env!("CARGO_PKG_VERSION_PATCH")),
    ];
    let lines = macros.map(|(part, value)| format!("#define RLOCK_VERSION{part} {value}\n"));
    format!(
        "\n/* This header's release. rlock_version() gives the library's. */\n{}",
        lines.concat()
    )
}

fn generate(root: &Path) -> String {
    let part = |name: &str| fs::read_to_string(root.join("header").join(name)).unwrap();
    let mut config = cbindgen::Config::from_file(root.join("header/cbindgen.toml")).unwrap();
    config.header = Some(part("top.h") + "#ifndef RLOCK_H\n#define RLOCK_H");
    config.after_includes = Some(version_macros() + part("before.h").trim_end());
    let any = part("atomic_any.h");
    let atomics =
        expand(&(any.clone() + &part("atomic_integer.h")), &INTEGERS) + &expand(&any, &OTHERS);
    let toolkit = part("toolkit.h").replace("@ATOMICS@", &atomics);
    config.trailer = Some(format!("{}\n{toolkit}\n#endif", part("after.h")));
    let builder = cbindgen::Builder::new().with_config(config).with_src(root.join("src/lib.rs"));
    let mut text = Vec::new();
    builder.generate().unwrap().write(&mut text);
    String::from_utf8(text).unwrap()
}

/// Renames each of pthread's calls to its entry, and each call on attributes to its twin in `rlock_h`.
fn generate_renames(root: &Path, rlock_h: &str) -> String {
    let calls = CallId::ALL.iter().filter(|call| call.family() != Family::Join);
    let entries = calls.filter_map(|call| Some((call.name().strip_prefix("pthread_")?, "_compat")));
    let twins = rlock_h.lines().filter_map(|line| line.strip_prefix("int rlock_")?.split_once('('));
    let attributes = twins.filter(|(name, _)| name.contains("attr_")).map(|(name, _)| (name, ""));
    let rename =
        |(name, end)| format!("#pragma redefine_extname pthread_{name} rlock_{name}{end}\n");
    let renames: String = entries.chain(attributes).map(rename).collect();
    let template = fs::read_to_string(root.join("../interpose/link/rlock_pthread.h.in")).unwrap();
    template.replace("@RENAMES@", &renames)
}

#[test]
fn the_committed_headers_are_current() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let header = generate(root);
    for (name, text) in
        [("rlock.h", &header), ("rlock_pthread.h", &generate_renames(root, &header))]
    {
        let path = root.join("../../include").join(name);
        if env::var_os("RLOCK_UPDATE_HEADER").is_some() {
            fs::write(&path, text).unwrap();
        }
        assert!(fs::read_to_string(path).unwrap() == *text, "{name} is stale: `make header`");
    }
    for (name, value) in mutex::INLINED.into_iter().chain(rlock_core::RawTicketLock::INLINED) {
        assert!(header.contains(&format!("#define RLOCK_PRIVATE_{name} {value}\n")), "{name}");
    }
}
