fn main() {
    // Statics stay at one address, so that a lock which hashes one behaves the same in every run.
    println!("cargo::rustc-link-arg-bins=-no-pie");
}
