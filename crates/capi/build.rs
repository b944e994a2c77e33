//! Compiles what Rust cannot do: the frames that cancellation and C++ exceptions unwind through,
//! finding the caller, and the work with weak symbols. Also what musl lacks.

fn main() {
    println!("cargo::rerun-if-changed=c");
    let mut build = cc::Build::new();
    if std::env::var_os("CARGO_FEATURE_INTERPOSED").is_some() {
        build.define("RLOCK_INTERPOSED", None).file("c/join.c");
    }
    let names = [
        "c11",
        "caller",
        "cond_wait",
        "musl",
        "mutex_call",
        "old_release",
        "once",
        "route",
        "sem_t",
        "survey",
        "tsan",
    ];
    build
        .files(names.map(|name| format!("c/{name}.c")))
        // Without the PLT, so that the survey does not take these files' calls for a program's.
        .flags(["-fexceptions", "-fasynchronous-unwind-tables", "-fno-plt", "-Wall", "-Wextra"])
        .compile("rlock_frames");
}
