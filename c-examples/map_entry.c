/* A slot of a concurrent map is one atomic pointer: a value, NULL for empty, or a marker that says
 * the map has dropped the slot. Writers swap and delete while a cleaner expunges empty slots.
 * Every value that goes in must come out exactly once, and an expunged slot must stay so. */
#include <pthread.h>
#include <rlock.h>
#include <sched.h>
#include <stdio.h>

enum { SLOTS = 64, WRITERS = 4, VALUES = 200000 };

static char marker;
#define EXPUNGED ((void *)&marker)

/* Fails on an expunged slot, which a plain atomic swap would bring back to life. */
static bool entry_swap(void **slot, void *value, void **old) {
    do {
        *old = rlock_atomic_ptr_load(slot);
        if (*old == EXPUNGED) {
            return false;
        }
    } while (!rlock_atomic_ptr_cas(slot, *old, value));
    return true;
}

/* Returns the value that it removed, or NULL. */
static void *entry_delete(void **slot) {
    for (;;) {
        void *old = rlock_atomic_ptr_load(slot);
        if (old == NULL || old == EXPUNGED) {
            return NULL;
        }
        if (rlock_atomic_ptr_cas(slot, old, NULL)) {
            return old;
        }
    }
}

/* Succeeds only on an empty slot. */
static bool entry_expunge(void **slot) {
    return rlock_atomic_ptr_cas(slot, NULL, EXPUNGED);
}

struct value {
    int32_t times_in;
    int32_t times_out;
};

static void *slots[SLOTS];
static struct value values[WRITERS][VALUES];
static int32_t attempts;

static void came_out(struct value *value) {
    if (value != NULL) {
        rlock_atomic_i32_add(&value->times_out, 1);
    }
}

static void *write_values(void *argument) {
    struct value *mine = argument;
    for (int i = 0; i < VALUES; i++) {
        void *old;
        if (entry_swap(&slots[i % SLOTS], &mine[i], &old)) {
            mine[i].times_in++;
            came_out(old);
        }
        if (i % 3 == 0) {
            came_out(entry_delete(&slots[i % SLOTS]));
        }
        rlock_atomic_i32_add(&attempts, 1);
    }
    return NULL;
}

int main(void) {
    pthread_t writers[WRITERS];
    for (int w = 0; w < WRITERS; w++) {
        if (pthread_create(&writers[w], NULL, write_values, values[w]) != 0) {
            fputs("cannot start a thread\n", stderr);
            return 1;
        }
    }
    /* Expunge one slot after another, spread over the first half of the writers' work. */
    for (int s = 0; s < SLOTS / 2; s++) {
        while (rlock_atomic_i32_load(&attempts) < s * (WRITERS * VALUES / SLOTS)) {
            sched_yield();
        }
        while (!entry_expunge(&slots[s])) {
            came_out(entry_delete(&slots[s]));
        }
    }
    for (int w = 0; w < WRITERS; w++) {
        pthread_join(writers[w], NULL);
    }

    int revived = 0;
    for (int s = 0; s < SLOTS; s++) {
        revived += s < SLOTS / 2 && slots[s] != EXPUNGED;
        came_out(entry_delete(&slots[s]));
    }
    int stored = 0;
    int miscounted = 0;
    for (int w = 0; w < WRITERS; w++) {
        for (int i = 0; i < VALUES; i++) {
            stored += values[w][i].times_in;
            miscounted += values[w][i].times_in != values[w][i].times_out;
        }
    }
    printf("%d values stored, %d refused\n", stored, WRITERS * VALUES - stored);
    printf("%d lost or duplicated, %d slots revived\n", miscounted, revived);
    return stored > 0 && miscounted == 0 && revived == 0 ? 0 : 1;
}
