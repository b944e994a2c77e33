/* What a process prints when a check fails, it crashes, or the watchdog gives up on it. */
#include "soak.h"

#include <signal.h>
#include <stdio.h>
#include <sys/mman.h>

_Thread_local struct slot *slot;

static struct watched {
    const char *name;
    const unsigned char *bytes;
    size_t size;
} watched[16];

void take_slot(void) {
    slot = &board->slots[board->slots_used++ % LENGTH(board->slots)];
    slot->thread = gettid();
}

void watch(const char *name, const void *object, size_t size) {
    for (size_t i = 0; i < LENGTH(watched); i++) {
        if (!watched[i].bytes || watched[i].bytes == object) {
            watched[i] = (struct watched){name, object, size};
            return;
        }
    }
}

static bool is_mapped(const void *address) {
    uintptr_t page = (uintptr_t)address & -(uintptr_t)getpagesize();
    return msync((void *)page, 1, MS_ASYNC) == 0;
}

static void print_objects(void) {
    for (size_t i = 0; i < LENGTH(watched) && watched[i].bytes; i++) {
        char text[256] = " unmapped";
        char *end = text;
        size_t size = is_mapped(watched[i].bytes) ? watched[i].size : 0;
        for (size_t at = 0; at < size && at < 96; at++) {
            end += sprintf(end, at % 4 ? "%02x" : " %02x", watched[i].bytes[at]);
        }
        dprintf(2, "  process %d, %s at %p:%s\n", getpid(), watched[i].name,
                (const void *)watched[i].bytes, text);
    }
}

void fail(const char *file, int line, const char *what, long value) {
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, NULL);
    dprintf(2, "soak: %s:%d: expected %s, got %ld\n", file, line, what, value);
    print_objects();
    _exit(1);
}

static void on_fatal_signal(int number) {
    if (number != SIGQUIT) {
        dprintf(2, "soak: signal %d in %s\n", number, slot && slot->inside ? slot->inside : "?");
    }
    print_objects();
    if (number == SIGQUIT) {
        /* The watchdog ends the round once every process has had time to print. */
        sleep(10);
    }
    _exit(1);
}

void report_on_signals(void) {
    static const int fatal[] = {SIGQUIT, SIGSEGV, SIGBUS, SIGILL, SIGABRT};
    for (size_t i = 0; i < LENGTH(fatal); i++) {
        signal(fatal[i], on_fatal_signal);
    }
}
