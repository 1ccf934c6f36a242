#include "commands/compress/experts.h"

#include "base/log.h"
#include "calibrate/expert_statistics.h"
#include "calibrate/importance.h"
#include "calibrate/saved_statistics.h"
#include "method/blocks/schemes.h"

/* An expert with fewer tokens is given the rest of these from the layer's statistics. */
enum { ENOUGH_TOKENS = 64 };

/* Under --refine, an expert's input Hessian becomes
 *
 *     H + BORROWED_A_COLUMN * columns * w^2 * H_layer / tokens_layer,
 *
 * where w^2 is the mean square of its routes' weights. H_layer is a mean of far more tokens, so against the
 * damping each borrowed one counts as WORTH_OF_BORROWED. Both are round figures, which only
 * granite-3.1-1b-a400m has borne out. */
#define BORROWED_A_COLUMN 1.0
#define WORTH_OF_BORROWED 4.0

typedef struct {
    nw_compressions *all;
    nw_compression *work; /* the one whose turn it is */
    double *layer_means;  /* [hidden]: the mean square of each input, over all tokens */
    double *squares;      /* [NW_MAX_EXPERT_MATRICES, longest] */
    int64_t longest;
    /* Of this rank's expert. */
    nw_expert_statistics statistics;
    nw_tensor results[NW_MAX_EXPERT_MATRICES];
    nw_matrix_record records[NW_MAX_EXPERT_MATRICES];
} expert_work;

static const nw_choice *choices_of(const nw_sweep *sweep, const nw_compression *work, int expert)
{
    return work->recipe.blocks[sweep->at.block] + nw_expert_slot(sweep->block.shape, expert);
}

static void take_saved_squares(nw_sweep *sweep, const nw_expert_wave *wave, expert_work *own)
{
    const nw_block_shape *shape = sweep->block.shape;
    const int64_t bytes = NW_MAX_EXPERT_MATRICES * own->longest * (int64_t)sizeof *own->squares;
    int64_t *tokens = &own->statistics.tokens;
    for (int team = wave->count - 1; team >= 0; team--) {
        const nw_slot *slots = &shape->slots[nw_expert_slot(shape, wave->experts[team])];
        for (int matrix = 0; matrix < sweep->block.shape->expert_matrices && sweep->coordinates; matrix++)
            *tokens = nw_saved_squares(&own->work->imatrix, &slots[matrix], shape->index,
                                       own->squares + matrix * own->longest);
        nw_cluster_move(sweep->cluster, own->squares, bytes, 0, team * wave->team_size);
        nw_cluster_move(sweep->cluster, tokens, sizeof *tokens, 0, team * wave->team_size);
    }
    nw_cluster_broadcast(wave->team, own->squares, bytes, 0);
    nw_cluster_broadcast(wave->team, tokens, sizeof *tokens, 0);
}

static bool saw_too_few(const expert_work *own)
{
    return own->statistics.tokens >= 0 && own->statistics.tokens < ENOUGH_TOKENS;
}

/* Experts do not share the meaning of their inner features, so there the layer only says that all count
 * alike. */
static void blend_squares(const expert_work *own, bool is_like_layer, int64_t columns, double *squares)
{
    const double tokens = (double)own->statistics.tokens;
    double mean = 0;
    for (int64_t j = 0; j < columns; j++)
        mean += tokens > 0 ? squares[j] / tokens / (double)columns : 0;
    for (int64_t j = 0; j < columns; j++)
        squares[j] += (ENOUGH_TOKENS - tokens) * (is_like_layer ? own->layer_means[j] : mean > 0 ? mean : 1);
}

static void borrow_hessian(const nw_expert_wave *wave, expert_work *own)
{
    const nw_statistics *layer = &own->work->statistics;
    nw_moments *input = &own->statistics.input;
    const double borrowed = BORROWED_A_COLUMN * (double)input->followed.rows;
    const double factor = own->statistics.mean_weight * borrowed / (double)layer->moments.tokens;
    nw_product_sum_add_whole(wave->team, &input->followed, (float)factor, layer->site_hessian.hessian.values);
    input->tokens = nw_min(input->tokens + (int64_t)(WORTH_OF_BORROWED * borrowed), layer->moments.tokens);
}

