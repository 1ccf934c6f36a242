/* The two folders that keep the source's tensors: dense, and packed as the store has them. */
#include "base/log.h"
#include "export/folder/description.h"
#include "export/folder/export.h"
#include "store/packed_folder.h"

static nw_status write_dense(const nw_export_request *request, const nw_model *model, const char *card,
                             json_t **result)
{
    for (int64_t i = 0; i < nw_source_count(model->source); i++) {
        const nw_encoding encoding = nw_source_entry(model->source, i)->layout.encoding;
        if (encoding == NW_VQ || encoding == NW_SPARSE) {
            nw_log("this export expands the %s matrices; --format nowag keeps them packed",
                   nw_encoding_name(encoding));
            break;
        }
    }
    return nw_write_folder(NW_OK, &(nw_folder_packing){0}, request, model, card, result);
}

static nw_status write_packed_folder(const nw_export_request *request, const nw_model *model,
                                     const char *card, json_t **result)
{
    json_t *quantization = NULL;
    NW_TRY(nw_describe_packed_folder(model, &quantization));
    nw_folder_packing packing = {.keeps_all = true,
                                 .config = json_pack("{so}", "quantization_config", quantization)};
    return nw_write_folder(packing.config ? NW_OK : nw_fail(NW_FAILED, "out of memory"), &packing, request,
                           model, card, result);
}

static bool is_dense(const nw_layout *layout)
{
    return layout->encoding == NW_DENSE;
}

static bool is_any(__attribute__((unused)) const nw_layout *layout)
{
    return true;
}

static nw_status size_dense(const nw_export_subject *subject, int64_t *bytes)
{
    *bytes = nw_folder_bytes(subject, is_dense);
    return NW_OK;
}

static nw_status size_packed_folder(const nw_export_subject *subject, int64_t *bytes)
{
    *bytes = nw_folder_bytes(subject, is_any);
    return NW_OK;
}

const nw_export_format nw_dense_format = {
    .name = "dense",
    .title = "a dense folder",
    .tag = "safetensors",
    .packs = NW_DENSE,
    .size = size_dense,
    .write = write_dense,
};

const nw_export_format nw_packed_folder_format = {
    .name = NW_PACKED_METHOD,
    .title = "a packed folder",
    .tag = "safetensors",
    .usage = "The matrices are packed, so transformers needs the `nowag` Python package, from `src/python` "
             "in nowag's source.\n"
             "No code comes with the model.\n\n"
             "```python\n"
             "import nowag  # registers the format\n"
             "from transformers import AutoModelForCausalLM, AutoTokenizer\n\n"
             "folder = \".\"  # this folder, or its name on the hub\n"
             "model = AutoModelForCausalLM.from_pretrained(folder)\n"
             "tokenizer = AutoTokenizer.from_pretrained(folder)\n"
             "```\n\n"
             "The `nowag` program takes the folder too, as in `nowag generate FOLDER --prompt TEXT`.\n",
    .packs = NW_ENCODINGS,
    .size = size_packed_folder,
    .write = write_packed_folder,
};
