/* The compression of Parquet's pages. Private to this folder. */
#pragma once

#include "parse/unicode.h"

enum { NW_PARQUET_UNCOMPRESSED = 0 };

/* Appends exactly `size` bytes. `out` grows no further than `packed` could fill it, however `size` lies.
 * `codec` is the format's number, and one that we lack is refused by name. */
nw_status nw_parquet_decompress(int64_t codec, nw_text packed, int64_t size, nw_buffer *out);
