#include "commands/finetune/needs.h"

#include "base/numbers.h"
#include "calibrate/expert_statistics.h"
#include "commands/finetune/training.h"
#include "encoding/encoding.h"
#include "encoding/training.h"

nw_finetune_options nw_tuning_options(const nw_job *job)
{
    enum { USUAL_EPOCHS = 5, USUAL_BATCH = 2 };
    nw_finetune_options options = job->finetune;
    options.epochs = options.epochs ? options.epochs : USUAL_EPOCHS;
    options.batch = options.batch ? options.batch : USUAL_BATCH;
    return options;
}

nw_status nw_count_training_windows(const nw_finetune_options *options, int64_t windows, int64_t *training)
{
    const int64_t validating =
        options->validation_samples ? options->validation_samples : nw_max(windows / 4, 1);
    if (validating >= windows)
        return nw_fail(NW_BAD_INPUT,
                       "%lld of the %lld windows are for validation, which leaves none to train on; give "
                       "more --samples",
                       (long long)validating, (long long)windows);
    *training = windows - validating;
    return NW_OK;
}

nw_status nw_check_tunable(const nw_model *compressed, const char *path)
{
    bool has_any = false;
    for (const nw_block_shape *shape = compressed->blocks;
         shape < compressed->blocks + compressed->config.blocks; shape++)
        for (const nw_slot *slot = shape->slots; slot < shape->slots + shape->matrix_count; slot++) {
            has_any |= nw_layout_widened(&slot->layout).encoding != NW_DENSE;
            /* A matrix that is as the source had it stays so, like a dense one. */
            if (!nw_layout_can_be_trained(&slot->layout) && !nw_is_quantized_source(&slot->layout))
                return nw_fail(
                    NW_BAD_INPUT,
                    "%s: tensor %s is %s, in the %s encoding, which finetune cannot train; compress "
                    "with --refine instead",
                    path, slot->name, nw_encoding_of(&slot->layout)->describe(&slot->layout).text,
                    nw_encoding_name(slot->layout.encoding));
        }
    return has_any ? NW_OK
                   : nw_fail(NW_BAD_INPUT, "%s holds no compressed matrix; run nowag compress first", path);
}

nw_needs nw_tuning_needs(const nw_model *dense, const nw_model *compressed, const nw_extent *extent)
{
    const int64_t block = nw_largest_block_bytes(dense),
                  experts = nw_experts_bytes(dense, extent) +
                            nw_expert_statistics_bytes(&dense->config, extent, false);
    /* The input store is open and described, and so is the output at the end. */
    const int64_t records = nw_model_records_bytes(dense) + 2 * nw_store_records_bytes(dense);
    /* Two models are read here, so no thread may read or write in the background. */
    return (nw_needs){.work = block + nw_statistics_bytes(dense) + 8 * dense->most_expert_features +
                              nw_max(nw_training_bytes(compressed, extent), experts) +
                              nw_passing_bytes(dense, extent) + records,
                      .read_ahead = -1,
                      .shared = block};
}

static int64_t new_biases(const nw_block_shape *shape)
{
    int64_t count = 0;
    for (const nw_slot *slot = shape->slots; slot < shape->slots + shape->matrix_count; slot++)
        count += shape->slots[slot->bias].layout.rows ? 0 : slot->layout.rows;
    return count;
}

int64_t nw_tuned_count(const nw_block_shape *shape)
{
    int64_t count = new_biases(shape);
    for (const nw_slot *slot = shape->slots; slot < shape->slots + shape->slot_count; slot++)
        count += slot->layout.rows ? nw_trained_count(&slot->layout) : 0;
    return count;
}

int64_t nw_tuned_block_bytes(const nw_block_shape *shape)
{
    int64_t bytes = new_biases(shape) * nw_dtype_bytes(shape->slots->layout.dtype);
    for (const nw_slot *slot = shape->slots; slot < shape->slots + shape->slot_count; slot++)
        bytes += nw_layout_memory_bytes(&slot->layout);
    return bytes;
}

int64_t nw_tuning_checkpoint_bytes(const nw_model *compressed)
{
    enum { COPIES = 3 }; /* of each value: itself, and Adam's two moments */
    int64_t most = 0;
    for (const nw_block_shape *shape = compressed->blocks;
         shape < compressed->blocks + compressed->config.blocks; shape++)
        most = nw_max(most, nw_tuned_block_bytes(shape) + 2 * nw_checkpoint_block_overhead(shape) +
                                COPIES * (int64_t)sizeof(float) * nw_tuned_count(shape));
    return most + compressed->most_features * (int64_t)sizeof(nw_exact_sum) +
           8 * compressed->most_expert_features;
}
