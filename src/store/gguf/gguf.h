/* GGUF's numbers, and the names in an importance matrix. */
#pragma once

enum { NW_GGUF_MAGIC = 0x46554747 /* "GGUF" */, NW_GGUF_VERSION = 3, NW_GGUF_ALIGNMENT = 32 };

/* The types of a key's value. */
typedef enum {
    NW_GGUF_UINT16 = 2,
    NW_GGUF_UINT32 = 4,
    NW_GGUF_INT32 = 5,
    NW_GGUF_FLOAT32 = 6,
    NW_GGUF_BOOL = 7,
    NW_GGUF_STRING = 8,
    NW_GGUF_ARRAY = 9,
    NW_GGUF_UINT64 = 10,
} nw_gguf_value;

/* The types of a tensor that has no blocks. encoding/blocks/types.h has the others. */
enum {
    NW_GGUF_TENSOR_F32 = 0,
    NW_GGUF_TENSOR_F16 = 1,
    NW_GGUF_TENSOR_BF16 = 30,
    NW_GGUF_TENSOR_MXFP4 = 39,
    NW_GGUF_TENSOR_E4M3 = 43
};

#define NW_GGUF_TYPE_KEY "general.type"
#define NW_GGUF_IMATRIX "imatrix"
#define NW_GGUF_DATASETS_KEY "imatrix.datasets"
#define NW_GGUF_WINDOWS_KEY "imatrix.chunk_count"
#define NW_GGUF_LENGTH_KEY "imatrix.chunk_size"
#define NW_GGUF_HEAD_KEY "nowag.output.in_sum2"
#define NW_GGUF_MODEL_KEY "nowag.model"
#define NW_GGUF_SQUARES ".in_sum2"
#define NW_GGUF_COUNTS ".counts"

/* The values of tokenizer.ggml.token_type. */
enum {
    NW_GGUF_TOKEN_NORMAL = 1,
    NW_GGUF_TOKEN_UNKNOWN,
    NW_GGUF_TOKEN_CONTROL,
    NW_GGUF_TOKEN_USER_DEFINED,
    NW_GGUF_TOKEN_UNUSED,
    NW_GGUF_TOKEN_BYTE
};
