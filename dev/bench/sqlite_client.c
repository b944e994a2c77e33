/*
 * A threaded SQLite client that checks its own results: sqlite_client DATABASE THREADS ROWS
 *
 * Each thread writes ROWS rows through one shared connection, which contends for that connection's
 * recursive mutex. It reads each row back and copies it to an in-memory database of its own, which
 * contends for SQLite's global mutexes. DATABASE is a new file, or :memory:.
 */
#ifndef _POSIX_C_SOURCE
#define _POSIX_C_SOURCE 200809L
#endif

#include <pthread.h>
#include <sqlite3.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { MOST_THREADS = 1000, MOST_ROWS = 1000000 };

struct client {
    pthread_t thread;
    sqlite3 *shared;
    sqlite3_int64 first_id;
    sqlite3_int64 rows;
};

static void require(bool holds, const char *what, const char *detail) {
    if (!holds) {
        fprintf(stderr, "sqlite_client: %s: %s\n", what, detail);
        _Exit(1);
    }
}

static void expect(int status, int wanted, const char *what) {
    if (status != wanted) {
        require(false, what, sqlite3_errstr(status));
    }
}

static sqlite3 *open_database(const char *path) {
    sqlite3 *db;
    int flags = SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | SQLITE_OPEN_FULLMUTEX;
    expect(sqlite3_open_v2(path, &db, flags, NULL), SQLITE_OK, path);
    return db;
}

static void execute(sqlite3 *db, const char *sql) {
    expect(sqlite3_exec(db, sql, NULL, NULL, NULL), SQLITE_OK, sql);
}

static sqlite3_stmt *prepare(sqlite3 *db, const char *sql) {
    sqlite3_stmt *statement;
    expect(sqlite3_prepare_v2(db, sql, -1, &statement, NULL), SQLITE_OK, sql);
    return statement;
}

/* Runs a statement with one parameter. Returns the first column, if it gives a row. */
static sqlite3_int64 step(sqlite3_stmt *statement, sqlite3_int64 parameter, int wanted) {
    const char *sql = sqlite3_sql(statement);
    expect(sqlite3_bind_int64(statement, 1, parameter), SQLITE_OK, sql);
    expect(sqlite3_step(statement), wanted, sql);
    sqlite3_int64 result = wanted == SQLITE_ROW ? sqlite3_column_int64(statement, 0) : 0;
    expect(sqlite3_reset(statement), SQLITE_OK, sql);
    return result;
}

static void check_query(sqlite3 *db, const char *sql, sqlite3_int64 wanted) {
    sqlite3_stmt *statement = prepare(db, sql);
    expect(sqlite3_step(statement), SQLITE_ROW, sql);
    require(sqlite3_column_int64(statement, 0) == wanted, sql, "wrong result");
    sqlite3_finalize(statement);
}

static void check_integrity(sqlite3 *db) {
    const char *sql = "PRAGMA integrity_check";
    sqlite3_stmt *statement = prepare(db, sql);
    expect(sqlite3_step(statement), SQLITE_ROW, sql);
    const char *verdict = (const char *)sqlite3_column_text(statement, 0);
    require(verdict && strcmp(verdict, "ok") == 0, sql, verdict ? verdict : "no answer");
    sqlite3_finalize(statement);
}

static sqlite3_int64 sum_of_range(sqlite3_int64 first, sqlite3_int64 count) {
    return first * count + count * (count - 1) / 2;
}

static void *run_client(void *argument) {
    struct client *client = argument;
    sqlite3 *shared = client->shared;
    sqlite3 *own = open_database(":memory:");
    execute(own, "CREATE TABLE copies (id INTEGER)");
    sqlite3_stmt *insert = prepare(shared, "INSERT INTO items VALUES (?1, 'item ' || ?1)");
    sqlite3_stmt *add = prepare(shared, "UPDATE totals SET total = total + ?1");
    sqlite3_stmt *find = prepare(shared, "SELECT id FROM items WHERE name = 'item ' || ?1");
    sqlite3_stmt *copy = prepare(own, "INSERT INTO copies VALUES (?1)");

    for (sqlite3_int64 id = client->first_id; id < client->first_id + client->rows; id++) {
        step(insert, id, SQLITE_DONE);
        step(add, id, SQLITE_DONE);
        sqlite3_int64 found = step(find, id, SQLITE_ROW);
        require(found == id, "reading a row back", "wrong row");
        step(copy, found, SQLITE_DONE);
    }

    check_query(own, "SELECT sum(id) FROM copies", sum_of_range(client->first_id, client->rows));
    sqlite3_finalize(insert);
    sqlite3_finalize(add);
    sqlite3_finalize(find);
    sqlite3_finalize(copy);
    expect(sqlite3_close(own), SQLITE_OK, "closing a database");
    return NULL;
}

static long parse_count(const char *text, long most) {
    char *end;
    long count = strtol(text, &end, 10);
    require(*end == '\0' && count >= 1 && count <= most, text, "not a count in range");
    return count;
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

int main(int argc, char **argv) {
    require(argc == 4, "usage", "sqlite_client DATABASE THREADS ROWS");
    require(sqlite3_threadsafe(), "SQLite", "built without thread safety");
    long threads = parse_count(argv[2], MOST_THREADS);
    sqlite3_int64 rows = parse_count(argv[3], MOST_ROWS);
    static struct client clients[MOST_THREADS];

    /* One transaction around the whole run keeps the disk out of the timing. */
    sqlite3 *db = open_database(argv[1]);
    execute(db, "BEGIN;"
                "CREATE TABLE items (id INTEGER PRIMARY KEY, name TEXT UNIQUE);"
                "CREATE TABLE totals (total INTEGER);"
                "INSERT INTO totals VALUES (0)");
    double start = now();
    for (long i = 0; i < threads; i++) {
        clients[i] = (struct client){.shared = db, .first_id = i * rows, .rows = rows};
        int error = pthread_create(&clients[i].thread, NULL, run_client, &clients[i]);
        require(error == 0, "starting a thread", strerror(error));
    }
    for (long i = 0; i < threads; i++) {
        pthread_join(clients[i].thread, NULL);
    }
    double seconds = now() - start;
    execute(db, "COMMIT");

    sqlite3_int64 all_rows = threads * rows;
    check_query(db, "SELECT count(*) FROM items", all_rows);
    check_query(db, "SELECT sum(id) FROM items", sum_of_range(0, all_rows));
    check_query(db, "SELECT total FROM totals", sum_of_range(0, all_rows));
    check_integrity(db);
    expect(sqlite3_close(db), SQLITE_OK, "closing the database");
    printf("ops %lld\nseconds %.6f\nintegrity ok\n", all_rows, seconds);
    return 0;
}
