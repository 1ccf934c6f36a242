/* Usage: states MODEL < SEQUENCES
 * Each line of the input is a sequence of token ids. For each, prints the largest length that the residual
 * stream of its last token has after any block. It holds one block at a time, with its experts. */
#include <math.h>
#include <omp.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/log.h"
#include "base/numbers.h"
#include "model/outer.h"
#include "model/weights.h"
#include "text/tokenizer/tokenizer.h"

typedef struct {
    nw_tokens ids, positions;
    float *states, *next; /* [tokens, state_width] */
    double *largest;      /* [tokens] */
} batch;

static nw_status read_sequences(int64_t vocabulary, batch *work)
{
    char *line = NULL;
    size_t capacity = 0;
    nw_status status = NW_OK;
    while (status == NW_OK && getline(&line, &capacity, stdin) > 0) {
        char *next = line, *end = NULL;
        for (int32_t position = 0; status == NW_OK; position++, next = end) {
            const long id = strtol(next, &end, 10);
            if (end == next)
                break;
            status = id >= 0 && id < vocabulary ? nw_tokens_append(&work->ids, &(int32_t){(int32_t)id}, 1)
                                                : nw_fail(NW_BAD_INPUT, "%ld is not a token", id);
            if (status == NW_OK)
                status = nw_tokens_append(&work->positions, &position, 1);
        }
    }
    free(line);
    return status == NW_OK && work->ids.count == 0 ? nw_fail(NW_BAD_INPUT, "there are no tokens") : status;
}

static nw_status embed(const nw_model *model, const batch *work, float *row)
{
    nw_tensor table = {0}, positions = {0};
    nw_status status = nw_model_read(model, &model->outer[NW_EMBEDDING], &table);
    if (status == NW_OK)
        status = nw_model_read(model, &model->outer[NW_POSITIONS], &positions);
    for (int64_t token = 0; token < work->ids.count && status == NW_OK; token++) {
        float *state = work->states + token * model->config.state_width;
        nw_embed_token(&model->config, &table, work->ids.ids[token], work->ids.ids[token], state);
        if (!positions.layout.rows)
            continue;
        nw_tensor_widen_rows(&positions, work->positions.ids[token], 1, row);
        for (int64_t j = 0; j < model->config.hidden; j++)
            state[j] += row[j];
    }
    nw_tensor_free(&table);
    nw_tensor_free(&positions);
    return status;
}

static nw_status pass_block(const nw_model *model, int64_t index, nw_workspace *workspace, batch *work)
{
    nw_block block = {0};
    nw_status status = nw_block_create(&model->blocks[index], &block);
    for (int slot = 0; status == NW_OK && slot < block.shape->slot_count; slot++)
        status = nw_model_read(model, &block.shape->slots[slot], &block.tensors[slot]);
    if (status == NW_OK)
        status = nw_block_forward(workspace, &block,
                                  &(nw_pass){.tokens = work->ids.count,
                                             .positions = work->positions.ids,
                                             .to = nw_last_site(&block),
                                             .input = work->states,
                                             .output = work->next});
    nw_block_free(&block);
    float *const passed = work->next;
    work->next = work->states;
    work->states = passed;
    return status;
}

static void note_lengths(const nw_config *config, const batch *work)
{
    for (int64_t token = 0; token < work->ids.count; token++) {
        const float *state = work->states + token * config->state_width;
        double squares = 0;
        for (int64_t j = 0; j < nw_residual_width(config); j++)
            squares += (double)state[j] * state[j];
        work->largest[token] = isnan(squares) ? INFINITY : fmax(work->largest[token], sqrt(squares));
    }
}

static nw_status measure(nw_model *model, batch *work)
{
    const nw_config *config = &model->config;
    if (model->lookup_count > 0)
        return nw_fail(NW_BAD_INPUT, "models with lookup tables are not supported");
    NW_TRY(read_sequences(config->vocabulary, work));
    const int64_t tokens = work->ids.count;
    work->states = NW_NEW(&model->pool, float, tokens * config->state_width);
    work->next = NW_NEW(&model->pool, float, tokens * config->state_width);
    work->largest = NW_NEW(&model->pool, double, tokens);
    nw_workspace *workspace =
        nw_workspace_create(config, tokens, omp_get_max_threads(), NW_PRECISION_F32, &model->pool);
    NW_TRY(nw_pool_status(&model->pool));
    NW_TRY(embed(model, work, work->next));
    for (int64_t index = 0; index < config->blocks; index++) {
        NW_TRY(pass_block(model, index, workspace, work));
        note_lengths(config, work);
    }
    for (int64_t token = 0; token < tokens; token++)
        if (token + 1 == tokens || work->positions.ids[token + 1] == 0)
            printf("%.7g\n", work->largest[token]);
    return NW_OK;
}

int main(int count, char **words)
{
    nw_model model = {0};
    batch work = {0};
    nw_status status = count == 2 ? nw_model_open(words[1], &model)
                                  : nw_fail(NW_BAD_INPUT, "usage: states MODEL < SEQUENCES");
    if (status == NW_OK)
        status = measure(&model, &work);
    if (status != NW_OK)
        nw_log_error(nw_message());
    free(work.ids.ids);
    free(work.positions.ids);
    nw_model_close(&model);
    return (int)status;
}
