/* Stacks that are hard to read. Each scenario ends in a lock-order cycle, whose report shows them. */
#include "common.h"
#include <sys/mman.h>
#include <ucontext.h>

static pthread_mutex_t first = PTHREAD_MUTEX_INITIALIZER, second = PTHREAD_MUTEX_INITIALIZER;

FRAME static void take_both(pthread_mutex_t *outer, pthread_mutex_t *inner) {
    pthread_mutex_lock(outer);
    pthread_mutex_lock(inner);
    pthread_mutex_unlock(inner);
    pthread_mutex_unlock(outer);
    NO_TAIL_CALL;
}

FRAME static void make_cycle(void) {
    take_both(&first, &second);
    take_both(&second, &first);
    NO_TAIL_CALL;
}

/* GCC describes a frame that is both over-aligned and of variable size with DWARF expressions. */
FRAME static void with_array(int size, void (*inner)(void)) {
    _Alignas(64) char aligned[64];
    char array[size];
    __asm__ volatile("" : : "r"(aligned), "r"(array) : "memory");
    inner();
    NO_TAIL_CALL;
}

static void realigned(void) {
    with_array(100 + (observer & 1), make_cycle);
    NO_TAIL_CALL;
}

static void handler(int number) {
    (void)number;
    make_cycle();
    NO_TAIL_CALL;
}

static void signalled(void) {
    static char other_stack[1 << 16];
    struct sigaction action = {.sa_handler = handler, .sa_flags = SA_ONSTACK};
    EXPECT(sigaltstack(&(stack_t){.ss_sp = other_stack, .ss_size = sizeof other_stack}, NULL) == 0);
    EXPECT(sigaction(SIGUSR1, &action, NULL) == 0);
    raise(SIGUSR1);
    NO_TAIL_CALL;
}

static int array_size;

FRAME static void with_plain_array(void) {
    char array[array_size];
    __asm__ volatile("" : : "r"(array) : "memory");
    make_cycle();
    NO_TAIL_CALL;
}

static void coroutine(void) {
    with_plain_array();
    NO_TAIL_CALL;
}

/* The second stack is smaller by just what its array is. So the inner frames are where they were,
 * and the old size of the array's frame leads to a page that can no longer be read. */
static void shrunk(void) {
    enum { ROOM = 1 << 15 };
    char *memory = mmap(NULL, 8 * ROOM, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    for (array_size = 5 * ROOM; array_size > 0; array_size -= 4 * ROOM) {
        static ucontext_t outside, inside;
        EXPECT(mprotect(memory, ROOM + array_size, PROT_READ | PROT_WRITE) == 0);
        getcontext(&inside);
        inside.uc_stack = (stack_t){.ss_sp = memory, .ss_size = ROOM + array_size};
        inside.uc_link = &outside;
        makecontext(&inside, coroutine, 0);
        swapcontext(&outside, &inside);
        EXPECT(mprotect(memory, 8 * ROOM, PROT_NONE) == 0);
    }
}

int main(int count, char **argv) {
    (void)count;
    static const struct scenario SCENARIOS[] = {
        SCENARIO(realigned), SCENARIO(signalled), SCENARIO(shrunk),
    };
    return run_scenario(SCENARIOS, COUNT(SCENARIOS), argv);
}
