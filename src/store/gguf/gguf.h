/* The parts of GGUF that an importance matrix uses. */
#pragma once

enum {
    NW_GGUF_MAGIC = 0x46554747, /* "GGUF" */
    NW_GGUF_VERSION = 3,
    NW_GGUF_ALIGNMENT = 32,
    NW_GGUF_UINT32 = 4,
    NW_GGUF_STRING = 8,
    NW_GGUF_ARRAY = 9,
    NW_GGUF_TENSOR_F32 = 0,
};

#define NW_GGUF_TYPE_KEY "general.type"
#define NW_GGUF_IMATRIX "imatrix"
#define NW_GGUF_DATASETS_KEY "imatrix.datasets"
#define NW_GGUF_WINDOWS_KEY "imatrix.chunk_count"
#define NW_GGUF_LENGTH_KEY "imatrix.chunk_size"
#define NW_GGUF_SQUARES ".in_sum2"
#define NW_GGUF_COUNTS ".counts"
