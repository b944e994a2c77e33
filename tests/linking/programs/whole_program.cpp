// Built with -DLIBRARY, a library that knows nothing of rlock. Otherwise, a program that leaves all
// locking to it, and so refers to none of pthread's calls.
bool locks_are_rlocks();

#ifdef LIBRARY
#include <condition_variable>
#include <cstring>
#include <mutex>

bool locks_are_rlocks() {
    // This call is inside libstdc++.so. glibc leaves an idle cond all zero, and rlock tags it.
    std::condition_variable cond;
    pthread_cond_t zero = PTHREAD_COND_INITIALIZER;
    cond.notify_one();
    // glibc's lock leaves __count zero, and rlock counts its uses there.
    std::mutex mutex;
    std::lock_guard<std::mutex> guard(mutex);
    return std::memcmp(cond.native_handle(), &zero, sizeof zero) != 0 &&
           mutex.native_handle()->__data.__count != 0;
}
#else
#include <cstdio>

int main() { std::puts(locks_are_rlocks() ? "rlock" : "libc"); }
#endif
