/* It makes no lock call itself, so --as-needed would drop a plain -l. */
int locks_are_rlocks(void);

int main(void) { return !locks_are_rlocks(); }
