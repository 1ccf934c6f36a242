#include "recipe/pruned_source.h"

#include "base/log.h"
#include "base/numbers.h"
#include "encoding/encoding.h"
#include "method/zeros.h"
#include "model/weights.h"

static nw_status count_some_zeros(const nw_model *model, const nw_slot *slot, int64_t *zeros,
                                  int64_t *weights)
{
    enum { ROWS = 32 };
    if (slot->layout.encoding == NW_SPARSE) {
        *weights = slot->layout.rows * slot->layout.columns;
        *zeros = *weights - slot->layout.kept;
        return NW_OK;
    }
    nw_tensor rows;
    NW_TRY(nw_model_read_rows(
        model, slot, (nw_range){0, nw_min(ROWS, nw_min(slot->layout.rows, slot->layout.columns))}, &rows));
    *zeros = nw_count_zeros(&rows, (nw_range){0, rows.layout.rows});
    *weights = rows.layout.rows * rows.layout.columns;
    nw_tensor_free(&rows);
    return NW_OK;
}

nw_status nw_warn_of_lost_zeros(const nw_recipe *recipe)
{
    const nw_model *model = recipe->model;
    for (int half = 0; half < 2 && model->source; half++) {
        const nw_block_shape *shape = &model->blocks[half * model->config.blocks / 2];
        for (int matrix = 0; matrix < nw_min(shape->matrix_count, nw_expert_slot(shape, 1)); matrix++) {
            const nw_slot *slot = &shape->slots[matrix];
            const nw_choice *choice = &recipe->blocks[shape->index][matrix];
            const bool may_change_type = choice->is_free && nw_has_gguf_type(&choice->layout);
            int64_t zeros = 0, weights = 0;
            const bool is_sparse = slot->layout.encoding == NW_SPARSE;
            if ((slot->layout.encoding != NW_DENSE && !is_sparse) ||
                (nw_holds_zeros(&choice->layout) && !may_change_type))
                continue;
            NW_TRY(count_some_zeros(model, slot, &zeros, &weights));
            if (!is_sparse && (!nw_shows_pruning(zeros, weights) || zeros == weights))
                continue;
            nw_warn("%s is pruned (about %.0f%% of %s is zero), and %s cannot hold its zeros, so the result "
                    "will not "
                    "be sparse; --method int keeps them, as do the types Q8_0, Q6_K, Q5_0, Q4_0 and Q3_K",
                    model->path, 100 * (double)zeros / (double)weights, slot->name,
                    may_change_type ? "a type that the target chooses"
                                    : nw_encoding_of(&choice->layout)->describe(&choice->layout).text);
            return NW_OK;
        }
    }
    return NW_OK;
}
