/*
 * `hash`: each hold adds a random key to a chained hash table, or removes it if it is there.
 * `lru`: each hold looks up a skewed key in a cache, and a miss evicts the entry used longest ago.
 */
enum { KEYS = DRAWS, CHAIN_BITS = 10, CACHED = 256 };

struct __attribute__((aligned(64))) entry {
    struct entry *next; /* in its chain */
    struct entry *newer;
    struct entry *older;
    uint32_t key;
    uint64_t uses;
};

static struct table {
    OWN_LINE struct entry *chains[1 << CHAIN_BITS];
    OWN_LINE struct entry ends; /* of the ring of cached entries: its `newer` is the oldest */
    OWN_LINE struct entry entries[KEYS];
} table;

/* The link that points to the key's entry, or else the null link at the end of its chain. */
static inline struct entry **find_link(uint32_t key) {
    struct entry **link = &table.chains[key * UINT32_C(0x9e3779b1) >> (32 - CHAIN_BITS)];
    while (*link && (*link)->key != key) {
        link = &(*link)->next;
    }
    return link;
}

static inline void toggle(uint32_t key) {
    struct entry **link = find_link(key);
    if (*link) {
        *link = (*link)->next;
    } else {
        *link = &table.entries[key];
        (*link)->next = NULL;
    }
}

static inline void make_newest(struct entry *entry) {
    entry->newer = &table.ends;
    entry->older = table.ends.older;
    entry->older->newer = table.ends.older = entry;
}

static inline void use_hash(void *job) {
    uint32_t key = ((struct job *)job)->key;
    toggle(key);
    table.entries[key].uses++;
    count_and_work(job);
}

static inline void use_cache(void *job) {
    uint32_t key = ((struct job *)job)->key;
    struct entry *leaving = *find_link(key);
    if (!leaving) {
        leaving = table.ends.newer;
        toggle(leaving->key);
        toggle(key);
    }
    leaving->newer->older = leaving->older;
    leaving->older->newer = leaving->newer;
    make_newest(&table.entries[key]);
    table.entries[key].uses++;
    count_and_work(job);
}

static void hash_keys(struct worker *self) {
    repeat(self, use_hash, true);
}

static void cache_keys(struct worker *self) {
    repeat(self, use_cache, true);
}

static void number_entries(void) {
    for (unsigned key = 0; key < KEYS; key++) {
        table.entries[key].key = key;
    }
}

static uint64_t hash_workload(struct worker *workers, unsigned count) {
    number_entries();
    for (unsigned i = 0; i < count; i++) {
        workers[i].draws = new_draws(1);
        draw_each_once(workers[i].draws, i);
    }
    uint64_t ops = run_holders(workers, count, hash_keys);
    for (unsigned key = 0; key < KEYS; key++) {
        require((*find_link(key) != NULL) == table.entries[key].uses % 2, "the table lost a key");
    }
    return ops;
}

static uint64_t lru_workload(struct worker *workers, unsigned count) {
    number_entries();
    table.ends.newer = table.ends.older = &table.ends;
    for (unsigned key = 0; key < CACHED; key++) {
        toggle(key);
        make_newest(&table.entries[key]);
    }
    for (unsigned i = 0; i < count; i++) {
        workers[i].draws = new_draws(1);
        draw_zipf(workers[i].draws, KEYS, i);
    }
    uint64_t ops = run_holders(workers, count, cache_keys);
    struct entry *entry = table.ends.newer;
    for (unsigned i = 0; i < CACHED; i++, entry = entry->newer) {
        require(*find_link(entry->key) == entry, "the cache lost an entry");
    }
    require(entry == &table.ends, "the cache has grown");
    return ops;
}
