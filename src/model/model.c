#include "model/model.h"

#include <stdio.h>
#include <stdlib.h>

#include "base/file.h"
#include "base/hash.h"
#include "base/numbers.h"
#include "model/bind.h"
#include "model/config/family.h"
#include "model/lookups.h"
#include "model/residual/residual.h"
#include "store/huggingface/targets.h"

static const nw_tensor_names *names_of(const nw_model *model)
{
    return nw_family_of(&model->config)->names;
}

/* A `module` of NULL is the family's for that kind. */
static nw_slot outer_slot(const nw_model *model, const char *module, nw_exact_tensor tensor)
{
    module = module ? module : nw_family_module(nw_family_of(&model->config), tensor.kind);
    if (!module || !tensor.columns)
        return (nw_slot){0};
    nw_slot slot = {.layout = {.dtype = model->config.dtype,
                               .rows = nw_max(tensor.rows, 1),
                               .columns = tensor.columns,
                               .is_vector = tensor.rows == 0},
                    .bias = -1,
                    .use = tensor.use,
                    .is_bias = tensor.is_bias};
    (void)snprintf(slot.kind, sizeof slot.kind, "%s", tensor.kind);
    (void)snprintf(slot.name, sizeof slot.name, "%s%s%s", names_of(model)->prefix,
                   module + (module[0] == '='),
                   module[0] == '=' ? ""
                   : tensor.is_bias ? ".bias"
                                    : ".weight");
    return slot;
}

static void describe_outers(nw_model *model)
{
    const nw_config *config = &model->config;
    const nw_tensor_names *names = names_of(model);
    const int64_t hidden = config->hidden;
    nw_slot *outer = model->outer;
    outer[NW_EMBEDDING] =
        outer_slot(model, names->embedding,
                   (nw_exact_tensor){NW_SLOT_MATRIX, "token_embd", config->vocabulary, hidden, false});
    outer[NW_HEAD] =
        outer_slot(model, names->embedding,
                   (nw_exact_tensor){NW_SLOT_MATRIX, "output", config->vocabulary, hidden, false});
    if (!config->tied_head)
        (void)snprintf(outer[NW_HEAD].name, NW_NAME_BYTES, "%s", nw_head_name(config));
    outer[NW_POSITIONS] =
        outer_slot(model, names->positions,
                   (nw_exact_tensor){NW_SLOT_MATRIX, "position_embd", config->context, hidden, false});
    outer[NW_FINAL_NORM] = outer_slot(model, names->final_norm,
                                      (nw_exact_tensor){NW_SLOT_NORM, "output_norm", .columns = hidden});
    if (config->norm == NW_LAYER_NORM)
        outer[NW_FINAL_NORM_BIAS] = outer_slot(
            model, names->final_norm, (nw_exact_tensor){NW_SLOT_NORM, "output_norm", 0, hidden, true});
    if (config->lookups.tables) {
        outer[NW_LOOKUP_PROJECTION] = outer_slot(model, NULL,
                                                 (nw_exact_tensor){NW_SLOT_PARAMETER, "per_layer_model_proj",
                                                                   config->lookups.width, hidden, false});
        outer[NW_LOOKUP_NORM] = outer_slot(model, NULL,
                                           (nw_exact_tensor){NW_SLOT_FIXED_NORM, "per_layer_proj_norm",
                                                             .columns = config->lookups.block_width});
    }
    nw_connection_tensors connection;
    nw_list_connection(config, "head", &connection);
    for (int role = 0; role < NW_OUTER_MIXES; role++)
        outer[NW_FINAL_MIX + role] = outer_slot(model, NULL, connection.tensors[role]);
}

nw_status nw_model_describe(const nw_config *config, nw_model *model)
{
    *model = (nw_model){.config = *config};
    model->blocks = NW_NEW(&model->pool, nw_block_shape, config->blocks);
    NW_TRY(nw_pool_status(&model->pool));
    for (int64_t index = 0; index < config->blocks; index++) {
        nw_block_shape *shape = &model->blocks[index];
        NW_TRY(nw_block_describe(config, index, &model->pool, shape));
        model->most_matrices = (int)nw_max(model->most_matrices, shape->matrix_count);
        model->most_sites = (int)nw_max(model->most_sites, shape->site_count);
        model->most_features = nw_max(model->most_features, shape->features);
        model->most_expert_features = nw_max(model->most_expert_features, shape->expert_features);
    }
    describe_outers(model);
    return nw_describe_lookups(model);
}

