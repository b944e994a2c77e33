/* Old code with functions of its own by libc's names. With LIBRARY the functions, else their user. */
int sem_wait(long id);
int mtx_init(long a, long b, long c, long d);

#ifdef LIBRARY
int sem_wait(long id) {
    return id + 1;
}

int mtx_init(long a, long b, long c, long d) {
    return 1000 * a + 100 * b + 10 * c + d;
}
#else
int main(void) {
    return sem_wait(6) != 7 || mtx_init(1, 2, 3, 4) != 1234;
}
#endif
