#include "commands/compress/allocate/sensitivity.h"

#include <stdlib.h>

#include "base/file.h"
#include "base/hash.h"
#include "parse/bounded_json.h"
#include "parse/charset.h"

#define FORMAT "nowag-sensitivity"
enum { VERSION = 1, LARGEST_FILE = 64 << 20, MOST_VALUES = 1 << 21, FLOAT_DIGITS = 9 };

static const char *const variants[] = {"plain", "refined"};

static int unit_in_block(const nw_block_shape *shape, int matrix)
{
    if (matrix < shape->trunk_matrices)
        return matrix;
    return shape->trunk_matrices + (matrix - shape->trunk_matrices) % NW_EXPERT_MATRICES +
           (shape->slots[matrix].expert ? 0 : NW_EXPERT_MATRICES);
}

nw_sensitivity nw_sensitivity_create(const nw_model *model, nw_pool *pool)
{
    nw_sensitivity made = {.model = model};
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        made.per_block = nw_max(made.per_block, unit_in_block(shape, shape->matrix_count - 1) + 1);
    made.count = NW_OUTERS + model->config.blocks * made.per_block;
    made.units = NW_NEW(pool, nw_losses, made.count);
    return made;
}

nw_losses *nw_unit_of(const nw_sensitivity *sensitivity, int64_t block, int matrix)
{
    if (block < 0)
        return &sensitivity
                    ->units[matrix == NW_EMBEDDING && nw_head_is_embedding(sensitivity->model) ? NW_HEAD
                                                                                               : matrix];
    return &sensitivity->units[NW_OUTERS + block * sensitivity->per_block +
                               unit_in_block(&sensitivity->model->blocks[block], matrix)];
}

void nw_add_losses(nw_losses *sum, const nw_losses *more)
{
    for (int refined = 0; refined < 2; refined++)
        for (int trial = 0; trial < NW_TRIALS; trial++)
            sum->trials[refined][trial] += more->trials[refined][trial];
}

/* `slot` is the unit's first, and has `matrices` like it. */
typedef nw_status unit_visitor(void *context, const char *name, const nw_slot *slot, int64_t matrices,
                               nw_losses *losses);

static nw_status each_unit(const nw_sensitivity *sensitivity, unit_visitor *visit, void *context)
{
    const nw_model *model = sensitivity->model;
    for (nw_outer table = 0; table < NW_OUTERS; table++)
        if (table == NW_EMBEDDING || (table == NW_HEAD && !nw_head_is_embedding(model)))
            NW_TRY(visit(context, nw_gguf_name(&model->outer[table], -1).text, &model->outer[table], 1,
                         nw_unit_of(sensitivity, -1, table)));
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        for (int matrix = 0; matrix < shape->matrix_count; matrix++) {
            const nw_slot *slot = &shape->slots[matrix];
            if (slot->expert <= 1)
                NW_TRY(visit(context, nw_gguf_name(slot, shape->index).text, slot,
                             slot->expert ? model->config.mixture.routed : 1,
                             nw_unit_of(sensitivity, shape->index, matrix)));
        }
    return NW_OK;
}

static nw_status assume_unit(void *context, const char *name, const nw_slot *slot, int64_t matrices,
                             nw_losses *losses)
{
    (void)context, (void)name;
    nw_layout stacked = slot->layout;
    stacked.rows *= matrices;
    *losses = nw_typical_losses(&stacked);
    return NW_OK;
}

void nw_sensitivity_assume(nw_sensitivity *sensitivity)
{
    (void)each_unit(sensitivity, assume_unit, NULL);
}

static nw_short_text trial_name(int trial)
{
    nw_short_text name = {"vq"};
    if (trial < NW_FIRST_PRUNING_TRIAL)
        (void)snprintf(name.text, sizeof name.text, "%s", nw_gguf_type_names[trial]);
    else if (trial < NW_VQ_TRIAL)
        (void)snprintf(name.text, sizeof name.text, "0.%d", trial - NW_FIRST_PRUNING_TRIAL + 1);
    return name;
}

