lib_LTLIBRARIES = liblibrary.la
liblibrary_la_SOURCES = library.c
bin_PROGRAMS = program
program_SOURCES = main.c
program_LDADD = liblibrary.la
