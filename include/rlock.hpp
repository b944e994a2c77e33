/* rlock for C++11 and later: locks with the standard library's interfaces. Link with -lrlock.
 *
 *     rlock::mutex mutex;
 *     long balance RLOCK_GUARDED_BY(mutex);
 *
 *     void deposit(long amount) {
 *         rlock::lock_guard<rlock::mutex> guard(mutex);
 *         balance += amount;
 *     }
 *
 * - The standard's guards work too, but Clang's -Wthread-safety understands only those below.
 * - Every constructor is constexpr, so a global lock is ready before any code runs.
 * - An error throws std::system_error. With -fno-exceptions it prints a message and aborts.
 * - A duration is measured on the monotonic clock. A system_clock deadline follows the wall clock.
 * - Names in rlock::detail, or with "PRIVATE" in them, are not for programs.
 *
 * SPDX-License-Identifier: MIT OR Apache-2.0
 */
#ifndef RLOCK_HPP
#define RLOCK_HPP

#include <cerrno>
#include <chrono>
#include <condition_variable>
#include <cstdio>
#include <cstdlib>
#include <mutex>
#include <system_error>
#include <utility>

#include "rlock.h"

#ifdef __clang__
#define RLOCK_PRIVATE_ANALYSIS(attribute) __attribute__((attribute))
#else
#define RLOCK_PRIVATE_ANALYSIS(attribute)
#endif

/* For a variable: the lock that protects it, or that protects what it points to. */
#define RLOCK_GUARDED_BY(lock) RLOCK_PRIVATE_ANALYSIS(guarded_by(lock))
#define RLOCK_PT_GUARDED_BY(lock) RLOCK_PRIVATE_ANALYSIS(pt_guarded_by(lock))
/* For a function: the locks that its caller must hold, or must not hold. */
#define RLOCK_REQUIRES(...) RLOCK_PRIVATE_ANALYSIS(requires_capability(__VA_ARGS__))
#define RLOCK_REQUIRES_SHARED(...) RLOCK_PRIVATE_ANALYSIS(requires_shared_capability(__VA_ARGS__))
#define RLOCK_EXCLUDES(...) RLOCK_PRIVATE_ANALYSIS(locks_excluded(__VA_ARGS__))
/* For a function that returns with a lock taken, or released. */
#define RLOCK_ACQUIRE(...) RLOCK_PRIVATE_ANALYSIS(acquire_capability(__VA_ARGS__))
#define RLOCK_ACQUIRE_SHARED(...) RLOCK_PRIVATE_ANALYSIS(acquire_shared_capability(__VA_ARGS__))
#define RLOCK_RELEASE(...) RLOCK_PRIVATE_ANALYSIS(release_capability(__VA_ARGS__))
#define RLOCK_RELEASE_SHARED(...) RLOCK_PRIVATE_ANALYSIS(release_shared_capability(__VA_ARGS__))
/* For a function whose body the analysis cannot follow. */
#define RLOCK_NO_THREAD_SAFETY_ANALYSIS RLOCK_PRIVATE_ANALYSIS(no_thread_safety_analysis)

#define RLOCK_PRIVATE_LOCK RLOCK_PRIVATE_ANALYSIS(capability("mutex"))
#define RLOCK_PRIVATE_GUARD RLOCK_PRIVATE_ANALYSIS(scoped_lockable)
#define RLOCK_PRIVATE_TRY RLOCK_PRIVATE_ANALYSIS(try_acquire_capability(true))
#define RLOCK_PRIVATE_TRY_SHARED RLOCK_PRIVATE_ANALYSIS(try_acquire_shared_capability(true))

namespace rlock {
namespace detail {

[[noreturn]] __attribute__((__cold__)) inline void fail(int error, const char *call) {
    std::system_error failure(error, std::generic_category(), call);
#ifdef __cpp_exceptions
    throw failure;
#else
    std::fprintf(stderr, "%s\n", failure.what());
    std::abort();
#endif
}

inline void check(int error, const char *call) {
    if (__builtin_expect(error != 0, 0)) {
        fail(error, call);
    }
}

/* Floating point, so that hours::max() and the like mean "for ever" and do not overflow. */
using nanoseconds = std::chrono::duration<long double, std::nano>;
using steady_deadline = std::chrono::time_point<std::chrono::steady_clock, nanoseconds>;

inline steady_deadline after(nanoseconds period) {
    return steady_deadline(std::chrono::steady_clock::now()) + period;
}

template <class Clock, class Duration>
nanoseconds time_left(const std::chrono::time_point<Clock, Duration> &deadline) {
    return nanoseconds(deadline.time_since_epoch()) - nanoseconds(Clock::now().time_since_epoch());
}

template <class Clock, class Duration>
bool is_ahead(const std::chrono::time_point<Clock, Duration> &deadline) {
    return time_left(deadline).count() > 0;
}

/* Rounds up, and keeps within what 64 bits of nanoseconds can hold. */
inline timespec to_timespec(nanoseconds time) {
    const long long second = 1000000000, latest = 9000000000 * second;
    long long count = 0;
    if (time.count() > 0) {
        count = time < nanoseconds(latest) ? static_cast<long long>(time.count()) + 1 : latest;
    }
    timespec result = {};
    result.tv_sec = count / second;
    result.tv_nsec = count % second;
    return result;
}

/* A deadline on one of the kernel's two clocks. For a program's own clock, it is an estimate. */
struct kernel_deadline {
    clockid_t clock;
    timespec time;

