/* A list of borrowed strings, such as the values of an option that may be repeated. */
#pragma once

#include <stdint.h>

typedef struct {
    const char **items;
    int64_t count;
} nw_strings;
