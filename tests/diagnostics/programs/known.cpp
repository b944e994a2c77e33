// A cycle in a function with a long name, deep under `audit`. Usage: known DEPTH
#include <cstdlib>
#include <map>
#include <mutex>
#include <string>

std::mutex accounts, ledger;

template <class Rows> struct Table {
    void rebalance(bool is_forward) {
        std::lock_guard<std::mutex> first(is_forward ? accounts : ledger);
        std::lock_guard<std::mutex> second(is_forward ? ledger : accounts);
    }
};

namespace {
void descend(int depth) {
    if (depth > 0) {
        return descend(depth - 1);
    }
    Table<std::map<std::string, int>> table;
    table.rebalance(true);
    table.rebalance(false);
}
} // namespace

void audit(const char *depth) {
    descend(std::atoi(depth));
}

int main(int, char **argv) {
    audit(argv[1]);
}