    template <class Duration>
    explicit kernel_deadline(const std::chrono::time_point<std::chrono::system_clock, Duration> &at)
        : clock(CLOCK_REALTIME), time(to_timespec(at.time_since_epoch())) {}

    template <class Clock, class Duration>
    explicit kernel_deadline(const std::chrono::time_point<Clock, Duration> &at)
        : clock(CLOCK_MONOTONIC), time() {
        nanoseconds left = time_left(at);
        clock_gettime(clock, &time);
        time = to_timespec(left + std::chrono::seconds(time.tv_sec) + nanoseconds(time.tv_nsec));
    }
};

/* Calls `clocklock` until it succeeds, or the deadline's own clock says that the time is up. */
template <class Lock, class Deadline>
bool lock_until(int (*clocklock)(Lock *, clockid_t, const timespec *), Lock *lock,
                const Deadline &deadline, const char *call) {
    do {
        kernel_deadline until(deadline);
        int error = clocklock(lock, until.clock, &until.time);
        if (error != ETIMEDOUT) {
            check(error, call);
            return true;
        }
    } while (is_ahead(deadline));
    return false;
}

}  // namespace detail

/* std::mutex and std::timed_mutex. */
class RLOCK_PRIVATE_LOCK mutex {
public:
    using native_handle_type = rlock_mutex_t *;

    constexpr mutex() noexcept : native_() {}
    mutex(const mutex &) = delete;
    mutex &operator=(const mutex &) = delete;

    void lock() RLOCK_ACQUIRE() { detail::check(rlock_mutex_lock(&native_), "rlock::mutex::lock"); }
    bool try_lock() noexcept RLOCK_PRIVATE_TRY { return rlock_mutex_trylock(&native_) == 0; }
    void unlock() noexcept RLOCK_RELEASE() { rlock_mutex_unlock(&native_); }

    template <class Rep, class Period>
    bool try_lock_for(const std::chrono::duration<Rep, Period> &period) RLOCK_PRIVATE_TRY {
        return try_lock_until(detail::after(period));
    }

    template <class Clock, class Duration>
    bool try_lock_until(const std::chrono::time_point<Clock, Duration> &deadline) RLOCK_PRIVATE_TRY {
        return detail::lock_until(rlock_mutex_clocklock, &native_, deadline,
                                  "rlock::mutex::try_lock_until");
    }

    native_handle_type native_handle() noexcept { return &native_; }

private:
    rlock_mutex_t native_;
};

/* std::shared_mutex and std::shared_timed_mutex. Readers pass waiting writers, as in libstdc++.
 * The writer's thread gets resource_deadlock_would_occur if it waits for the lock again. */
class RLOCK_PRIVATE_LOCK shared_mutex {
public:
    using native_handle_type = rlock_rwlock_t *;

    constexpr shared_mutex() noexcept : native_() {}
    shared_mutex(const shared_mutex &) = delete;
    shared_mutex &operator=(const shared_mutex &) = delete;

    void lock() RLOCK_ACQUIRE() {
        detail::check(rlock_rwlock_wrlock(&native_), "rlock::shared_mutex::lock");
    }
    bool try_lock() noexcept RLOCK_PRIVATE_TRY { return rlock_rwlock_trywrlock(&native_) == 0; }
    void unlock() noexcept RLOCK_RELEASE() { rlock_rwlock_unlock(&native_); }

    template <class Rep, class Period>
    bool try_lock_for(const std::chrono::duration<Rep, Period> &period) RLOCK_PRIVATE_TRY {
        return try_lock_until(detail::after(period));
    }

