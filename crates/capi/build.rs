//! Compiles the frames that cancellation and C++ exceptions unwind through, and what musl lacks.

fn main() {
    println!("cargo::rerun-if-changed=c");
    cc::Build::new()
        .files(["c/cond_wait.c", "c/musl.c", "c/once.c"])
        .flags(["-fexceptions", "-fasynchronous-unwind-tables", "-Wall", "-Wextra"])
        .compile("rlock_frames");
}
