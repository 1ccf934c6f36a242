#include "export/served.h"

#include "export/gguf/reading.h"
#include "store/gguf/model_files.h"

static nw_status open_gguf(const char *path, const char *original, nw_model *model)
{
    if (!original)
        return nw_fail(
            NW_BAD_INPUT,
            "%s is a GGUF, which is scored with the config and the tokenizer of the model that it was "
            "made from; give that as --against MODEL",
            path);
    nw_source *source = NULL;
    nw_config config;
    uint64_t hash = 0;
    NW_TRY(nw_source_open_for(original, NW_NEED_SIDE_FILES, &source));
    const nw_status status = nw_config_of_source(source, &config, &hash);
    nw_source_close(source);
    NW_TRY(status);
    config.norms_add_one = false;
    NW_TRY(nw_model_describe(&config, model));
    model->path = path;
    model->original = original;
    model->original_config = hash;
    NW_TRY(nw_gguf_source_open(path, model, &source));
    return nw_model_attach(model, source);
}

nw_status nw_model_open_served(const char *path, const char *original, nw_model *model)
{
    memset(model, 0, sizeof *model);
    bool is_gguf = false;
    NW_TRY(nw_is_gguf(path, &is_gguf));
    if (!is_gguf)
        return nw_model_open_for(path, NW_NEED_SERVED, model);
    const nw_status status = open_gguf(path, original, model);
    if (status != NW_OK)
        nw_model_close(model);
    return status;
}

nw_status nw_source_open_served(const char *path, const nw_config *config, nw_source **source)
{
    bool is_gguf = false;
    NW_TRY(nw_is_gguf(path, &is_gguf));
    if (!is_gguf)
        return nw_source_open_for(path, NW_NEED_SERVED, source);
    nw_model model;
    nw_status status = nw_model_describe(config, &model);
    if (status == NW_OK)
        status = nw_gguf_source_open(path, &model, source);
    nw_model_close(&model);
    return status;
}