    template <class Clock, class Duration>
    bool try_lock_until(const std::chrono::time_point<Clock, Duration> &deadline) RLOCK_PRIVATE_TRY {
        return detail::lock_until(rlock_rwlock_clockwrlock, &native_, deadline,
                                  "rlock::shared_mutex::try_lock_until");
    }

    void lock_shared() RLOCK_ACQUIRE_SHARED() {
        detail::check(rlock_rwlock_rdlock(&native_), "rlock::shared_mutex::lock_shared");
    }
    bool try_lock_shared() noexcept RLOCK_PRIVATE_TRY_SHARED {
        return rlock_rwlock_tryrdlock(&native_) == 0;
    }
    void unlock_shared() noexcept RLOCK_RELEASE_SHARED() { rlock_rwlock_unlock(&native_); }

    template <class Rep, class Period>
    bool try_lock_shared_for(const std::chrono::duration<Rep, Period> &period)
        RLOCK_PRIVATE_TRY_SHARED {
        return try_lock_shared_until(detail::after(period));
    }

    template <class Clock, class Duration>
    bool try_lock_shared_until(const std::chrono::time_point<Clock, Duration> &deadline)
        RLOCK_PRIVATE_TRY_SHARED {
        return detail::lock_until(rlock_rwlock_clockrdlock, &native_, deadline,
                                  "rlock::shared_mutex::try_lock_shared_until");
    }

    native_handle_type native_handle() noexcept { return &native_; }

private:
    rlock_rwlock_t native_;
};

using timed_mutex = mutex;
using shared_timed_mutex = shared_mutex;

/* Four bytes. Its waiters back off and yield, and never sleep. */
class RLOCK_PRIVATE_LOCK spin_mutex {
public:
    using native_handle_type = rlock_small_spin_t *;

    constexpr spin_mutex() noexcept : native_() {}
    spin_mutex(const spin_mutex &) = delete;
    spin_mutex &operator=(const spin_mutex &) = delete;

    void lock() noexcept RLOCK_ACQUIRE() { rlock_small_spin_lock(&native_); }
    bool try_lock() noexcept RLOCK_PRIVATE_TRY { return rlock_small_spin_trylock(&native_) == 0; }
    void unlock() noexcept RLOCK_RELEASE() { rlock_small_spin_unlock(&native_); }

    native_handle_type native_handle() noexcept { return &native_; }

private:
    rlock_small_spin_t native_;
};

/* Serves its waiters in order of arrival. */
class RLOCK_PRIVATE_LOCK ticket_mutex {
public:
    using native_handle_type = rlock_ticket_lock_t *;

    constexpr ticket_mutex() noexcept : native_() {}
    ticket_mutex(const ticket_mutex &) = delete;
    ticket_mutex &operator=(const ticket_mutex &) = delete;

    void lock() noexcept RLOCK_ACQUIRE() { rlock_ticket_lock(&native_); }
    bool try_lock() noexcept RLOCK_PRIVATE_TRY { return rlock_ticket_trylock(&native_) == 0; }
    void unlock() noexcept RLOCK_RELEASE() { rlock_ticket_unlock(&native_); }

    native_handle_type native_handle() noexcept { return &native_; }

private:
    rlock_ticket_lock_t native_;
};

/* std::condition_variable, for rlock::mutex. A wait is a cancellation point, and fails with
 * operation_not_permitted unless `lock` owns its mutex. */
class condition_variable {
public:
    using native_handle_type = rlock_cond_t *;

    constexpr condition_variable() noexcept : native_() {}
    condition_variable(const condition_variable &) = delete;
    condition_variable &operator=(const condition_variable &) = delete;
    /* It may follow notify_all at once: it waits until the woken threads have left the object. */
    ~condition_variable() { rlock_cond_destroy(&native_); }

    void notify_one() noexcept { rlock_cond_signal(&native_); }
    void notify_all() noexcept { rlock_cond_broadcast(&native_); }

    void wait(std::unique_lock<mutex> &lock) {
        check(rlock_cond_wait(&native_, held_mutex(lock)));
    }

    template <class Predicate>
    void wait(std::unique_lock<mutex> &lock, Predicate is_ready) {
        while (!is_ready()) {
            wait(lock);
        }
    }

    template <class Clock, class Duration>
    std::cv_status wait_until(std::unique_lock<mutex> &lock,
                              const std::chrono::time_point<Clock, Duration> &deadline) {
        detail::kernel_deadline until(deadline);
        int error = rlock_cond_clockwait(&native_, held_mutex(lock), until.clock, &until.time);
        check(error == ETIMEDOUT ? 0 : error);
        // An early time-out counts as a spurious wake-up. Waiting again could miss a notification.
        bool is_late = error == ETIMEDOUT && !detail::is_ahead(deadline);
        return is_late ? std::cv_status::timeout : std::cv_status::no_timeout;
    }

