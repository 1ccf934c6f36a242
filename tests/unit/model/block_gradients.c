/* For tests/optin/test_transformers.py: block_gradients MODEL BLOCK FOLDER
 *
 * Reads the f32 files FOLDER/input and FOLDER/output_gradient, each [tokens, hidden]. Writes FOLDER/output,
 * and the gradient of each of the block's tensors under that tensor's name, as [d_out, d_in]. */
#include <stdlib.h>

#include "base/file.h"
#include "base/log.h"
#include "gradient_store.h"
#include "model/model.h"
#include "model/weights.h"

static nw_status read_floats(const char *folder, const char *name, char **bytes, int64_t *size)
{
    char *path = nw_format("%s/%s", folder, name);
    nw_status status = path ? nw_read_file(path, INT32_MAX, bytes, size) : NW_FAILED;
    free(path);
    return status;
}

static nw_status write_floats(const char *folder, const char *name, const float *values, int64_t count)
{
    char *path = nw_format("%s/%s", folder, name);
    nw_status status = path ? nw_write_file(path, values, count * (int64_t)sizeof *values) : NW_FAILED;
    free(path);
    return status;
}

typedef struct {
    nw_model model;
    nw_block block;
    nw_pool pool;
    char *input, *output_gradient;
} resources;

static nw_status run(resources *held, const char *path, int64_t index, const char *folder)
{
    int64_t size = 0;
    NW_TRY(nw_model_open(path, &held->model));
    NW_TRY(nw_model_read_block(&held->model, index, &held->block));
    NW_TRY(read_floats(folder, "input", &held->input, &size));
    NW_TRY(read_floats(folder, "output_gradient", &held->output_gradient, &size));
    int64_t count = size / (int64_t)sizeof(float);
    float *output = NW_NEW(&held->pool, float, count);
    NW_TRY(nw_pool_status(&held->pool));
    gradient_store store = {.block = &held->block, .pool = &held->pool};
    NW_TRY(store_gradients(&store, &held->model.config, count / held->model.config.hidden,
                           (void *)held->input, output, (void *)held->output_gradient));
    for (int slot = 0; slot < held->block.shape->slot_count; slot++)
        if (store.rows[slot] > 0)
            NW_TRY(write_floats(folder, held->block.shape->slots[slot].name, store.values[slot],
                                store.rows[slot] * held->block.tensors[slot].layout.columns));
    return write_floats(folder, "output", output, count);
}

int main(int count, char **arguments)
{
    resources held = {0};
    nw_status status = count == 4 ? run(&held, arguments[1], strtoll(arguments[2], NULL, 10), arguments[3])
                                  : nw_fail(NW_BAD_INPUT, "usage: block_gradients MODEL BLOCK FOLDER");
    if (status != NW_OK)
        nw_log_error(nw_message());
    free(held.input);
    free(held.output_gradient);
    nw_pool_free(&held.pool);
    nw_block_free(&held.block);
    nw_model_close(&held.model);
    return (int)status;
}
