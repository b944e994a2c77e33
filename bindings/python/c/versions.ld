/* The versions of libc's that crates/interpose/link/programs.c names. */
GLIBC_2.0 {};
GLIBC_2.2.5 {};
GLIBC_2.15 {};
GLIBC_2.17 { local: rlock_entry_*; };
