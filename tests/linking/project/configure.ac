AC_INIT([program], [1])
AM_INIT_AUTOMAKE([foreign no-dependencies])
AC_PROG_CC
LT_INIT([disable-static])
AC_SEARCH_LIBS([pthread_create], [pthread])
AC_CHECK_FUNCS([pthread_mutex_timedlock])
AC_CONFIG_FILES([Makefile])
AC_OUTPUT