static nw_status put_unit(void *tensors, const char *name, const nw_slot *slot, int64_t matrices,
                          nw_losses *losses)
{
    (void)slot, (void)matrices;
    json_t *unit = json_object();
    int failed = json_object_set_new(tensors, name, unit);
    for (int refined = 0; refined < 2 && !failed; refined++) {
        json_t *trials = json_object();
        failed = json_object_set_new(unit, variants[refined], trials);
        for (int trial = 0; trial < NW_TRIALS && !failed; trial++)
            if (losses->trials[refined][trial] < NW_IMPOSSIBLE_LOSS)
                failed = json_object_set_new(trials, trial_name(trial).text,
                                             json_real(losses->trials[refined][trial]));
    }
    return failed ? nw_fail(NW_FAILED, "out of memory") : NW_OK;
}

nw_status nw_sensitivity_write(const nw_sensitivity *sensitivity, uint64_t fingerprint, const char *path)
{
    json_t *root = json_pack("{ss si ss s{}}", "format", FORMAT, "version", VERSION, "model",
                             nw_hash_hex(fingerprint).text, "tensors");
    nw_status status = each_unit(sensitivity, put_unit, json_object_get(root, "tensors"));
    char *text =
        status == NW_OK ? json_dumps(root, JSON_INDENT(1) | JSON_REAL_PRECISION(FLOAT_DIGITS)) : NULL;
    status = text ? nw_write_file(path, text, (int64_t)strlen(text)) : nw_fail(NW_FAILED, "out of memory");
    free(text);
    json_decref(root);
    return status;
}

static nw_status take_unit(void *tensors, const char *name, const nw_slot *slot, int64_t matrices,
                           nw_losses *losses)
{
    (void)slot, (void)matrices;
    for (int refined = 0; refined < 2; refined++) {
        const json_t *trials = json_object_get(json_object_get(tensors, name), variants[refined]);
        if (!json_is_object(trials))
            return nw_fail(NW_BAD_INPUT, "it lacks the losses of %s", name);
        for (int trial = 0; trial < NW_TRIALS; trial++) {
            const json_t *value = json_object_get(trials, trial_name(trial).text);
            const double loss = value ? json_number_value(value) : NW_IMPOSSIBLE_LOSS;
            if (value && (!json_is_number(value) || loss < 0 || loss > NW_IMPOSSIBLE_LOSS))
                return nw_fail(NW_BAD_INPUT, "the loss of %s as %s is out of range", name,
                               trial_name(trial).text);
            losses->trials[refined][trial] = (float)loss;
        }
    }
    return NW_OK;
}

static nw_status take_root(nw_sensitivity *sensitivity, uint64_t fingerprint, const json_t *root)
{
    if (!nw_field_is(root, "format", FORMAT))
        return nw_fail(NW_BAD_INPUT, "it is no sensitivity file");
    if (nw_json_count(json_object_get(root, "version")) != VERSION)
        return nw_fail(NW_BAD_INPUT, "it is of a newer nowag");
    if (!nw_field_is(root, "model", nw_hash_hex(fingerprint).text))
        return nw_fail(NW_BAD_INPUT, "it was measured on another model");
    return each_unit(sensitivity, take_unit, json_object_get(root, "tensors"));
}

nw_status nw_sensitivity_read(nw_sensitivity *sensitivity, uint64_t fingerprint, const char *path)
{
    char *bytes = NULL, *text = NULL;
    int64_t size = 0;
    json_t *root = NULL;
    NW_TRY(nw_read_file(path, LARGEST_FILE, &bytes, &size));
    nw_status status = nw_decode_bytes(bytes, size, NULL, path, &text, &size);
    if (status == NW_OK)
        status = nw_json_parse_object(text, size, MOST_VALUES, path, &root);
    if (status == NW_OK && (status = take_root(sensitivity, fingerprint, root)) != NW_OK)
        status = nw_fail(status, "%s cannot serve as --sensitivity, since %s", path, nw_message());
    json_decref(root);
    free(text);
    free(bytes);
    return status;
}
