/* `list`: each hold walks a list and updates every node, a cache line each, by dependent loads. */
static struct node {
    OWN_LINE struct node *next;
    uint64_t visits;
} nodes[MOST_LINES];

static inline void walk_list(void *job) {
    for (struct node *node = nodes; node; node = node->next) {
        node->visits++;
    }
    count_and_work(job);
}

static void walk(struct worker *self) {
    repeat(self, walk_list, false);
}

static uint64_t list_workload(struct worker *workers, unsigned count) {
    /* The nodes are linked in a random order, which a prefetcher cannot follow. */
    uint32_t order[DRAWS];
    draw_each_once(order, 0);
    struct node *last = nodes;
    for (unsigned i = 0; i < DRAWS; i++) {
        if (order[i] > 0 && order[i] < shared.config.size) {
            last = last->next = &nodes[order[i]];
        }
    }
    uint64_t ops = run_holders(workers, count, walk);
    for (unsigned i = 0; i < shared.config.size; i++) {
        require(nodes[i].visits == ops, "a node lost an update");
    }
    return ops;
}
