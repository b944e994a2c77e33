/* One thread earns 10 a million times while another spends 10 as often. With atomic adds the
 * balance ends where it began. */
#include <inttypes.h>
#include <pthread.h>
#include <rlock.h>
#include <stdio.h>

enum { OPENING_BALANCE = 100, TIMES = 1000000 };

static int32_t balance = OPENING_BALANCE;

static void *earn(void *unused) {
    for (int i = 0; i < TIMES; i++) {
        rlock_atomic_i32_add(&balance, 10);
    }
    return unused;
}

static void spend(void) {
    for (int i = 0; i < TIMES; i++) {
        rlock_atomic_i32_add(&balance, -10);
    }
}

int main(void) {
    pthread_t earner;
    if (pthread_create(&earner, NULL, earn, NULL) != 0) {
        fputs("cannot start a thread\n", stderr);
        return 1;
    }
    spend();
    pthread_join(earner, NULL);
    printf("balance: %" PRId32 "\n", balance);
    return balance == OPENING_BALANCE ? 0 : 1;
}
