//! Compiles what Rust cannot do: the frames that cancellation and C++ exceptions unwind through,
//! finding the caller, and the work with weak symbols. Also what musl lacks.

fn main() {
    println!("cargo::rerun-if-changed=c");
    println!("cargo::rerun-if-changed=../interpose/calls.def");
    let names =
        ["c11", "caller", "cond_wait", "join", "musl", "mutex_call", "once", "sem_t", "tsan"];
    cc::Build::new()
        .files(names.map(|name| format!("c/{name}.c")))
        // Without the PLT, so that the survey does not take these files' calls for a program's.
        .flags(["-fexceptions", "-fasynchronous-unwind-tables", "-fno-plt", "-Wall", "-Wextra"])
        // A fast path's alignment can change its time by a tenth.
        .flag("-falign-functions=64")
        .compile("rlock_frames");
}
