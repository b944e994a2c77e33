//! Generates `include/rlock.h`, and fails if the committed one differs. `make header` updates it.

use std::path::Path;
use std::{env, fs};

fn generate(root: &Path) -> String {
    let part = |name: &str| fs::read_to_string(root.join("header").join(name)).unwrap();
    let mut config = cbindgen::Config::from_file(root.join("header/cbindgen.toml")).unwrap();
    config.header = Some(part("top.h") + "#ifndef RLOCK_H\n#define RLOCK_H");
    config.after_includes = Some(part("before.h").trim_end().to_owned());
    config.trailer = Some(part("after.h") + "\n#endif");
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
    for (name, value) in [("FREE", rlock_core::mutex::FREE), ("HELD", rlock_core::mutex::HELD)] {
        assert!(header.contains(&format!("#define RLOCK_PRIVATE_{name} {value}\n")));
    }
}
