#include "export/served.h"

#include "export/folder/mlx.h"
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

static nw_status open_mlx(const char *path, const nw_config *config, nw_model *model)
{
    nw_source *source = NULL;
    bool has_whole_norms = false;
    NW_TRY(nw_model_describe(config, model));
    model->path = path;
    NW_TRY(nw_mlx_source_open(path, model, &source, &has_whole_norms));
    model->config.norms_add_one &= !has_whole_norms;
    return nw_model_attach(model, source);
}

typedef enum { USUAL, GGUF, MLX } model_kind;

/* `config` is set for an MLX folder. */
static nw_status find_kind(const char *path, model_kind *kind, nw_config *config)
{
    bool is_gguf = false;
    NW_TRY(nw_is_gguf(path, &is_gguf));
    NW_TRY(is_gguf ? NW_OK : nw_mlx_read_config(path, config));
    *kind = is_gguf ? GGUF : config->blocks > 0 ? MLX : USUAL;
    return NW_OK;
}

nw_status nw_model_open_served(const char *path, const char *original, nw_model *model)
{
    model_kind kind = USUAL;
    nw_config config;
    memset(model, 0, sizeof *model);
    NW_TRY(find_kind(path, &kind, &config));
    const nw_status status = kind == GGUF  ? open_gguf(path, original, model)
                             : kind == MLX ? open_mlx(path, &config, model)
                                           : nw_model_open_for(path, NW_NEED_SERVED, model);
    if (status != NW_OK)
        nw_model_close(model);
    return status;
}

nw_status nw_source_open_served(const char *path, const nw_config *config, nw_source **source)
{
    model_kind kind = USUAL;
    nw_model model;
    NW_TRY(find_kind(path, &kind, &model.config));
    if (kind == USUAL)
        return nw_source_open_for(path, NW_NEED_SERVED, source);
    nw_status status = nw_model_describe(config, &model);
    if (status == NW_OK)
        status = kind == GGUF ? nw_gguf_source_open(path, &model, source)
                              : nw_mlx_source_open(path, &model, source, &(bool){false});
    nw_model_close(&model);
    return status;
}
