// Clang's -Wthread-safety must warn of each line that ends in "wrong", and of no other.
#include <rlock.hpp>

rlock::mutex mutex;
rlock::shared_mutex shared;
rlock::spin_mutex spin;
rlock::ticket_mutex ticket;
rlock::condition_variable changed;
int balance RLOCK_GUARDED_BY(mutex), setting RLOCK_GUARDED_BY(shared);
int hits RLOCK_GUARDED_BY(spin), *turn RLOCK_PT_GUARDED_BY(ticket);

void needs_the_mutex() RLOCK_REQUIRES(mutex);
void takes_the_mutex() RLOCK_EXCLUDES(mutex);

void unguarded() {
    balance++;          // wrong
    hits++;             // wrong
    ++*turn;            // wrong
    needs_the_mutex();  // wrong
}

void guarded() {
    {
        rlock::lock_guard<rlock::mutex> guard(mutex);
        needs_the_mutex();
        takes_the_mutex();  // wrong
    }
    balance++;  // wrong
    rlock::scoped_lock<rlock::spin_mutex, rlock::ticket_mutex> both(spin, ticket);
    *turn += hits;
}

void reads() {
    rlock::shared_lock_guard<rlock::shared_mutex> guard(shared);
    int seen = setting;
    setting = seen + 1;  // wrong
}

void waits() {
    rlock::unique_lock<rlock::mutex> lock(mutex, std::defer_lock);
    balance++;  // wrong
    lock.lock();
    while (balance == 0) {
        changed.wait(lock);
    }
    lock.unlock();
    balance++;  // wrong
}

int tries() {
    if (mutex.try_lock_for(std::chrono::seconds(1))) {
        rlock::unique_lock<rlock::mutex> lock(mutex, std::adopt_lock);
        return balance;
    }
    if (shared.try_lock_shared_for(std::chrono::seconds(1))) {
        rlock::shared_lock_guard<rlock::shared_mutex> guard(shared, std::adopt_lock);
        return setting;
    }
    if (shared.try_lock_for(std::chrono::seconds(1))) {
        rlock::lock_guard<rlock::shared_mutex> guard(shared, std::adopt_lock);
        return ++setting;
    }
    return balance;  // wrong
}

void forgets_to_unlock() {
    spin.lock();
}  // wrong
