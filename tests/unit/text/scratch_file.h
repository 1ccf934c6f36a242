/* A file in memory that has a path. */
#pragma once

#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

#include "../check.h"

typedef struct {
    int descriptor; /* for close() */
    char path[32];
} scratch_file;

static inline scratch_file scratch_file_of(const void *bytes, int64_t size)
{
    scratch_file file = {.descriptor = memfd_create("scratch", 0)};
    assert_int_equal(write(file.descriptor, bytes, (size_t)size), size);
    snprintf(file.path, sizeof file.path, "/proc/self/fd/%d", file.descriptor);
    return file;
}