/* Among the team. Those from `first` to `last`, which read one site. */
static nw_status compress_matrices(const nw_sweep *sweep, const nw_expert_wave *wave, expert_work *own,
                                   int first, int last)
{
    const nw_site_hessian *layer = &own->work->statistics.site_hessian;
    const bool inner = first > 0;
    /* The layer's statistics are those of the routed experts' input, which a shared one may not read. */
    const bool is_like_layer = !inner && nw_ends_of_expert(sweep->config, wave->own).input ==
                                             sweep->config->mixture.routed_ends.input;
    if (is_like_layer && layer->ready && layer->finite)
        borrow_hessian(wave, own);
    nw_site_hessian site_hessian = {0};
    nw_status status = NW_OK;
    for (int matrix = first; matrix <= last && status == NW_OK; matrix++) {
        const int64_t columns = wave->matrices[matrix].layout.columns;
        double *squares = own->squares + matrix * own->longest;
        if (!own->work->recipe.options->stats)
            memcpy(squares, own->statistics.squares + (inner ? wave->matrices->layout.columns : 0),
                   (size_t)columns * sizeof *squares);
        if (saw_too_few(own))
            blend_squares(own, is_like_layer, columns, squares);
        nw_problem problem = {
            .name = sweep->block.shape->slots[nw_expert_slot(sweep->block.shape, wave->own) + matrix].name,
            .seed = (uint64_t)sweep->options->seed,
            .settings = choices_of(sweep, own->work, wave->own)[matrix].settings,
            .weights = &wave->matrices[matrix],
            .squares = squares,
            .fused_peak = nw_fused_peak(&choices_of(sweep, own->work, wave->own)[matrix].layout,
                                        wave->matrices + first, last + 1 - first),
            .input_peak =
                saw_too_few(own) ? 0
                : own->work->recipe.options->stats
                    ? nw_estimated_peak(columns, own->squares + first * own->longest, own->statistics.tokens)
                    : own->statistics.peaks[inner],
            .moments = inner ? &own->statistics.inner : &own->statistics.input,
            .site_hessian = &site_hessian,
            .everywhere = own->work->recipe.refines};
        problem.settings.refine &= !(inner && saw_too_few(own));
        nw_matrix_record *record = &own->records[matrix];
        status = nw_compress_matrix(wave->team, &problem, &own->results[matrix], &record->outcome);
        record->outcome.history.steps = 0; /* tens of thousands of them would swell the manifest */
        record->tokens = own->statistics.tokens;
        record->blended = saw_too_few(own);
    }
    nw_site_hessian_free(&site_hessian);
    return status;
}

/* The coordinator's own go first, which frees its places for the others'. */
static nw_status collect(nw_sweep *sweep, const nw_expert_wave *wave, expert_work *own)
{
    nw_status status = NW_OK;
    for (int team = 0; team < wave->count; team++)
        for (int matrix = 0; matrix < sweep->block.shape->expert_matrices; matrix++) {
            const int slot = nw_expert_slot(sweep->block.shape, wave->experts[team]) + matrix;
            /* A stop may have come in the turn of a later compression. */
            if (own->work->records[slot].done)
                continue;
            NW_TRY(nw_move_tensor(sweep->cluster, status, &own->results[matrix], team * wave->team_size, 0));
            nw_cluster_move(sweep->cluster, &own->records[matrix], sizeof *own->records,
                            team * wave->team_size, 0);
            if (sweep->coordinates) {
                status = nw_spill_file_put(&own->work->spill_file, slot, &own->results[matrix]);
                own->work->records[slot] = own->records[matrix];
            }
            own->work->records[slot].done = true;
        }
    return nw_cluster_agree(sweep->cluster, status);
}

static nw_status compress_calibrated(nw_sweep *sweep, nw_expert_wave *wave, expert_work *own)
{
    const bool follows = own->work->recipe.refines, works = wave->own >= 0;
    const int last = sweep->block.shape->expert_matrices - 1;
    nw_meter_enter(&sweep->meter, NW_PHASE_COMPRESS);
    NW_TRY(
        nw_cluster_agree(sweep->cluster, works ? compress_matrices(sweep, wave, own, 0, last - 1) : NW_OK));
    nw_meter_enter(&sweep->meter, NW_PHASE_CALIBRATE);
    if (follows)
        NW_TRY(nw_follow_expert(sweep, wave, &own->work->statistics, own->results, &own->statistics));
    nw_meter_enter(&sweep->meter, NW_PHASE_COMPRESS);
    NW_TRY(nw_cluster_agree(sweep->cluster, works ? compress_matrices(sweep, wave, own, last, last) : NW_OK));
    nw_meter_enter(&sweep->meter, NW_PHASE_CALIBRATE);
    if (follows && nw_sweep_goes_on(sweep))
        NW_TRY(nw_dispatch_forward(sweep, wave, own->work->statistics.stream, own->results));
    nw_meter_enter(&sweep->meter, NW_PHASE_WRITE);
    return collect(sweep, wave, own);
}

