/* The two ends of the way back: the output head, and the embedding table. Both are streamed in slices. */
#include <math.h>

#include "allocate/measuring.h"
#include "base/hash.h"
#include "calibrate/balance.h"
#include "method/rows.h"
#include "model/head_gradient.h"

enum { WINDOW_SUMS = 4 }; /* the arrays of an nw_fisher that go by column */

/* A token gives its weight to one row of a table. */
typedef struct {
    double weight;
    int64_t row;
} token_share;

typedef struct {
    nw_sweep *sweep;
    nw_outer table;
    nw_head_room room;
    nw_draw *draws; /* [windows, length], of which a rank fills in its own windows, as with the next two */
    token_share *shares; /* [windows, length] */
    double *sums;        /* [windows, WINDOW_SUMS, hidden] */
    double *rows;        /* [vocabulary] */
    float *states,
        *gradient; /* [length, state_width] each; at the head, the second starts as [length, hidden] */
    float *normed; /* [length, hidden] */
    nw_panels inputs, weights; /* [hidden] and [1] */
    nw_outer_values outer;
    nw_tensor slice, sampled;
    nw_balance balance;
} table_work;

static void lay_out(const nw_config *config, const nw_extent *extent, table_work *work, nw_pool *pool)
{
    const int64_t tokens = extent->windows[0] * extent->length, floats = extent->length * config->state_width;
    const int64_t padded = nw_round_up(extent->length, NW_PANEL);
    work->room = nw_head_room_create(config, extent->length, pool);
    work->draws = NW_NEW(pool, nw_draw, tokens);
    work->shares = NW_NEW(pool, token_share, tokens);
    work->sums = NW_NEW(pool, double, WINDOW_SUMS * extent->windows[0] * config->hidden);
    work->rows = NW_NEW(pool, double, config->vocabulary);
    work->states = NW_NEW(pool, float, floats);
    work->normed = NW_NEW(pool, float, extent->length * config->hidden);
    work->gradient = NW_NEW(pool, float, floats);
    work->inputs = (nw_panels){NW_NEW(pool, float, config->hidden *padded), config->hidden * NW_PANEL};
    work->weights = (nw_panels){NW_NEW(pool, float, padded), NW_PANEL};
}

int64_t nw_measure_tables_bytes(const nw_model *model, const nw_extent *extent)
{
    nw_pool pool = NW_COUNTING_POOL;
    lay_out(&model->config, extent, &(table_work){0}, &pool);
    return pool.bytes + nw_outer_values_bytes(model) +
           nw_max(nw_fisher_bytes(model->config.hidden, extent->length),
                  nw_trials_bytes(&model->outer[NW_HEAD].layout, extent->threads));
}

static nw_fisher fisher_of(const table_work *work, int64_t window)
{
    const int64_t width = work->sweep->config->hidden;
    double *sums = work->sums + window * WINDOW_SUMS * width;
    return (nw_fisher){width,
                       work->sweep->config->vocabulary,
                       sums,
                       sums + width,
                       sums + 2 * width,
                       sums + 3 * width,
                       work->rows,
                       NULL};
}

typedef nw_status window_task(table_work *work, int64_t window, int64_t first_row);

static nw_status each_window(table_work *work, window_task *task, int64_t first_row)
{
    const nw_states *own = &work->sweep->streams[NW_STATES_STREAM];
    nw_status status = NW_OK;
    for (int64_t window = own->rank; window < own->windows && status == NW_OK; window += own->ranks)
        status = task(work, window, first_row);
    return nw_cluster_agree(work->sweep->cluster, status);
}

/* Runs `task` on each slice of the table and each window, or without one takes the rows of a sample. */
static nw_status each_slice(table_work *work, window_task *task, nw_row_sample *sample)
{
    nw_sweep *sweep = work->sweep;
    const int64_t rows = sweep->config->vocabulary, step = nw_slice_rows(sweep->model, work->table);
    for (int64_t first = 0; first < rows; first += step) {
        NW_TRY(nw_load_outer(&sweep->loader, work->table, first, nw_min(step, rows - first), &work->slice));
        NW_TRY(task ? each_window(work, task, first)
                    : nw_cluster_agree(sweep->cluster,
                                       nw_take_sampled_rows(sample, &work->slice, first, &work->sampled)));
    }
    nw_tensor_free(&work->slice);
    return NW_OK;
}

static nw_status get_normed(const table_work *work, int64_t window)
{
    NW_TRY(nw_states_get(&work->sweep->streams[NW_STATES_STREAM], window, work->states));
    return nw_read_for_head(&work->outer, work->room.tokens, work->states, work->normed);
}

static nw_status add_slice(table_work *work, int64_t window, int64_t first_row)
{
    nw_states *gradients = &work->sweep->streams[NW_GRADIENT_STREAM];
    const uint64_t key =
        nw_random(nw_hash_text("labels", (uint64_t)work->sweep->options->seed), (uint64_t)window);
    NW_TRY(get_normed(work, window));
    memset(work->gradient, 0, (size_t)gradients->floats * sizeof *work->gradient);
    NW_TRY(first_row > 0 ? nw_states_get(gradients, window, work->gradient) : NW_OK);
    NW_TRY(nw_head_add_slice(&work->room, &work->slice, first_row, work->normed, key,
                             work->draws + window * work->room.tokens, work->gradient));
    return nw_states_put(gradients, window, work->gradient);
}

static nw_status finish_slice(table_work *work, int64_t window, int64_t first_row)
{
    nw_states *gradients = &work->sweep->streams[NW_GRADIENT_STREAM];
    NW_TRY(nw_states_get(gradients, window, work->gradient));
    nw_head_finish_slice(&work->room, &work->slice, first_row, work->draws + window * work->room.tokens,
                         work->gradient);
    return nw_states_put(gradients, window, work->gradient);
}

