/* Threads count the letters of many files into one array of 26 atomics, and get what one thread
 * gets alone. It reads the files named as arguments, or else makes some up. */
#include <inttypes.h>
#include <pthread.h>
#include <rlock.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { LETTERS = 26, THREADS = 8, MADE_UP_FILES = 32, MADE_UP_LINES = 1000 };

static FILE **files;
static uint32_t file_count;
static uint32_t next_file;

static void *need(void *pointer, const char *what) {
    if (pointer == NULL) {
        perror(what);
        exit(1);
    }
    return pointer;
}

static FILE *make_up_file(void) {
    static const char alphabet[] = "abcdefghijklmnopqrstuvwxyz ETAOIN, .";
    FILE *file = need(tmpfile(), "temporary file");
    for (int line = 0; line < MADE_UP_LINES; line++) {
        for (int column = 0; column < 60; column++) {
            fputc(alphabet[(size_t)rand() % strlen(alphabet)], file);
        }
        fputc('\n', file);
    }
    return file;
}

/* Takes files until none is left. */
static void *count_letters(void *argument) {
    uint64_t *counts = argument;
    for (uint32_t i; (i = rlock_atomic_u32_fetch_add(&next_file, 1)) < file_count;) {
        rewind(files[i]);
        for (int c; (c = fgetc(files[i])) != EOF;) {
            if (c >= 'a' && c <= 'z') {
                rlock_atomic_u64_add(&counts[c - 'a'], 1);
            } else if (c >= 'A' && c <= 'Z') {
                rlock_atomic_u64_add(&counts[c - 'A'], 1);
            }
        }
        if (ferror(files[i])) {
            need(NULL, "reading a file");
        }
    }
    return NULL;
}

int main(int argc, char **argv) {
    file_count = argc > 1 ? (uint32_t)argc - 1 : MADE_UP_FILES;
    files = need(calloc(file_count, sizeof *files), "calloc");
    for (uint32_t i = 0; i < file_count; i++) {
        files[i] = argc > 1 ? need(fopen(argv[i + 1], "r"), argv[i + 1]) : make_up_file();
    }

    uint64_t alone[LETTERS] = {0};
    count_letters(alone);

    uint64_t together[LETTERS] = {0};
    pthread_t threads[THREADS];
    next_file = 0;
    for (int i = 0; i < THREADS; i++) {
        if (pthread_create(&threads[i], NULL, count_letters, together) != 0) {
            fputs("cannot start a thread\n", stderr);
            return 1;
        }
    }
    for (int i = 0; i < THREADS; i++) {
        pthread_join(threads[i], NULL);
    }

    puts("letter      alone   together");
    for (int i = 0; i < LETTERS; i++) {
        printf("%-6c %10" PRIu64 " %10" PRIu64 "\n", 'a' + i, alone[i], together[i]);
    }
    return memcmp(alone, together, sizeof alone) == 0 ? 0 : 1;
}
