/* What we accept from a model's files: far above real ones, and low enough to refuse a lie at once.
 * docs/limits.md lists them for users. */
#pragma once

#include "encoding/tensor.h" /* NW_MAX_WEIGHT_SIDE */

enum {
    NW_MAX_HEADER_BYTES = 16 << 20, /* of a safetensors file */
    NW_MAX_INDEX_BYTES = 64 << 20,
    NW_MAX_HEADER_VALUES = 500000,
    NW_MAX_MANIFEST_BYTES = 128 << 20,
    NW_MAX_MANIFEST_VALUES = 4000000,
    NW_MAX_TENSORS = 1 << 19, /* a packed folder has up to four for each matrix of each expert */
    NW_MAX_INDEX_VALUES = 600000,
    NW_MAX_NAME_BYTES = 512,
    NW_MAX_RANK = 8,
    NW_MAX_TENSOR_BYTES_LOG2 = 46,
    NW_MAX_STORE_BLOCKS = 9999,
    NW_MAX_SIDE_FILE_BYTES = 256 << 20,
    NW_MAX_CHUNK_BYTES = 16 << 20,
    NW_MAX_EXPANSION = 1024, /* a shard's arrays over its size on disk */
};
