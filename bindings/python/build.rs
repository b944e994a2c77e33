use std::env;

fn main() {
    // For `cfg(Py_GIL_DISABLED)`.
    pyo3_build_config::use_pyo3_cfgs();
    link_library_for_children();
}

/// pyproject.toml puts it into the package.
fn link_library_for_children() {
    const WRAPPERS: &str = "../../crates/interpose/link";
    println!("cargo::rerun-if-changed=c");
    println!("cargo::rerun-if-changed={WRAPPERS}");
    let status = (cc::Build::new().get_compiler().to_command())
        // The entries must be tail calls, whatever the profile.
        .args(["-O2", "-DFOR_PYTHON", "-shared", "-fPIC", "-Wl,-Bsymbolic-functions,-z,now"])
        .args([
            "c/children.c",
            &format!("{WRAPPERS}/environment.c"),
            &format!("{WRAPPERS}/programs.c"),
        ])
        .args(["-Wl,--version-script=c/versions.ld,--as-needed", "-ldl", "-o"])
        .arg(env::var("OUT_DIR").unwrap() + "/librlock_children.so")
        .status();
    assert!(status.unwrap().success(), "cannot build librlock_children.so");
}
