/* A trip takes a seat on each of its flights, or on none. Trips name their flights in any order,
 * which would deadlock; rlock_mutex_lock_all locks them in one fixed order instead. */
#include <pthread.h>
#include <rlock.h>
#include <stdio.h>
#include <stdlib.h>

enum { FLIGHTS = 8, LEGS = 3, SEATS = 100000, AGENTS = 8, REQUESTS = 50000 };

static struct flight {
    rlock_mutex_t mutex;
    int seats_left;
} flights[FLIGHTS];

/* Each agent keeps its own books, to be compared with the flights' at the end. */
struct agent {
    pthread_t thread;
    unsigned seed;
    int trips;
    int seats_sold[FLIGHTS];
};

static bool book(const int trip[LEGS]) {
    rlock_mutex_t *mutexes[LEGS];
    for (int leg = 0; leg < LEGS; leg++) {
        mutexes[leg] = &flights[trip[leg]].mutex;
    }
    rlock_mutex_lock_all(mutexes, LEGS);
    bool has_room = true;
    for (int leg = 0; leg < LEGS; leg++) {
        has_room = has_room && flights[trip[leg]].seats_left > 0;
    }
    for (int leg = 0; has_room && leg < LEGS; leg++) {
        flights[trip[leg]].seats_left--;
    }
    rlock_mutex_unlock_all(mutexes, LEGS);
    return has_room;
}

static void *serve(void *argument) {
    struct agent *agent = argument;
    for (int request = 0; request < REQUESTS; request++) {
        /* Three different flights: an odd stride visits all eight before it repeats. */
        int first = rand_r(&agent->seed) % FLIGHTS;
        int stride = rand_r(&agent->seed) % FLIGHTS | 1;
        int trip[LEGS] = {first, (first + stride) % FLIGHTS, (first + 2 * stride) % FLIGHTS};
        if (book(trip)) {
            agent->trips++;
            for (int leg = 0; leg < LEGS; leg++) {
                agent->seats_sold[trip[leg]]++;
            }
        }
    }
    return NULL;
}

int main(void) {
    static struct agent agents[AGENTS];
    for (int f = 0; f < FLIGHTS; f++) {
        rlock_mutex_init(&flights[f].mutex, NULL);
        flights[f].seats_left = SEATS;
    }
    for (int a = 0; a < AGENTS; a++) {
        agents[a].seed = (unsigned)a + 1;
        if (pthread_create(&agents[a].thread, NULL, serve, &agents[a]) != 0) {
            fputs("cannot start a thread\n", stderr);
            return 1;
        }
    }
    int trips = 0;
    for (int a = 0; a < AGENTS; a++) {
        pthread_join(agents[a].thread, NULL);
        trips += agents[a].trips;
    }

    /* A partial trip would leave a seat taken that no agent sold. */
    bool right = trips > 0;
    for (int f = 0; f < FLIGHTS; f++) {
        int sold = 0;
        for (int a = 0; a < AGENTS; a++) {
            sold += agents[a].seats_sold[f];
        }
        printf("flight %d: %d sold, %d left\n", f, sold, flights[f].seats_left);
        right = right && sold <= SEATS && sold + flights[f].seats_left == SEATS;
    }
    printf("%d trips booked, %d refused\n", trips, AGENTS * REQUESTS - trips);
    return right ? 0 : 1;
}
