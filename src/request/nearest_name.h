/* The known name that a misspelt one most likely stands for. */
#pragma once

#include "base/status.h"

/* Start from {.typed = word}, offer every known name, and read `best`. */
typedef struct {
    const char *typed, *best;
    int cost;
} nw_nearest_name;

void nw_nearest_name_offer(nw_nearest_name *search, const char *name);
