/* Where the program called the library. Rust has no stable way to ask. */
#ifndef RLOCK_CALLER_H
#define RLOCK_CALLER_H

/* As Rust's `Caller`. */
struct caller {
    void *address;
    void *stack;
};

#define CALLER ((struct caller){__builtin_return_address(0), __builtin_dwarf_cfa()})

#endif
