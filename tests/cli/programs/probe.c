/* Prints what it inherited, one `name=value` a line. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <link.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/auxv.h>

static int print_library(struct dl_phdr_info *info, size_t size, void *data) {
    (void)size;
    (void)data;
    if (strstr(info->dlpi_name, "librlock_preload")) {
        printf("rlock=%s\n", info->dlpi_name);
    }
    return 0;
}

int main(int argc, char **argv) {
    for (int i = 0; i < argc; i++) {
        printf("arg=%s\n", argv[i]);
    }
    for (int fd = 0; fd < 256; fd++) {
        if (fcntl(fd, F_GETFD) != -1) {
            printf("fd=%d\n", fd);
        }
    }
    sigset_t blocked;
    sigprocmask(SIG_BLOCK, NULL, &blocked);
    for (int number = 1; number < NSIG; number++) {
        struct sigaction action;
        if (sigaction(number, NULL, &action) == 0 && action.sa_handler == SIG_IGN) {
            printf("ignored=%d\n", number);
        }
        if (sigismember(&blocked, number) == 1) {
            printf("blocked=%d\n", number);
        }
    }
    printf("secure=%lu\n", getauxval(AT_SECURE));
    return dl_iterate_phdr(print_library, NULL);
}