static nw_status keep_targets_packed(const nw_quantization *quantization, nw_model *model)
{
    nw_targets *targets = NULL;
    const nw_status status = nw_targets_create(quantization, &targets);
    for (int64_t block = 0; status == NW_OK && block < model->config.blocks; block++)
        for (int matrix = 0; matrix < model->blocks[block].matrix_count; matrix++) {
            nw_slot *slot = &model->blocks[block].slots[matrix];
            const nw_quantized_scheme *scheme = nw_targets_find(targets, slot->name);
            if (!scheme)
                continue;
            const nw_layout packed =
                nw_scheme_layout(quantization, scheme, slot->layout.rows, slot->layout.columns);
            if (nw_encoding_of(&packed)->is_possible(&packed))
                nw_keep_packed(model, &packed, slot);
        }
    nw_targets_free(targets);
    return status;
}

nw_status nw_model_from_config(const char *json, int64_t size, const char *path, nw_model *model)
{
    nw_config config;
    nw_quantization quantization;
    NW_TRY(nw_config_parse(json, size, path, &config));
    NW_TRY(nw_model_describe(&config, model));
    model->path = path;
    nw_status status = nw_quantization_read(json, size, path, &quantization);
    if (status == NW_OK)
        status = keep_targets_packed(&quantization, model);
    nw_quantization_free(&quantization);
    return status;
}

/* Leaves the config alone if there is no such file. */
static nw_status read_config(nw_source *source, nw_config *config, uint64_t *hash)
{
    char *bytes = NULL;
    int64_t size = 0;
    NW_TRY(nw_source_read_side_file(source, "config.json", &bytes, &size));
    if (!bytes)
        return NW_OK;
    *hash = nw_hash(bytes, (size_t)size, 0);
    char *file = nw_format("%s/config.json", nw_source_path(source));
    nw_status status = file ? nw_config_parse(bytes, size, file, config) : NW_FAILED;
    free(file);
    free(bytes);
    return status;
}

static nw_status refuse_without_config(const char *path)
{
    return nw_fail(NW_BAD_INPUT, "%s has no config.json; download it from the model's repository", path);
}

nw_status nw_config_of_source(nw_source *source, nw_config *config, uint64_t *hash)
{
    memset(config, 0, sizeof *config);
    NW_TRY(read_config(source, config, hash));
    return config->blocks > 0 ? NW_OK : refuse_without_config(nw_source_path(source));
}

static nw_status open_config(const char *path, nw_config *config)
{
    nw_source *source = NULL;
    NW_TRY(nw_source_open_for(path, NW_NEED_SIDE_FILES, &source));
    const nw_status status = read_config(source, config, &(uint64_t){0});
    nw_source_close(source);
    return status;
}

nw_status nw_model_attach(nw_model *model, nw_source *source)
{
    model->source = source;
    return nw_model_bind(model);
}

static nw_status open_model(const char *path, nw_source_need need, nw_model *model)
{
    /* A model that we cannot run is refused for that, before any fault of its weights. The source in turn has
     * more to say than a missing config about a folder that is no model. */
    nw_config config = {0};
    NW_TRY(open_config(path, &config));
    if (config.blocks > 0)
        NW_TRY(nw_model_describe(&config, model));
    model->path = path;
    NW_TRY(nw_source_open_for(path, need, &model->source));
    return config.blocks > 0 ? nw_model_bind(model) : refuse_without_config(path);
}

nw_status nw_model_open(const char *path, nw_model *model)
{
    return nw_model_open_for(path, NW_NEED_MODEL, model);
}

nw_status nw_model_open_for(const char *path, nw_source_need need, nw_model *model)
{
    memset(model, 0, sizeof *model);
    nw_status status = open_model(path, need, model);
    if (status != NW_OK)
        nw_model_close(model);
    return status;
}

void nw_model_close(nw_model *model)
{
    if (model->source)
        nw_source_close(model->source);
    nw_pool_free(&model->pool);
    memset(model, 0, sizeof *model);
}