/* Also takes the gradient back through the final norm. */
static nw_status observe_head(table_work *work, int64_t window, __attribute__((unused)) int64_t first_row)
{
    nw_states *gradients = &work->sweep->streams[NW_GRADIENT_STREAM];
    const int64_t length = work->room.tokens, hidden = work->sweep->config->hidden;
    NW_TRY(get_normed(work, window));
    NW_TRY(nw_states_get(gradients, window, work->gradient));
    for (int64_t token = 0; token < length; token++) {
        const nw_draw *draw = &work->draws[window * length + token];
        const double weight = nw_draw_weight(work->sweep->config, draw);
        work->shares[window * length + token] = (token_share){weight, draw->label};
        work->weights.data[token] = (float)sqrt(weight);
    }
    NW_TRY(nw_read_for_head_backward(&work->outer, length, work->states, work->gradient));
    nw_fisher fisher = fisher_of(work, window);
    double unused = 0;
    fisher.height = 1;
    fisher.rows = fisher.importance = &unused;
    nw_panels_from_rows(length, hidden, work->normed, work->inputs);
    NW_TRY(nw_fisher_add_input(&fisher, length, work->inputs));
    NW_TRY(nw_fisher_add_gradient(&fisher, length, work->inputs, work->weights));
    return nw_states_put(gradients, window, work->gradient);
}

/* A row of the table is the input itself, so the gradient's features are its columns. */
static nw_status observe_embedding(table_work *work, int64_t window,
                                   __attribute__((unused)) int64_t first_row)
{
    const nw_sweep *sweep = work->sweep;
    const nw_fisher fisher = fisher_of(work, window);
    const int64_t length = sweep->extent.length;
    NW_TRY(nw_states_get(&sweep->streams[NW_GRADIENT_STREAM], window, work->gradient));
    for (int64_t token = 0; token < length; token++) {
        token_share *share = &work->shares[window * length + token];
        share->row = sweep->ids[window * length + token];
        for (int64_t j = 0; j < fisher.width; j++) {
            double slope = 0;
            for (int64_t at = j; at < nw_residual_width(sweep->config); at += fisher.width)
                slope += (double)work->gradient[token * sweep->config->state_width + at] *
                         sweep->config->embedding_multiplier;
            fisher.squares[j] = 1;
            fisher.columns[j] += slope * slope;
            share->weight += slope * slope;
        }
    }
    return NW_OK;
}

static nw_status try_table(table_work *work, nw_sensitivity *sensitivity)
{
    nw_sweep *sweep = work->sweep;
    const nw_fisher total = fisher_of(work, 0);
    const int64_t windows = sweep->extent.windows[0], tokens = windows * sweep->extent.length,
                  each = WINDOW_SUMS * total.width;
    const bool is_one = nw_head_is_embedding(sweep->model);
    nw_cluster_merge(sweep->cluster, work->sums, windows * each * (int64_t)sizeof *work->sums);
    nw_cluster_merge(sweep->cluster, work->shares, tokens * (int64_t)sizeof *work->shares);
    for (int64_t at = each; at < windows * each; at++)
        work->sums[at % each] += work->sums[at];
    for (const token_share *share = work->shares; share < work->shares + tokens; share++)
        work->rows[share->row] += share->weight;
    nw_row_sample sample;
    NW_TRY(nw_cluster_agree(sweep->cluster, nw_sample_rows(&total, NULL, &sample)));
    NW_TRY(each_slice(work, NULL, &sample));
    NW_TRY(nw_balance_find(sweep, nw_table_slice_rows(sweep->model), &work->balance));
    nw_balance_apply(&work->balance, NW_HEAD, &work->sampled);
    if (work->table == NW_HEAD) {
        nw_balance_squares(&work->balance, total.width, total.squares);
        nw_balance_squares(&work->balance, total.width, total.columns);
    }
    nw_losses losses;
    NW_TRY(nw_cluster_agree(sweep->cluster,
                            nw_run_trials(sweep->model->outer[work->table].name, &total, tokens, &sample,
                                          &work->sampled, is_one ? NW_TIED_EVEN_SHARE : 0, &losses)));
    nw_add_losses(nw_unit_of(sensitivity, -1, work->table), &losses);
    return NW_OK;
}

static nw_status observe(table_work *work)
{
    if (work->table == NW_EMBEDDING)
        return each_window(work, observe_embedding, 0);
    NW_TRY(nw_load_outer_values(&work->sweep->loader, &work->outer));
    NW_TRY(each_slice(work, add_slice, NULL));
    NW_TRY(each_slice(work, finish_slice, NULL));
    return each_window(work, observe_head, 0);
}

static nw_status measure_table(nw_sweep *sweep, nw_outer table, nw_sensitivity *sensitivity)
{
    nw_pool pool = {0};
    table_work work = {.sweep = sweep, .table = table};
    lay_out(sweep->config, &sweep->extent, &work, &pool);
    nw_status status = nw_agree_to_go_on(sweep->cluster, &pool);
    if (status == NW_OK)
        status = observe(&work);
    if (status == NW_OK)
        status = try_table(&work, sensitivity);
    nw_tensor_free(&work.slice);
    nw_tensor_free(&work.sampled);
    nw_pool_free(&work.outer.pool);
    nw_pool_free(&work.balance.pool);
    nw_pool_free(&pool);
    return status;
}

nw_status nw_measure_head(nw_sweep *sweep, nw_sensitivity *sensitivity)
{
    return measure_table(sweep, NW_HEAD, sensitivity);
}

nw_status nw_measure_embedding(nw_sweep *sweep, nw_sensitivity *sensitivity)
{
    return measure_table(sweep, NW_EMBEDDING, sensitivity);
}
