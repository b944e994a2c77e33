/* Prints its id, and then the number and value of each signal that it gets. For each line of input,
 * "parent N", "group N" or "leave", it sends signal N there, or starts a group of its own. */
#include "common.h"

#include <poll.h>
#include <sys/signalfd.h>

int main(void) {
    sigset_t all;
    sigfillset(&all);
    sigdelset(&all, SIGTSTP);
    sigprocmask(SIG_BLOCK, &all, NULL);
    struct pollfd sources[] = {{signalfd(-1, &all, 0), POLLIN, 0}, {0, POLLIN, 0}};
    setbuf(stdin, NULL);
    setlinebuf(stdout);
    printf("%d\n", getpid());
    for (char line[32];;) {
        struct signalfd_siginfo info;
        int number;
        poll(sources, COUNT(sources), -1);
        if (sources[0].revents) {
            EXPECT(read(sources[0].fd, &info, sizeof info) == sizeof info);
            printf("%u %d\n", info.ssi_signo, info.ssi_int);
        } else if (!fgets(line, sizeof line, stdin)) {
            return 0;
        } else if (sscanf(line, "parent %d", &number) == 1) {
            kill(getppid(), number);
        } else if (sscanf(line, "group %d", &number) == 1) {
            kill(0, number);
        } else {
            setpgid(0, 0);
            puts("left");
        }
    }
}
