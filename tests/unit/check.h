/* cmocka with the headers that it needs first, and an assertion on statuses. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "base/status.h"

#define assert_ok(call)                                                                                      \
    do {                                                                                                     \
        if ((call) != NW_OK)                                                                                 \
            fail_msg("%s: %s", #call, nw_message());                                                         \
    } while (0)
