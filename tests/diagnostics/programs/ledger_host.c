/* Runs ledger.c, linked in or as a plug-in. The arguments are steps, which are done in order. */
#define _GNU_SOURCE
#include <assert.h>
#include <dlfcn.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

typedef void contend_t(void (*meanwhile)(void));
contend_t contend;

static void nothing(void) {}

static void await_input(void) {
    puts("ready");
    fflush(stdout);
    getchar();
}

static void run_plug_in(const char *path) {
    void *library = dlopen(path, RTLD_NOW);
    assert(library);
    contend_t *its_contend = dlsym(library, "contend");
    printf("%p\n", its_contend);
    fflush(stdout);
    its_contend(nothing);
    dlclose(library);
}

static void forbid_opening(void) {
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ, SYS_openat, 2, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ, SYS_readlinkat, 1, 0),
        BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW),
        BPF_STMT(BPF_RET, SECCOMP_RET_KILL_PROCESS),
    };
    struct sock_fprog filter = {sizeof rules / sizeof *rules, rules};
    if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) || prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter)) {
        exit(77);
    }
}

int main(int count, char **words) {
    for (int at = 1; at < count; at++) {
        const char *step = words[at];
        if (!strcmp(step, "contend")) {
            contend(nothing);
        } else if (!strcmp(step, "hold")) {
            contend(await_input);
        } else if (!strcmp(step, "load")) {
            run_plug_in(words[++at]);
        } else if (!strcmp(step, "load_in_fork")) {
            at++;
            if (fork() == 0) {
                run_plug_in(words[at]);
                _exit(0);
            }
            wait(NULL);
        } else if (!strcmp(step, "rename")) {
            assert(rename(words[at + 1], words[at + 2]) == 0);
            at += 2;
        } else if (!strcmp(step, "chroot")) {
            if (chroot(".")) {
                return 77;
            }
        } else {
            assert(!strcmp(step, "sandbox"));
            forbid_opening();
        }
    }
}
