#include "sweep/embed.h"

#include "base/numbers.h"
#include "method/rows.h"
#include "model/lookups.h"

typedef struct {
    nw_tensor slice, positions;
    nw_tensor own, own_positions; /* a stream's own versions of those */
    int64_t first_id;
    float *states;    /* [length, state_width] */
    float *row;       /* [hidden], or as wide as a lookup */
    int64_t *lookups; /* [own windows, length, nw_lookups_per_token]: their rows */
    nw_outer_values outer;
} embedding;

static embedding lay_out(const nw_config *config, const nw_extent *extent, nw_pool *pool)
{
    return (embedding){.states = NW_NEW(pool, float, extent->length * config->state_width),
                       .row = NW_NEW(pool, float, nw_max(config->hidden, config->lookups.width)),
                       .lookups = NW_NEW(pool, int64_t,
                                         nw_own_windows(extent->windows[0], 0, extent->ranks) *
                                             extent->length * nw_lookups_per_token(config))};
}

int64_t nw_embed_bytes(const nw_model *model, const nw_extent *extent)
{
    nw_pool pool = NW_COUNTING_POOL;
    (void)lay_out(&model->config, extent, &pool);
    return pool.bytes + (model->lookup_count ? nw_outer_values_bytes(model) : 0) +
           nw_slice_bytes(model, NW_EMBEDDING, nw_slice_rows(model, NW_EMBEDDING)) +
           2 * nw_layout_memory_bytes(&model->outer[NW_POSITIONS].layout);
}

static nw_status embed_window(nw_sweep *sweep, const embedding *work, nw_states *states, int64_t window)
{
    const nw_tensor *slice = work->own.layout.rows ? &work->own : &work->slice;
    const nw_tensor *positions = work->own_positions.layout.rows ? &work->own_positions : &work->positions;
    int64_t length = sweep->extent.length, hidden = sweep->config->hidden;
    if (work->first_id > 0)
        NW_TRY(nw_states_get(states, window, work->states));
    for (int64_t token = 0; token < length; token++) {
        int64_t row = sweep->ids[window * length + token] - work->first_id;
        float *state = work->states + token * sweep->config->state_width;
        if (row < 0 || row >= slice->layout.rows)
            continue;
        nw_embed_token(sweep->config, slice, row, sweep->ids[window * length + token], state);
        if (!positions->layout.rows)
            continue;
        nw_tensor_widen_rows(positions, sweep->positions ? sweep->positions[window * length + token] : token,
                             1, work->row);
        for (int64_t j = 0; j < hidden; j++)
            state[j] += work->row[j];
    }
    return nw_states_put(states, window, work->states);
}

static nw_status embed_stream(nw_sweep *sweep, embedding *work, int stream)
{
    nw_states *states = &sweep->streams[stream];
    const nw_step *step = sweep->step;
    if (step->embeddings && states->windows > 0)
        NW_TRY(step->embeddings(sweep, step->self, stream, work->first_id, &work->slice, &work->own));
    nw_status status = step->positions ? step->positions(step->self, stream, &work->own_positions) : NW_OK;
    for (int64_t window = states->rank; window < states->windows && status == NW_OK; window += states->ranks)
        status = embed_window(sweep, work, states, window);
    nw_tensor_free(&work->own);
    nw_tensor_free(&work->own_positions);
    return nw_cluster_agree(sweep->cluster, status);
}

static void find_lookups(const nw_sweep *sweep, int64_t *rows)
{
    const nw_states *own = sweep->streams;
    for (int64_t window = own->rank; window < own->windows; window += own->ranks)
        for (int64_t token = 0, at = window * sweep->extent.length; token < sweep->extent.length;
             token++, at++) {
            nw_find_lookups(sweep->config, &sweep->model->hashes, sweep->ids + at,
                            sweep->positions ? sweep->positions[at] : token, rows);
            rows += nw_lookups_per_token(sweep->config);
        }
}

