/* The helpers of tests/c, for programs that call rlock by its own names. Include it first. */
#ifndef COMMON_H
#define COMMON_H

#include "../c/clocks.h"
#include "../c/stepping.h"
#include "../c/tasks.h"

#include <rlock.h>

#endif
