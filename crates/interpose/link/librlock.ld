/* Only the preload library needs these entries, and gives them libc's names. */
VERSION { { local: rlock_entry_*; }; }
