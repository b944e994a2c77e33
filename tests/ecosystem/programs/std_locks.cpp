// The C++ standard library's locks. The argument names a case.
#include <cassert>
#include <chrono>
#include <condition_variable>
#include <cstdio>
#include <map>
#include <mutex>
#include <shared_mutex>
#include <stdexcept>
#include <string>
#include <thread>
#include <vector>

using namespace std::chrono_literals;
using std::chrono::steady_clock;
using std::chrono::system_clock;

template <class Body> static void in_threads(int count, Body body) {
    std::vector<std::thread> threads;
    for (int i = 0; i < count; i++) {
        threads.emplace_back(body, i);
    }
    for (auto &thread : threads) {
        thread.join();
    }
}

static void mutex() {
    std::mutex first;
    std::recursive_mutex second;
    long count = 0;
    in_threads(4, [&](int id) {
        for (int i = 0; i < 20000; i++) {
            if (id % 2) {
                std::scoped_lock both(first, second);
                count++;
            } else {
                std::scoped_lock both(second, first);
                std::lock_guard again(second);
                count++;
            }
        }
    });
    assert(count == 80000);
}

static void timed_mutex() {
    std::timed_mutex mutex;
    assert(mutex.try_lock_for(1h));
    in_threads(2, [&](int) {
        auto start = steady_clock::now();
        assert(!mutex.try_lock_for(5ms));
        assert(steady_clock::now() - start >= 5ms);
        assert(!mutex.try_lock_until(system_clock::now() + 1ms));
    });
    mutex.unlock();
}

static void condition_variable() {
    std::mutex mutex;
    std::condition_variable changed;
    int turn = 0;
    in_threads(3, [&](int id) {
        for (int i = 0; i < 500; i++) {
            std::unique_lock lock(mutex);
            assert(changed.wait_for(lock, 1h, [&] { return turn % 3 == id; }));
            turn++;
            changed.notify_all();
        }
    });
    assert(turn == 1500);

    std::unique_lock lock(mutex);
    auto start = steady_clock::now();
    assert(changed.wait_for(lock, 5ms) == std::cv_status::timeout);
    assert(steady_clock::now() - start >= 5ms);
    assert(changed.wait_until(lock, system_clock::now() + 1ms) == std::cv_status::timeout);
}

static void shared_mutex() {
    std::shared_mutex mutex;
    std::map<int, int> squares;
    in_threads(4, [&](int id) {
        for (int i = id; i < 8000; i += 4) {
            {
                std::unique_lock lock(mutex);
                squares[i] = i * i;
            }
            std::shared_lock lock(mutex);
            assert(squares.at(i) == i * i);
        }
    });
    assert(squares.size() == 8000);

    std::shared_timed_mutex timed;
    std::shared_lock reading(timed);
    in_threads(1, [&](int) {
        assert(!timed.try_lock_for(2ms));
        assert(timed.try_lock_shared_for(1h));
        timed.unlock_shared();
    });
}

static void call_once_that_throws() {
    std::once_flag once;
    int runs = 0;
    in_threads(6, [&](int) {
        try {
            std::call_once(once, [&] {
                std::this_thread::sleep_for(2ms);
                if (++runs < 4) {
                    throw std::runtime_error("not yet");
                }
            });
        } catch (const std::runtime_error &) {
        }
    });
    assert(runs == 4);
}

int main(int argc, char **argv) {
    const std::map<std::string, void (*)()> cases = {
        {"mutex", mutex},
        {"timed_mutex", timed_mutex},
        {"condition_variable", condition_variable},
        {"shared_mutex", shared_mutex},
        {"call_once_that_throws", call_once_that_throws},
    };
    assert(argc == 2);
    cases.at(argv[1])();
    std::puts("ok");
}
