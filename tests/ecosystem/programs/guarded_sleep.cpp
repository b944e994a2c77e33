// Two threads contend for a mutex through one of rlock.hpp's guards.
#include <rlock.hpp>
#include <thread>

rlock::mutex mutex;

void deposit() {
    for (int i = 0; i < 20; i++) {
        rlock::unique_lock<rlock::mutex> lock(mutex);
        std::this_thread::sleep_for(std::chrono::milliseconds(2));
    }
}

int main() {
    std::unique_lock<rlock::mutex> start(mutex);
    std::thread first(deposit), second(deposit);
    start.unlock();
    first.join();
    second.join();
}
