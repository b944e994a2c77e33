/* A library that is linked at the top of the address space, and with -DPROGRAM its user. */
#include <pthread.h>

void invert(void);

#ifdef PROGRAM
int main(void) {
    invert();
}
#else
static pthread_mutex_t first, second;

static void nest(pthread_mutex_t *outer, pthread_mutex_t *inner) {
    pthread_mutex_lock(outer);
    pthread_mutex_lock(inner); /* @inner */
    pthread_mutex_unlock(inner);
    pthread_mutex_unlock(outer);
}

void invert(void) {
    nest(&first, &second);
    nest(&second, &first);
}
#endif
