//! Compiles what Rust cannot do: the frames that cancellation and C++ exceptions unwind through,
//! and finding the caller. Also what musl lacks.

fn main() {
    println!("cargo::rerun-if-changed=c");
    cc::Build::new()
        .files(["c/caller.c", "c/cond_wait.c", "c/musl.c", "c/once.c", "c/tsan.c"])
        .flags(["-fexceptions", "-fasynchronous-unwind-tables", "-Wall", "-Wextra"])
        .compile("rlock_frames");
}
