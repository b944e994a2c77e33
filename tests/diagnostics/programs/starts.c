/* Starts a program, and waits for it. Usage: starts WAY PROGRAM ARGUMENT
 * With CLEAR set, it first clears its environment but for PATH. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sched.h>
#include <signal.h>
#include <spawn.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

static const char *way;

static int is(const char *name) {
    return strcmp(way, name) == 0;
}

/* From here on, looking at a file kills the process. */
static void forbid_looking(void) {
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_openat, 1, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_newfstatat, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog filter = {sizeof rules / sizeof rules[0], rules};
    if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) || prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter)) {
        exit(1);
    }
}

static void replace(char *path, char *name, char **words) {
    if (is("execv")) {
        execv(path, words);
    } else if (is("execvp")) {
        execvp(name, words);
    } else if (is("execvpe")) {
        execvpe(name, words, environ);
    } else if (is("execl")) {
        execl(path, path, words[1], NULL);
    } else if (is("execlp")) {
        execlp(name, path, words[1], NULL);
    } else if (is("execle")) {
        execle(path, path, words[1], NULL, environ);
    } else if (is("fexecve")) {
        fexecve(open(path, O_RDONLY | O_CLOEXEC), words, environ);
    } else if (is("execveat")) {
        syscall(SYS_execveat, open(".", O_PATH), name, words, environ, 0);
    } else if (is("clone")) {
        syscall(SYS_execve, path, words, environ);
    } else if (is("sandbox")) {
        forbid_looking();
        execve(path, words, environ);
    } else {
        execve(path, words, environ);
    }
    _exit(127);
}

static int exec_words(void *words) {
    return execve(*(char **)words, words, environ);
}

/* Half of a page, above one that faults. */
static void start_on_a_small_stack(char **words) {
    size_t page = getpagesize();
    char *guard = mmap(NULL, 2 * page, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    mprotect(guard + page, page, PROT_READ | PROT_WRITE);
    execve("", words, environ); /* Binds the call, which takes more stack than that. */
    clone(exec_words, guard + page + 2048, CLONE_VM | CLONE_VFORK | SIGCHLD, words);
}

static int refuses_bad_pointers(char *path, char **words) {
    size_t page = getpagesize();
    char *bad = mmap(NULL, 2 * page, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) + page;
    mprotect(bad, page, PROT_NONE);
    char *unended = memset(bad - 1, 'x', 1), *lists[][2] = {{bad, NULL}, {unended, NULL}};
#define FAULTS(path, variables) (execve(path, words, variables) == -1 && errno == EFAULT)
    return FAULTS(bad, environ) && FAULTS(unended, environ) && FAULTS(path, (char **)bad) &&
           FAULTS(path, lists[0]) && FAULTS(path, lists[1]);
}

int main(int argc, char **argv) {
    if (argc != 4) {
        return 2;
    }
    char *path = argv[2], *name = strrchr(path, '/') + 1, **words = argv + 2, command[4096];
    snprintf(command, sizeof command, "'%s' '%s'", path, words[1]);
    way = argv[1];
    if (getenv("CLEAR") != NULL) {
        char *folders = getenv("PATH");
        clearenv();
        setenv("PATH", folders, 1);
    }
    pid_t child;
    int status = 0;
    if (is("system")) {
        return system(command) != 0;
    } else if (is("popen")) {
        return pclose(popen(command, "w")) != 0;
    } else if (is("spawn")) {
        status = posix_spawn(&child, path, NULL, NULL, words, environ);
    } else if (is("spawnp")) {
        status = posix_spawnp(&child, name, NULL, NULL, words, environ);
    } else if (is("bad_pointers")) {
        return !refuses_bad_pointers(path, words);
    } else if (is("small_stack")) {
        start_on_a_small_stack(words);
    } else if (is("vfork")) {
        if (vfork() == 0) {
            execve(path, words, environ);
            _exit(127);
        }
    } else if ((is("clone") ? syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0) : fork()) == 0) {
        replace(path, name, words);
    }
    if (is("spawn")) {
        siginfo_t end;
        return status != 0 || waitid(P_PID, child, &end, WEXITED) != 0 || end.si_status != 0;
    }
    return status != 0 || wait(&status) < 0 || status != 0;
}
