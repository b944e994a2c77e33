/* Seeded tables of random numbers, made before the timing so that every lock meets the same. */
enum { DRAWS = 4096 };

static uint32_t *new_draws(unsigned tables) {
    return (uint32_t *)allocate(tables * DRAWS, sizeof(uint32_t));
}

/* A 64-bit linear congruential generator, of which only the top bits are used. */
static double next_fraction(uint64_t *state) {
    *state = *state * UINT64_C(6364136223846793005) + 1;
    return (double)(*state >> 11) / (double)(UINT64_C(1) << 53);
}

static void shuffle(uint32_t *table, uint64_t seed) {
    uint64_t state = (seed + 1) * UINT64_C(0x9e3779b97f4a7c15);
    for (unsigned i = DRAWS - 1; i > 0; i--) {
        unsigned other = (unsigned)(next_fraction(&state) * (i + 1));
        uint32_t moved = table[i];
        table[i] = table[other];
        table[other] = moved;
    }
}

static void draw_each_once(uint32_t *table, uint64_t seed) {
    for (unsigned i = 0; i < DRAWS; i++) {
        table[i] = i;
    }
    shuffle(table, seed);
}

/* The expected order statistics of an exponential sample: the longest is nine times the mean. */
static void draw_exponential(uint32_t *table, uint64_t mean, uint64_t seed) {
    require(mean < UINT32_MAX / 9, "the mean is too long");
    double value = 0;
    for (unsigned i = 0; i < DRAWS; i++) {
        value += (double)mean / (DRAWS - i);
        table[i] = (uint32_t)(value + 0.5);
    }
    shuffle(table, seed);
}

/* Numbers below `choices`, with k appearing in proportion to 1 / (k + 1). */
static void draw_zipf(uint32_t *table, unsigned choices, uint64_t seed) {
    double total = 0;
    for (unsigned k = 0; k < choices; k++) {
        total += 1.0 / (k + 1);
    }
    unsigned choice = 0;
    double covered = 1;
    for (unsigned i = 0; i < DRAWS; i++) {
        while (covered < total * (i + 0.5) / DRAWS) {
            choice++;
            covered += 1.0 / (choice + 1);
        }
        table[i] = choice;
    }
    shuffle(table, seed);
}

/* How often a thread that went round its table for `ops` operations used this entry. */
static uint64_t times_drawn(unsigned entry, uint64_t ops) {
    return ops / DRAWS + (entry < ops % DRAWS);
}
