// rlock.hpp's behaviour. With an argument, it makes an error that it does not catch.
#include <rlock.hpp>

#include <cassert>
#include <thread>
#if __cplusplus >= 201402L
#include <shared_mutex>
#endif

using namespace std::chrono;

template <class Lock>
struct is_constant : std::integral_constant<bool, (Lock(), true)> {};
static_assert(is_constant<rlock::mutex>() && is_constant<rlock::shared_mutex>(), "");
static_assert(is_constant<rlock::spin_mutex>() && is_constant<rlock::ticket_mutex>(), "");
static_assert(!std::is_move_constructible<rlock::mutex>(), "");
static_assert(std::is_standard_layout<rlock::condition_variable>(), "");
#if __cplusplus >= 202002L
constinit
#endif
    rlock::condition_variable changed;

// A program's own clock, at half speed.
struct slow_clock {
    using duration = nanoseconds;
    using rep = duration::rep;
    using period = duration::period;
    using time_point = std::chrono::time_point<slow_clock>;
    static constexpr bool is_steady = true;
    static time_point now() { return time_point(steady_clock::now().time_since_epoch() / 2); }
};

template <class Function>
void in_another_thread(Function function) {
    std::thread(function).join();
}

template <class Lock>
void excludes() {
    Lock lock;
    volatile long count = 0;
    auto add = [&] {
        for (int i = 0; i < 20000; i++) {
            std::lock_guard<Lock> guard(lock);
            count = count + 1;
        }
    };
    std::thread other(add);
    add();
    other.join();
    assert(count == 40000);
    {
        rlock::lock_guard<Lock> guard(lock);
        in_another_thread([&] { assert(!lock.try_lock()); });
    }
    assert(std::unique_lock<Lock>(lock, std::try_to_lock).owns_lock());
}

// Each waits for a lock that is held, or for a notification.
struct writer {
    template <class Lock, class Time>
    static bool until(Lock &lock, Time time) {
        return std::unique_lock<Lock>(lock, time).owns_lock();
    }
};

struct reader {
    template <class Rep, class Period>
    static bool until(rlock::shared_mutex &lock, duration<Rep, Period> time) {
        return lock.try_lock_shared_for(time) && (lock.unlock_shared(), true);
    }
    template <class Clock, class Duration>
    static bool until(rlock::shared_mutex &lock, time_point<Clock, Duration> time) {
        return lock.try_lock_shared_until(time) && (lock.unlock_shared(), true);
    }
};

struct gate {
    rlock::mutex mutex;
    bool is_open = true;
    void lock() { set(false); }
    void unlock() { set(true); }
    void set(bool value) {
        std::lock_guard<rlock::mutex> guard(mutex);
        is_open = value;
        changed.notify_one();
    }
    template <class Rep, class Period>
    static bool until(gate &it, duration<Rep, Period> time) {
        rlock::unique_lock<rlock::mutex> lock(it.mutex);
        return changed.wait_for(lock, time, [&] { return it.is_open; });
    }
    template <class Clock, class Duration>
    static bool until(gate &it, time_point<Clock, Duration> time) {
        std::unique_lock<rlock::mutex> lock(it.mutex);
        return changed.wait_until(lock, time, [&] { return it.is_open; });
    }
};

template <class Waiter, class Clock, class Lock>
void times_out_on(Lock &lock) {
    auto deadline = Clock::now() + milliseconds(5);
    assert(!Waiter::until(lock, deadline) && Clock::now() >= deadline);
    assert(!Waiter::until(lock, time_point<Clock, hours>::min()));
}

template <class Waiter, class Lock, class Time>
void outlasts_the_holder(Lock &lock, Time for_ever) {
    lock.lock();
    std::thread waiter([&] { assert(Waiter::until(lock, for_ever)); });
    std::this_thread::sleep_for(milliseconds(10));
    lock.unlock();
    waiter.join();
}

template <class Waiter, class Lock>
void keeps_time() {
    Lock lock;
    assert(Waiter::until(lock, seconds(-1)));
    lock.lock();
    in_another_thread([&] {
        times_out_on<Waiter, steady_clock>(lock);
        times_out_on<Waiter, system_clock>(lock);
        times_out_on<Waiter, slow_clock>(lock);
        auto start = steady_clock::now();
        assert(!Waiter::until(lock, duration<double>(0.005)));
        assert(steady_clock::now() - start >= milliseconds(5));
        assert(!Waiter::until(lock, hours::min()));
    });
    lock.unlock();
    outlasts_the_holder<Waiter>(lock, hours::max());
    outlasts_the_holder<Waiter>(lock, steady_clock::time_point::max());
    outlasts_the_holder<Waiter>(lock, time_point<system_clock, hours>::max());
}

void readers_share() {
    rlock::shared_mutex lock;
    {
        rlock::shared_lock_guard<rlock::shared_mutex> guard(lock);
        in_another_thread([&] {
            assert(!lock.try_lock() && lock.try_lock_shared());
            lock.unlock_shared();
#if __cplusplus >= 201402L
            assert(std::shared_lock<rlock::shared_mutex>(lock, milliseconds(1)).owns_lock());
#endif
        });
    }
    assert(rlock_rwlock_trywrlock(lock.native_handle()) == 0 && !lock.try_lock_shared());
}

void takes_several_locks() {
    rlock::mutex first;
    rlock::ticket_mutex second;
    {
        rlock::scoped_lock<rlock::mutex, rlock::ticket_mutex> both(first, second);
        assert(!first.try_lock() && !second.try_lock());
    }
#if __cplusplus >= 201703L
    rlock::spin_mutex third;
    std::scoped_lock all(first, second, third);
    assert(!third.try_lock());
#else
    assert(std::try_lock(first, second) == -1);
#endif
    assert(rlock_mutex_trylock(first.native_handle()) == EBUSY);
}

void cond_may_go_right_after_notify_all() {
    rlock::mutex mutex;
    auto *cond = new rlock::condition_variable;
    std::unique_lock<rlock::mutex> lock(mutex);
    std::thread notifier([&] {
        std::lock_guard<rlock::mutex> guard(mutex);
        cond->notify_all();
        delete cond;
        cond = nullptr;
    });
    cond->wait(lock, [&] { return cond == nullptr; });
    notifier.join();
}

void relock_as_writer() {
    rlock::shared_mutex lock;
    lock.lock();
    lock.lock();
}

#ifdef __cpp_exceptions
template <class Function>
void throws(std::errc expected, Function function) {
    try {
        function();
        assert(false);
    } catch (const std::system_error &error) {
        assert(error.code() == expected);
    }
}
#endif

int main(int count, char **) {
    if (count > 1) {
        relock_as_writer();
    }
    excludes<rlock::mutex>();
    excludes<rlock::shared_mutex>();
    excludes<rlock::spin_mutex>();
    excludes<rlock::ticket_mutex>();
    keeps_time<writer, rlock::mutex>();
    keeps_time<writer, rlock::shared_mutex>();
    keeps_time<reader, rlock::shared_mutex>();
    keeps_time<gate, gate>();
    readers_share();
    takes_several_locks();
    cond_may_go_right_after_notify_all();
#ifdef __cpp_exceptions
    throws(std::errc::resource_deadlock_would_occur, relock_as_writer);
    throws(std::errc::operation_not_permitted, [] {
        std::unique_lock<rlock::mutex> empty;
        changed.wait(empty);
    });
#endif
}
