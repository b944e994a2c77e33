/* The preload library's wrappers for the calls that map and unmap memory. Under --check they tell the
 * recorder, which keeps track of the memory that each lock is in. Otherwise they only call on.
 *
 * An allocator may call them, so they allocate nothing. */
#define _GNU_SOURCE
#include <stdint.h>
#include <sys/mman.h>

#include "wrap.h"

/* See crates/record/src/check/shared_memory.rs. */
void rlock_entry_will_unmap(uint64_t start, uint64_t length);
void rlock_entry_has_mapped(uint64_t start, uint64_t length, int flags);

/* A System V segment's size would take another system call, which a sandbox may forbid. */
#define UNKNOWN_LENGTH UINT64_MAX

static long mapped(long start, size_t length, int flags) {
    if (start != (long)MAP_FAILED) {
        rlock_entry_has_mapped(start, length, flags);
    }
    return start;
}

WRAP(long, mmap, long start, size_t length, int access, int flags, int file, long offset) {
    return mapped(next_mmap()(start, length, access, flags, file, offset, 0), length, flags);
}

/* musl lacks this name. */
WRAP(long, mmap64, long start, size_t length, int access, int flags, int file, long offset) {
    call_function *next = next_mmap64() ?: next_mmap();
    return mapped(next(start, length, access, flags, file, offset, 0), length, flags);
}

WRAP(int, munmap, long start, size_t length) {
    rlock_entry_will_unmap(start, length);
    return next_munmap()(start, length, 0, 0, 0, 0, 0);
}

/* The memory counts as shared, since the call does not tell. */
WRAP(long, mremap, long start, size_t length, size_t new_length, int flags, long new_start) {
    rlock_entry_will_unmap(start, length);
    long moved = next_mremap()(start, length, new_length, flags, new_start, 0, 0);
    return mapped(moved, new_length, MAP_SHARED | (flags & MREMAP_FIXED ? MAP_FIXED : 0));
}

WRAP(long, shmat, int segment, long start, int flags) {
    long attached = next_shmat()(segment, start, flags, 0, 0, 0, 0);
    return mapped(attached, UNKNOWN_LENGTH, MAP_SHARED | (start != 0 ? MAP_FIXED : 0));
}

WRAP(int, shmdt, long start) {
    rlock_entry_will_unmap(start, UNKNOWN_LENGTH);
    return next_shmdt()(start, 0, 0, 0, 0, 0, 0);
}
