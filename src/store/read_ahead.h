/* A thread that brings parts of files into the page cache before they are wanted. It really reads them, since
 * parallel file systems may ignore posix_fadvise. It reports no failure: the read that follows meets that
 * too. All calls are local, and for one thread at a time. */
#pragma once

#include <stdint.h>

typedef struct nw_read_ahead nw_read_ahead;

/* NULL if no thread can be had. The other calls do nothing with NULL. */
nw_read_ahead *nw_read_ahead_start(void);
/* Drops what is left to read. */
void nw_read_ahead_end(nw_read_ahead *reader);

/* Parts are read in the order given; one is dropped if thousands wait. `path` must outlive the reader. */
void nw_read_ahead_add(nw_read_ahead *reader, const char *path, int64_t offset, int64_t size);