/* Gives every stream the rows that its tokens want from the slice. */
static nw_status take_rows(nw_sweep *sweep, const embedding *work, int64_t first_row)
{
    const nw_config *config = sweep->config;
    const int64_t each = nw_lookups_per_token(config), width = config->lookups.width, *rows = work->lookups;
    for (int64_t window = sweep->streams->rank; window < sweep->streams->windows;
         window += sweep->streams->ranks)
        for (int64_t at = 0; at < sweep->extent.length * each; at++, rows++) {
            if (*rows < first_row || *rows >= first_row + work->slice.layout.rows)
                continue;
            nw_tensor_widen_rows(&work->slice, *rows - first_row, 1, work->row);
            const nw_range part = {
                at / each * config->state_width + config->places.lookups + at % each * width, width};
            for (nw_states *states = sweep->streams; states < sweep->streams + NW_STREAMS; states++)
                NW_TRY(window < states->windows ? nw_states_put_part(states, window, part, work->row)
                                                : NW_OK);
        }
    return NW_OK;
}

static nw_status begin_states(nw_sweep *sweep, const embedding *work)
{
    for (nw_states *states = sweep->streams; states < sweep->streams + NW_STREAMS; states++)
        for (int64_t window = states->rank; window < states->windows; window += states->ranks) {
            NW_TRY(nw_states_get(states, window, work->states));
            NW_TRY(nw_begin_states(&work->outer, sweep->extent.length, work->states));
            NW_TRY(nw_states_put(states, window, work->states));
        }
    return NW_OK;
}

/* The tables go by in slices no larger than those of the embeddings. */
static nw_status look_up(nw_sweep *sweep, embedding *work)
{
    const nw_model *model = sweep->model;
    const int64_t slice_bytes = nw_slice_bytes(model, NW_EMBEDDING, nw_slice_rows(model, NW_EMBEDDING));
    find_lookups(sweep, work->lookups);
    int64_t first_row = 0;
    for (const nw_slot *part = model->lookups; part < model->lookups + model->lookup_count; part++) {
        const int64_t rows = part->layout.rows,
                      step =
                          nw_max(slice_bytes / nw_ceil_div(nw_layout_memory_bytes(&part->layout), rows), 1);
        for (int64_t first = 0; first < rows; first += step) {
            NW_TRY(nw_load_rows(&sweep->loader, part, (nw_range){first, nw_min(step, rows - first)},
                                &work->slice));
            NW_TRY(nw_cluster_agree(sweep->cluster, take_rows(sweep, work, first_row + first)));
        }
        first_row += rows;
    }
    NW_TRY(nw_load_outer_values(&sweep->loader, &work->outer));
    return nw_cluster_agree(sweep->cluster, begin_states(sweep, work));
}

static nw_status embed(nw_sweep *sweep, embedding *work, nw_pool *pool)
{
    const nw_model *model = sweep->model;
    int64_t rows = model->outer[NW_EMBEDDING].layout.rows, slice_rows = nw_slice_rows(model, NW_EMBEDDING);
    NW_TRY(nw_agree_to_go_on(sweep->cluster, pool));
    NW_TRY(nw_load_outer(&sweep->loader, NW_POSITIONS, 0, model->outer[NW_POSITIONS].layout.rows,
                         &work->positions));
    for (; work->first_id < rows; work->first_id += slice_rows) {
        NW_TRY(nw_load_outer(&sweep->loader, NW_EMBEDDING, work->first_id,
                             nw_min(slice_rows, rows - work->first_id), &work->slice));
        for (int stream = 0; stream < NW_STREAMS; stream++)
            NW_TRY(embed_stream(sweep, work, stream));
    }
    return model->lookup_count ? look_up(sweep, work) : NW_OK;
}

nw_status nw_embed(nw_sweep *sweep)
{
    nw_pool pool = {0};
    embedding work = lay_out(sweep->config, &sweep->extent, &pool);
    nw_status status = sweep->extent.windows[0] > 0 ? embed(sweep, &work, &pool) : NW_OK;
    nw_tensor_free(&work.slice);
    nw_tensor_free(&work.own);
    nw_tensor_free(&work.positions);
    nw_pool_free(&work.outer.pool);
    nw_pool_free(&pool);
    return status;
}
