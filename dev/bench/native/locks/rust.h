/* The peer in dev/bench/rust_peers that PEER names. The sizes are asserted there. */
typedef struct {
    uint64_t words[5];
} bench_mutex;

typedef struct {
    uint64_t words[8];
} bench_cond, bench_rwlock, bench_barrier;

#define PASTE(peer, name) peer##_##name
#define OF_PEER(peer, name) PASTE(peer, name)
#define mutex_init(mutex, kind) OF_PEER(PEER, new_mutex)(mutex)
#define mutex_lock OF_PEER(PEER, lock)
#define mutex_unlock OF_PEER(PEER, unlock)
#define cond_init OF_PEER(PEER, new_cond)
#define cond_wait OF_PEER(PEER, wait)
#define cond_signal OF_PEER(PEER, signal)
#define cond_broadcast OF_PEER(PEER, broadcast)
#define rwlock_init OF_PEER(PEER, new_rwlock)
#define read_lock OF_PEER(PEER, read)
#define read_unlock OF_PEER(PEER, end_read)
#define write_lock OF_PEER(PEER, write)
#define write_unlock OF_PEER(PEER, end_write)

bool OF_PEER(PEER, new_mutex)(bench_mutex *mutex);
void mutex_lock(bench_mutex *mutex);
void mutex_unlock(bench_mutex *mutex);
bool cond_init(bench_cond *cond);
void cond_wait(bench_cond *cond, bench_mutex *mutex);
void cond_signal(bench_cond *cond);
void cond_broadcast(bench_cond *cond);
bool rwlock_init(bench_rwlock *rwlock);
void read_lock(bench_rwlock *rwlock);
void read_unlock(bench_rwlock *rwlock);
void write_lock(bench_rwlock *rwlock);
void write_unlock(bench_rwlock *rwlock);

#ifdef HAS_BARRIER
#define barrier_init OF_PEER(PEER, new_barrier)
#define barrier_wait OF_PEER(PEER, meet)
bool barrier_init(bench_barrier *barrier, unsigned count);
void barrier_wait(bench_barrier *barrier);
#endif