    template <class Clock, class Duration, class Predicate>
    bool wait_until(std::unique_lock<mutex> &lock,
                    const std::chrono::time_point<Clock, Duration> &deadline, Predicate is_ready) {
        while (!is_ready()) {
            if (wait_until(lock, deadline) == std::cv_status::timeout) {
                return static_cast<bool>(is_ready());
            }
        }
        return true;
    }

    template <class Rep, class Period>
    std::cv_status wait_for(std::unique_lock<mutex> &lock,
                            const std::chrono::duration<Rep, Period> &period) {
        return wait_until(lock, detail::after(period));
    }

    template <class Rep, class Period, class Predicate>
    bool wait_for(std::unique_lock<mutex> &lock, const std::chrono::duration<Rep, Period> &period,
                  Predicate is_ready) {
        return wait_until(lock, detail::after(period), std::move(is_ready));
    }

    native_handle_type native_handle() noexcept { return &native_; }

private:
    static void check(int error) { detail::check(error, "rlock::condition_variable::wait"); }

    static rlock_mutex_t *held_mutex(std::unique_lock<mutex> &lock) {
        check(lock.owns_lock() ? 0 : EPERM);
        return lock.mutex()->native_handle();
    }

    rlock_cond_t native_;
};

/* std::lock_guard, for the analysis. */
template <class Mutex>
class RLOCK_PRIVATE_GUARD lock_guard {
public:
    using mutex_type = Mutex;

    explicit lock_guard(Mutex &lock) RLOCK_ACQUIRE(lock) : lock_(lock) { lock.lock(); }
    lock_guard(Mutex &lock, std::adopt_lock_t) RLOCK_REQUIRES(lock) : lock_(lock) {}
    lock_guard(const lock_guard &) = delete;
    lock_guard &operator=(const lock_guard &) = delete;
    ~lock_guard() RLOCK_RELEASE() { lock_.unlock(); }

private:
    Mutex &lock_;
};

/* The same for a reader. */
template <class Mutex>
class RLOCK_PRIVATE_GUARD shared_lock_guard {
public:
    using mutex_type = Mutex;

    explicit shared_lock_guard(Mutex &lock) RLOCK_ACQUIRE_SHARED(lock) : lock_(lock) {
        lock.lock_shared();
    }
    shared_lock_guard(Mutex &lock, std::adopt_lock_t) RLOCK_REQUIRES_SHARED(lock) : lock_(lock) {}
    shared_lock_guard(const shared_lock_guard &) = delete;
    shared_lock_guard &operator=(const shared_lock_guard &) = delete;
    ~shared_lock_guard() RLOCK_RELEASE() { lock_.unlock_shared(); }

private:
    Mutex &lock_;
};

/* std::scoped_lock for two locks, since the analysis cannot follow a parameter pack. */
template <class First, class Second>
class RLOCK_PRIVATE_GUARD scoped_lock {
public:
    scoped_lock(First &first, Second &second) RLOCK_ACQUIRE(first, second)
        : first_(first), second_(second) {
        std::lock(first, second);
    }
    scoped_lock(const scoped_lock &) = delete;
    scoped_lock &operator=(const scoped_lock &) = delete;
    ~scoped_lock() RLOCK_RELEASE() {
        first_.unlock();
        second_.unlock();
    }

private:
    First &first_;
    Second &second_;
};

/* A std::unique_lock with only the constructors that the analysis can follow. It cannot be moved. */
template <class Mutex>
class RLOCK_PRIVATE_GUARD unique_lock : public std::unique_lock<Mutex> {
    using base = std::unique_lock<Mutex>;

public:
    explicit unique_lock(Mutex &held) RLOCK_ACQUIRE(held) : base(held) {}
    unique_lock(Mutex &held, std::adopt_lock_t tag) RLOCK_REQUIRES(held) : base(held, tag) {}
    unique_lock(Mutex &later, std::defer_lock_t tag) RLOCK_EXCLUDES(later) : base(later, tag) {}
    ~unique_lock() RLOCK_RELEASE() {}

    void lock() RLOCK_ACQUIRE() { base::lock(); }
    bool try_lock() RLOCK_PRIVATE_TRY { return base::try_lock(); }
    void unlock() RLOCK_RELEASE() { base::unlock(); }
};

}  // namespace rlock

#endif
