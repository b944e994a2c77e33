// One thread holds many locks, and others block on them. Prints the holder's id once all are asleep.
#include <pthread.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <atomic>
#include <fstream>
#include <rlock.hpp>
#include <shared_mutex>
#include <string>
#include <thread>
#include <vector>

struct account {
    long balance;
    pthread_mutex_t lock;
};

pthread_mutex_t plain, unused, abandoned, recursive = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
pthread_rwlock_t written, read_mostly, idle;
pthread_cond_t cond;
rlock_mutex_t twin;
account accounts[3], *on_heap = new account();
futex_mutex_t small;
spin_lock_t spin;
rlock::mutex ours;
rlock::ticket_mutex ticket;
std::mutex standard;
std::shared_mutex shared;

static std::vector<long> sleepers;

template <class Function>
static void start(const char *name, Function function) {
    std::atomic<long> id{0};
    std::thread([&id, name, function] {
        pthread_setname_np(pthread_self(), name);
        id = syscall(SYS_gettid);
        function();
        pause();
    }).detach();
    while (id == 0) {
        usleep(1000);
    }
    sleepers.push_back(id);
}

// Waiters spin and nap at first, so each thread must be seen asleep many times running.
static void wait_until_asleep() {
    for (int times = 0; times < 20; times++, usleep(2000)) {
        for (long id : sleepers) {
            std::string stat;
            std::getline(std::ifstream("/proc/self/task/" + std::to_string(id) + "/stat"), stat);
            times = stat.find(") S ") == std::string::npos ? 0 : times;
        }
    }
}

static void withdraw(account *from) { pthread_mutex_lock(&from->lock); }

static void by_reference(account &to) { pthread_mutex_lock(&to.lock); }

static void wait_on_cond() {
    pthread_mutex_t own = PTHREAD_MUTEX_INITIALIZER;
    pthread_mutex_lock(&own);
    pthread_cond_wait(&cond, &own);
}

// Overlapping readers make an rwlock keep its readers in per-CPU slots.
static void open_slots(pthread_rwlock_t *lock) {
    const unsigned long slotted = 1ul << 60;
    pthread_rwlock_rdlock(lock);
    for (int i = 0; i < 1000000 && !(*reinterpret_cast<unsigned long *>(lock) & slotted); i++) {
        pthread_rwlock_rdlock(lock);
        pthread_rwlock_unlock(lock);
    }
    pthread_rwlock_unlock(lock);
}

int main() {
    prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
    start("holder", [] {
        for (auto *mutex : {&plain, &recursive, &recursive, &accounts[1].lock, &on_heap->lock}) {
            pthread_mutex_lock(mutex);
        }
        rlock_mutex_lock(&twin);
        pthread_rwlock_wrlock(&written);
        futex_mutex_lock(&small);
        spin_lock(&spin);
        std::lock(ours, ticket, standard, shared);
    });
    wait_until_asleep();
    std::thread([] { pthread_mutex_lock(&abandoned); }).join();
    open_slots(&idle);
    open_slots(&read_mostly);
    pthread_rwlock_rdlock(&read_mostly);
    pthread_rwlock_rdlock(&read_mostly);

    start("plain", [] { pthread_mutex_lock(&plain); });
    start("element", [] { pthread_mutex_lock(&accounts[1].lock); });
    start("heap", [] { withdraw(on_heap); });
    start("reference", [] { by_reference(*on_heap); });
    start("standard", [] { standard.lock(); });
    start("timed", [] { (void)ours.try_lock_for(std::chrono::hours(1)); });
    start("reader", [] { pthread_rwlock_rdlock(&written); });
    start("writer", [] { pthread_rwlock_wrlock(&written); });
    start("small", [] { futex_mutex_lock(&small); });
    start("cond", wait_on_cond);
    start("cond", wait_on_cond);
    wait_until_asleep();
    printf("%ld\n", sleepers[0]);
    fflush(stdout);
    pause();
}
