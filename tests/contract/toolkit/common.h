/* The helpers in ../pthread, for programs that call rlock by its own names. Include it first. */
#ifndef COMMON_H
#define COMMON_H

#include "../pthread/clocks.h"
#include "../pthread/stepping.h"
#include "../pthread/tasks.h"

#include <rlock.h>

#endif
