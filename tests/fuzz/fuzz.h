/* What the fuzz targets share: libFuzzer's entry point, and files for parsers that take a path. */
#pragma once

#include <stdio.h>
#include <stdlib.h>

#include "base/file.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* The same new folder on every call. tests/fuzz/run removes it. */
static inline const char *fuzz_folder(void)
{
    static char *folder;
    if (!folder) {
        folder = nw_format("%s/fuzz-XXXXXX", getenv("TMPDIR") ? getenv("TMPDIR") : "/tmp");
        if (!folder || !mkdtemp(folder))
            abort();
    }
    return folder;
}

/* Writes the file `name` in that folder. Its path lasts until the next call. */
static inline const char *fuzz_file(const char *name, const void *bytes, size_t size)
{
    static char *path;
    free(path);
    path = nw_format("%s/%s", fuzz_folder(), name);
    if (!path)
        abort();
    /* Emptying a file that exists would make some file systems sync it. */
    (void)remove(path);
    FILE *file = fopen(path, "wb");
    if (!file || fwrite(bytes, 1, size, file) != size || fclose(file) != 0)
        abort();
    return path;
}
