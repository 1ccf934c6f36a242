#include "allocate/sensitivity.h"

#include <math.h>
#include <stdlib.h>

#include "base/file.h"
#include "base/hash.h"
#include "parse/bounded_json.h"

#define FORMAT "nowag-sensitivity"
enum { VERSION = 1, LARGEST_FILE = 64 << 20, MOST_VALUES = 1 << 21, FLOAT_DIGITS = 9 };

/* A level is a third of a doubling. */
enum { LEVELS = 64, LEVELS_A_DOUBLING = 3 };
static const char level_letters[LEVELS + 1] =
    "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";

static const char *const variants[] = {"plain", "refined"};

static int unit_in_block(const nw_block_shape *shape, int matrix)
{
    if (matrix < shape->non_expert_matrices)
        return matrix;
    return shape->non_expert_matrices + (matrix - shape->non_expert_matrices) % shape->expert_matrices +
           (shape->slots[matrix].expert ? 0 : shape->expert_matrices);
}

nw_sensitivity nw_sensitivity_create(const nw_model *model, nw_pool *pool)
{
    nw_sensitivity made = {.model = model};
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        made.per_block = nw_max(made.per_block, unit_in_block(shape, shape->matrix_count - 1) + 1);
    made.count = NW_OUTERS + model->config.blocks * made.per_block;
    made.units = NW_NEW(pool, nw_losses, made.count);
    made.level_starts = NW_NEW(pool, int64_t, made.count + 1);
    int64_t levels = 0;
    for (int64_t unit = NW_OUTERS; unit < made.count; unit++) {
        const nw_block_shape *shape = &model->blocks[(unit - NW_OUTERS) / made.per_block];
        const int64_t matrix = (unit - NW_OUTERS) % made.per_block;
        levels += matrix < shape->non_expert_matrices ? shape->slots[matrix].layout.rows : 0;
        if (made.level_starts)
            made.level_starts[unit + 1] = levels;
    }
    made.levels = NW_NEW(pool, uint8_t, levels);
    return made;
}

/* NULL for a unit that has none. */
static uint8_t *levels_of(const nw_sensitivity *sensitivity, const nw_losses *unit)
{
    const int64_t *start = sensitivity->level_starts + (unit - sensitivity->units);
    return start[1] > start[0] ? sensitivity->levels + start[0] : NULL;
}

void nw_put_row_importance(const nw_sensitivity *sensitivity, int64_t block, int matrix, const double *rows)
{
    const int64_t count = sensitivity->model->blocks[block].slots[matrix].layout.rows;
    uint8_t *levels = levels_of(sensitivity, nw_unit_of(sensitivity, block, matrix));
    double total = 0, live = 0;
    for (int64_t row = 0; row < count; row++) {
        total += rows[row] > 0 ? log2(rows[row]) : 0;
        live += rows[row] > 0;
    }
    for (int64_t row = 0; row < count; row++)
        levels[row] = (uint8_t)fmin(
            fmax(round(LEVELS / 2.0 + LEVELS_A_DOUBLING * (log2(rows[row]) - total / live)), 0), LEVELS - 1);
}

void nw_get_row_importance(const nw_sensitivity *sensitivity, int64_t block, int matrix, float *importance)
{
    const uint8_t *levels = levels_of(sensitivity, nw_unit_of(sensitivity, block, matrix));
    for (int64_t row = 0; row < sensitivity->model->blocks[block].slots[matrix].layout.rows; row++)
        importance[row] = (float)exp2((levels[row] - LEVELS / 2.0) / LEVELS_A_DOUBLING);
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

typedef struct {
    nw_tensor_name name;
    nw_layout stacked; /* of all its matrices, one below the other */
    nw_losses *losses;
    uint8_t *levels; /* or NULL */
} unit;

typedef nw_status unit_visitor(json_t *tensors, const unit *own);

static nw_status each_unit(const nw_sensitivity *sensitivity, unit_visitor *visit, json_t *tensors)
{
    const nw_model *model = sensitivity->model;
    for (int64_t block = -1; block < model->config.blocks; block++)
        for (int matrix = 0; matrix < (block < 0 ? NW_OUTERS : model->blocks[block].matrix_count); matrix++) {
            const nw_slot *slot = block < 0 ? &model->outer[matrix] : &model->blocks[block].slots[matrix];
            const bool is_table =
                matrix == NW_EMBEDDING || (matrix == NW_HEAD && !nw_head_is_embedding(model));
            if (block < 0 ? !is_table : slot->expert > 1)
                continue;
            nw_losses *losses = nw_unit_of(sensitivity, block, matrix);
            unit own = {nw_gguf_name(slot, block), slot->layout, losses, levels_of(sensitivity, losses)};
            own.stacked.rows *= slot->expert ? model->config.mixture.routed : 1;
            NW_TRY(visit(tensors, &own));
        }
    return NW_OK;
}

static nw_status assume_unit(__attribute__((unused)) json_t *tensors, const unit *own)
{
    *own->losses = nw_typical_losses(&own->stacked);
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

static json_t *spell_levels(const unit *own)
{
    char *letters = nw_alloc(own->stacked.rows + 1, 1);
    for (int64_t row = 0; letters && row < own->stacked.rows; row++)
        letters[row] = level_letters[own->levels[row]];
    json_t *text = json_string(letters);
    nw_free(letters);
    return text;
}

static nw_status put_unit(json_t *tensors, const unit *own)
{
    const nw_losses *losses = own->losses;
    json_t *record = json_object();
    int failed = json_object_set_new(tensors, own->name.text, record) ||
                 (own->levels && json_object_set_new(record, "rows", spell_levels(own)));
    for (int refined = 0; refined < 2 && !failed; refined++) {
        json_t *trials = json_object();
        failed = json_object_set_new(record, variants[refined], trials);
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

static nw_status take_levels(const char *letters, const unit *own)
{
    if ((int64_t)strlen(letters) != own->stacked.rows || letters[strspn(letters, level_letters)])
        return nw_fail(NW_BAD_INPUT, "it lacks the rows of %s", own->name.text);
    for (int64_t row = 0; row < own->stacked.rows; row++)
        own->levels[row] = (uint8_t)(strchr(level_letters, letters[row]) - level_letters);
    return NW_OK;
}

static nw_status take_unit(json_t *tensors, const unit *own)
{
    const char *name = own->name.text;
    nw_losses *losses = own->losses;
    NW_TRY(own->levels ? take_levels(nw_field_string(json_object_get(tensors, name), "rows"), own) : NW_OK);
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
    json_t *root = NULL;
    NW_TRY(nw_json_read_object(path, LARGEST_FILE, MOST_VALUES, &root));
    nw_status status = take_root(sensitivity, fingerprint, root);
    if (status != NW_OK)
        status = nw_fail(status, "%s cannot serve as --sensitivity, since %s", path, nw_message());
    json_decref(root);
    return status;
}