static void keep_importance(const nw_sweep *sweep, const nw_expert_wave *wave, const expert_work *own)
{
    const nw_block_shape *shape = sweep->block.shape;
    for (int team = 0; team < wave->count; team++) {
        const int expert = wave->experts[team];
        const nw_site *sites = &shape->sites[nw_expert_site(shape, expert)];
        const int64_t bytes = (sites[0].width + sites[1].width) * (int64_t)sizeof *own->squares;
        int64_t tokens = own->statistics.tokens;
        if (wave->own == expert)
            memcpy(own->squares, own->statistics.squares, (size_t)bytes);
        nw_cluster_move(sweep->cluster, own->squares, bytes, team * wave->team_size, 0);
        nw_cluster_move(sweep->cluster, &tokens, sizeof tokens, team * wave->team_size, 0);
        if (sweep->coordinates)
            (void)nw_keep_expert_squares(sweep->model, shape, expert, own->squares, tokens,
                                         own->all->importance);
    }
}

static void free_results(const nw_sweep *sweep, expert_work *own)
{
    for (int matrix = 0; matrix < sweep->block.shape->expert_matrices; matrix++)
        nw_tensor_free(&own->results[matrix]);
}

static nw_status compress_wave(nw_sweep *sweep, nw_expert_wave *wave, expert_work *own)
{
    nw_compressions *all = own->all;
    nw_meter_enter(&sweep->meter, NW_PHASE_CALIBRATE);
    own->statistics.finds_peaks = own->work->statistics.finds_peaks;
    if (own->work->recipe.options->stats)
        take_saved_squares(sweep, wave, own);
    else
        NW_TRY(
            nw_calibrate_expert(sweep, wave, NW_DENSE_STREAM, own->work->recipe.refines, &own->statistics));
    if (all->importance_folder)
        keep_importance(sweep, wave, own);
    if (all->count == 1)
        return compress_calibrated(sweep, wave, own);
    /* Each compression borrows from a layer's Hessian of its own. */
    nw_moments *input = &own->statistics.input;
    const int64_t tokens = input->tokens, width = input->followed.rows;
    nw_product_sum unmixed = nw_product_sum_create(wave->team, width, width, true, &own->statistics.pool);
    NW_TRY(nw_cluster_agree(sweep->cluster, nw_pool_status(&own->statistics.pool)));
    nw_product_sum_copy(wave->team, &input->followed, &unmixed);
    for (; own->work < all->items + all->count; own->work++) {
        NW_TRY(compress_calibrated(sweep, wave, own));
        free_results(sweep, own);
        nw_product_sum_copy(wave->team, &unmixed, &input->followed);
        input->tokens = tokens;
    }
    return NW_OK;
}

static nw_status read_finished(void *compression, int64_t block, const nw_slot *slot, nw_tensor *matrix)
{
    nw_tensor_free(matrix);
    return nw_store_read(((nw_compression *)compression)->output.store, block, slot->name, matrix);
}

static nw_status replay_wave(nw_sweep *sweep, nw_expert_wave *wave, expert_work *own)
{
    NW_TRY(nw_dispatch_forward(sweep, wave, NW_DENSE_STREAM, wave->matrices));
    for (; own->work < own->all->items + own->all->count && own->work->recipe.refines; own->work++) {
        NW_TRY(nw_wave_fetch(sweep, wave, read_finished, own->work, own->results));
        NW_TRY(nw_dispatch_forward(sweep, wave, own->work->statistics.stream, own->results));
    }
    return NW_OK;
}

static nw_status run_wave(nw_sweep *sweep, nw_expert_wave *wave, void *context)
{
    expert_work *own = context;
    own->work = own->all->items;
    const nw_status status = (sweep->at.replaying ? replay_wave : compress_wave)(sweep, wave, own);
    nw_expert_statistics_free(&own->statistics);
    free_results(sweep, own);
    nw_meter_enter(&sweep->meter, NW_PHASE_LOAD);
    return status;
}

int64_t nw_spilled_bytes(const nw_recipe *recipe, const nw_block_shape *shape)
{
    int64_t bytes = 0;
    for (int matrix = shape->non_expert_matrices; matrix < shape->matrix_count; matrix++)
        bytes += nw_layout_memory_bytes(&recipe->blocks[shape->index][matrix].layout);
    return bytes;
}

static nw_status open_spill_file(const nw_sweep *sweep, nw_compression *work)
{
    const nw_block_shape *shape = nw_sweep_shape(sweep);
    return sweep->coordinates
               ? nw_spill_file_open(&work->spill_file, shape->slot_count,
                                    nw_spilled_bytes(&work->recipe, shape), sweep->options->scratch)
               : NW_OK;
}

