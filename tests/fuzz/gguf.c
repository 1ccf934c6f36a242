/* The input is a GGUF, which is opened as each of the models in gguf_seeds.py. All its weights are then read.
 */
#include "export/served.h"
#include "fuzz.h"
#include "model/weights.h"
#include "store/gguf/model_files.h"

#define SHARED                                                                                               \
    "\"hidden_size\": 32, \"intermediate_size\": 32, \"num_hidden_layers\": 1, \"num_attention_heads\": 2, " \
    "\"vocab_size\": 4, \"max_position_embeddings\": 8"

static const char *const configs[] = {
    "{\"model_type\": \"llama\", " SHARED "}",
    "{\"model_type\": \"mixtral\", \"num_key_value_heads\": 2, \"num_local_experts\": 2, " SHARED "}"};

static void read_all(nw_source *source)
{
    uint64_t fingerprint = 0;
    if (nw_source_fingerprint(source, &fingerprint) != NW_OK)
        abort();
    for (int64_t i = 0; i < nw_source_count(source); i++) {
        nw_tensor tensor;
        float row[32];
        if (nw_source_read(source, nw_source_entry(source, i), &tensor) != NW_OK)
            continue;
        for (int64_t at = 0; at < tensor.layout.rows; at++)
            nw_tensor_widen_rows(&tensor, at, 1, row);
        nw_tensor_free(&tensor);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    nw_log_set_level(NW_LOG_SILENT);
    (void)fuzz_file("m-00002-of-00002.gguf", data + size / 2, size - size / 2);
    const char *path = fuzz_file("m-00001-of-00002.gguf", data, size);
    nw_gguf_files files;
    const nw_status status = nw_gguf_files_read(path, &files);
    for (int64_t i = 0; status == NW_OK && i < files.count; i++)
        if (files.tensors[i].offset < 0 || files.tensors[i].offset + files.tensors[i].bytes > (int64_t)size)
            abort();
    nw_gguf_files_free(&files);
    for (int i = 0; status == NW_OK && i < 2; i++) {
        nw_config config;
        nw_source *source = NULL;
        if (nw_config_parse(configs[i], (int64_t)strlen(configs[i]), "config.json", &config) != NW_OK)
            abort();
        if (nw_source_open_served(path, &config, &source) == NW_OK)
            read_all(source);
        nw_source_close(source);
    }
    return 0;
}
