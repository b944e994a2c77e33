/* parking_lot, through the static library in bench/parking_lot. Each object fits in a word. */
struct pl_mutex {
    uintptr_t word;
};

struct pl_cond {
    uintptr_t word;
};

struct pl_rwlock {
    uintptr_t word;
};

void pl_mutex_init(struct pl_mutex *mutex);
void pl_cond_init(struct pl_cond *cond);
void pl_rwlock_init(struct pl_rwlock *rwlock);
void pl_mutex_lock(struct pl_mutex *mutex);
void pl_mutex_unlock(struct pl_mutex *mutex);
void pl_cond_wait(struct pl_cond *cond, struct pl_mutex *mutex);
void pl_cond_signal(struct pl_cond *cond);
void pl_cond_broadcast(struct pl_cond *cond);
void pl_read_lock(struct pl_rwlock *rwlock);
void pl_read_unlock(struct pl_rwlock *rwlock);
void pl_write_lock(struct pl_rwlock *rwlock);
void pl_write_unlock(struct pl_rwlock *rwlock);

typedef struct pl_mutex bench_mutex;
typedef struct pl_cond bench_cond;
typedef struct pl_rwlock bench_rwlock;

static inline bool mutex_init(bench_mutex *mutex, const char *kind) {
    pl_mutex_init(mutex);
    return strcmp(kind, "default") == 0;
}

static inline bool cond_init(bench_cond *cond) {
    pl_cond_init(cond);
    return true;
}

static inline bool rwlock_init(bench_rwlock *rwlock) {
    pl_rwlock_init(rwlock);
    return true;
}

static inline void mutex_lock(bench_mutex *mutex) {
    pl_mutex_lock(mutex);
}

static inline void mutex_unlock(bench_mutex *mutex) {
    pl_mutex_unlock(mutex);
}

static inline void cond_wait(bench_cond *cond, bench_mutex *mutex) {
    pl_cond_wait(cond, mutex);
}

static inline void cond_signal(bench_cond *cond) {
    pl_cond_signal(cond);
}

static inline void cond_broadcast(bench_cond *cond) {
    pl_cond_broadcast(cond);
}

static inline void read_lock(bench_rwlock *rwlock) {
    pl_read_lock(rwlock);
}

static inline void read_unlock(bench_rwlock *rwlock) {
    pl_read_unlock(rwlock);
}

static inline void write_lock(bench_rwlock *rwlock) {
    pl_write_lock(rwlock);
}

static inline void write_unlock(bench_rwlock *rwlock) {
    pl_write_unlock(rwlock);
}