static nw_status find_layer_statistics(nw_sweep *sweep, nw_compression *work, const expert_work *own)
{
    const nw_block_shape *shape = sweep->block.shape;
    const int64_t width = sweep->config->mixture.routed_ends.width;
    NW_TRY(nw_cluster_agree(sweep->cluster, open_spill_file(sweep, work)));
    if (work->recipe.options->stats) {
        if (sweep->coordinates)
            nw_saved_layer_squares(&work->imatrix, shape, own->layer_means);
        nw_cluster_broadcast(sweep->cluster, own->layer_means, width * (int64_t)sizeof(double), 0);
        return NW_OK;
    }
    nw_statistics_total(sweep->cluster, &work->statistics);
    const double *squares = work->statistics.squares + shape->sites[shape->site_count - 1].offset;
    for (int64_t j = 0; j < width; j++)
        own->layer_means[j] =
            squares[j] / (double)(nw_fitted_windows(&sweep->extent, NW_DENSE_STREAM) * sweep->extent.length);
    return work->recipe.refines ? nw_site_hessian_prepare(sweep->cluster, &work->statistics.moments,
                                                          &work->statistics.site_hessian)
                                : NW_OK;
}

static void report_blending(const nw_sweep *sweep, const nw_compression *work)
{
    const nw_block_shape *shape = sweep->block.shape;
    int blended = 0;
    for (int expert = 0; expert < shape->expert_count; expert++)
        blended += work->records[nw_expert_slot(shape, expert)].blended;
    if (blended > 0 && sweep->coordinates)
        nw_log("block %lld: %d of %d experts saw fewer than %d tokens, so the layer's statistics were "
               "blended in",
               (long long)shape->index + 1, blended, shape->expert_count, ENOUGH_TOKENS);
}

nw_status nw_compress_experts(nw_sweep *sweep, nw_compressions *all, double share)
{
    const nw_compression *work = all->items;
    nw_pool pool = {0};
    expert_work own = {.all = all, .longest = nw_max(sweep->config->hidden, nw_widest_expert(sweep->config))};
    own.layer_means = NW_NEW(&pool, double, sweep->config->hidden);
    own.squares = NW_NEW(&pool, double, NW_MAX_EXPERT_MATRICES *own.longest);
    nw_status status = nw_cluster_agree(sweep->cluster, nw_pool_status(&pool));
    for (int place = 0; place < all->count && status == NW_OK && !sweep->at.replaying; place++)
        status = find_layer_statistics(sweep, &all->items[place], &own);
    if (status == NW_OK && !(sweep->at.replaying && work->recipe.options->stats))
        status =
            nw_sweep_experts(sweep, (nw_range){NW_DENSE_STREAM, work->recipe.refines ? 1 + all->count : 1},
                             share, "experts", run_wave, &own);
    if (status == NW_OK)
        report_blending(sweep, work);
    nw_pool_free(&pool);
    return status;
}

void nw_checkpoint_experts(nw_sweep *sweep, nw_compression *work, nw_checkpoint *checkpoint)
{
    const nw_block_shape *shape = nw_sweep_shape(sweep);
    for (int slot = shape->non_expert_matrices; slot < shape->matrix_count && checkpoint->status == NW_OK;
         slot++) {
        if (!work->records[slot].done)
            continue;
        nw_tensor result = {0};
        nw_checkpoint_note(checkpoint, checkpoint->loading
                                           ? open_spill_file(sweep, work)
                                           : nw_spill_file_get(&work->spill_file, slot, &result));
        nw_checkpoint_tensor(checkpoint, &result, false);
        const bool puts = checkpoint->loading && sweep->coordinates && checkpoint->status == NW_OK;
        nw_checkpoint_note(checkpoint, puts ? nw_spill_file_put(&work->spill_file, slot, &result) : NW_OK);
        nw_tensor_free(&result);
    }
}

int64_t nw_compress_experts_bytes(const nw_recipe *recipe, const nw_extent *extent,
                                  const nw_block_shape *shape)
{
    const nw_config *config = &recipe->model->config;
    const nw_choice *choices = recipe->blocks[shape->index];
    int64_t result = 0, working = 0, layer = 0;
    for (int matrix = shape->non_expert_matrices; matrix < shape->matrix_count; matrix++) {
        result = nw_max(result, nw_layout_memory_bytes(&choices[matrix].layout));
        working = nw_max(working, nw_compress_matrix_bytes(&shape->slots[matrix].layout,
                                                           &choices[matrix].settings, 1, extent->threads));
    }
    if (recipe->refines)
        layer = nw_moments_bytes(config, extent, &shape->sites[shape->site_count - 1], extent->ranks) +
                nw_site_hessian_bytes(config->hidden);
    return layer + nw_experts_bytes(recipe->model, extent) +
           nw_expert_statistics_bytes(config, extent, recipe->refines) + NW_MAX_EXPERT_MATRICES * result +
           working;
}
