/* Waits for a post from its own signal handler. */
#include <semaphore.h>
#include <signal.h>
#include <unistd.h>

static sem_t sem;

static void post(int number) {
    (void)number;
    sem_post(&sem);
}

int main(void) {
    sem_init(&sem, 0, 0);
    sigaction(SIGALRM, &(struct sigaction){.sa_handler = post, .sa_flags = SA_RESTART}, NULL);
    ualarm(20000, 0);
    return sem_wait(&sem);
}
