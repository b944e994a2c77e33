/* A program that waits in C11's locks and in sem_t. */
#include "common.h"

#include <semaphore.h>
#include <threads.h>

static mtx_t outer, inner;
static sem_t ready;

static void *visit(void *unused) {
    EXPECT(mtx_lock(&outer) == thrd_success); /* @visit */
    EXPECT(mtx_unlock(&outer) == thrd_success);
    keep_others_waiting(20);
    EXPECT(sem_post(&ready) == 0); /* @post */
    return unused;
}

int main(void) {
    EXPECT(mtx_init(&outer, mtx_plain) == thrd_success && sem_init(&ready, 0, 0) == 0);
    EXPECT(mtx_init(&inner, mtx_plain) == thrd_success);
    EXPECT(mtx_lock(&outer) == thrd_success); /* @hold */
    pthread_t other = start(visit, NULL);
    keep_others_waiting(20);
    EXPECT(mtx_lock(&inner) == thrd_success && mtx_unlock(&outer) == thrd_success);
    EXPECT(sem_wait(&ready) == 0); /* @wait */
    join(other);
    EXPECT(mtx_lock(&outer) == thrd_success);
    return mtx_unlock(&outer) || mtx_unlock(&inner);
}
