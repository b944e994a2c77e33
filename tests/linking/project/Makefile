# Like many makefiles, it sets the flags itself.
CFLAGS = -O1
LDFLAGS = -pthread
PROBE = char pthread_mutex_timedlock(void); int main(void) { return pthread_mutex_timedlock(); }
FOUND = $(shell echo '$(PROBE)' >probe.c && $(CC) probe.c $(LDFLAGS) -o probe && echo yes)
CPPFLAGS := $(if $(FOUND),-DHAVE_PTHREAD_MUTEX_TIMEDLOCK)

program: main.o library.o
	$(CC) $(LDFLAGS) $^ -o $@
