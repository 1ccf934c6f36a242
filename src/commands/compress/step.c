#include "commands/compress/step.h"

#include "base/numbers.h"
#include "calibrate/importance.h"
#include "commands/compress/experts.h"
#include "commands/compress/run_wave.h"
#include "commands/compress/tables.h"
#include "encoding/scheme.h"
#include "recipe/schemes.h"

typedef enum { CALIBRATE_BLOCK, CALIBRATE_SITE, COMPRESS, FOLLOW, REACH_EXPERTS, EXPERTS } stage_kind;

/* Compression takes the matrices of sites `from` to `to`. The other kinds are passes between those sites. */
typedef struct {
    stage_kind kind;
    int from, to;
    int place; /* of the compression whose turn it is */
} stage;

typedef struct {
    stage items[3 * NW_MAX_SITES * NW_MOST_COMPRESSIONS + 1];
    int count;
} stage_list;

/* Of a replayed block's work under --refine, what one sublayer of the dense stream roughly is. */
#define REPLAY_SHARE 0.4

static bool follows(const nw_sweep *sweep)
{
    return sweep->extent.windows[NW_FOLLOWED_STREAM] > 0;
}

/* The paper calibrates the whole dense block, and then compresses it. --refine goes site by site, and sees
 * each through the matrices compressed before it, so that it makes up for their errors exactly once. */
static stage_list list_stages(const nw_sweep *sweep, int compressions)
{
    const nw_block_shape *shape = nw_sweep_shape(sweep);
    const int last = shape->site_count - 1;
    stage_list list = {.count = 0};
    if (!follows(sweep)) {
        list.items[list.count++] = (stage){CALIBRATE_BLOCK, 0, last, 0};
        list.items[list.count++] = (stage){COMPRESS, 0, last, 0};
    }
    for (int site = 0; follows(sweep) && site <= last; site++) {
        const nw_sublayer *sublayer = nw_sublayer_of(shape, site);
        const bool routes = shape->expert_count > 0 && site == last;
        for (int place = 0; place < compressions; place++) {
            list.items[list.count++] = (stage){CALIBRATE_SITE, sublayer->first_site, site, place};
            if (!routes)
                list.items[list.count++] = (stage){COMPRESS, site, site, place};
            if (!routes && site == sublayer->last_site)
                list.items[list.count++] = (stage){FOLLOW, sublayer->first_site, site, place};
        }
        /* Every drift is taken before the dense stream moves on. */
        if (routes)
            list.items[list.count++] = (stage){REACH_EXPERTS, site, site, 0};
        for (int place = 0; routes && place < compressions; place++)
            list.items[list.count++] = (stage){FOLLOW, sublayer->first_site, site, place};
    }
    if (shape->expert_count > 0)
        list.items[list.count++] = (stage){EXPERTS, last, last, 0};
    return list;
}

static bool awaits_global_scale(const nw_sweep *sweep, const nw_compression *work, const nw_site *site)
{
    bool awaits = false;
    for (int matrix = site->first_matrix; matrix < site->first_matrix + site->matrices; matrix++)
        awaits |= !work->records[matrix].done &&
                  nw_has_global_scales(&work->recipe.blocks[sweep->at.block][matrix].layout);
    return awaits;
}

/* The dense stream needs a matrix until it has been taken through that matrix's sublayer. The compressions
 * take each matrix in their order. */
static void drop_spent_matrices(nw_sweep *sweep, const nw_compressions *all, stage now)
{
    const nw_block_shape *shape = sweep->block.shape;
    const nw_compression *last = &all->items[all->count - 1];
    for (int matrix = 0; matrix < shape->non_expert_matrices; matrix++)
        if (last->records[matrix].done && !awaits_global_scale(sweep, last, nw_site_of(shape, matrix)) &&
            nw_sublayer_of(shape, shape->slots[matrix].site)->last_site <= now.to)
            nw_tensor_free(&sweep->block.tensors[matrix]);
}

static bool waits(const nw_sweep *sweep, const nw_compression *work, stage now, int matrix)
{
    int site = sweep->block.shape->slots[matrix].site;
    return site >= now.from && site <= now.to && !work->records[matrix].done;
}

static nw_status compress_in_waves(nw_sweep *sweep, nw_compressions *all, stage now,
                                   const nw_block_cost *cost)
{
    nw_compression *work = &all->items[now.place];
    int matrices = sweep->block.shape->non_expert_matrices;
    nw_matrix_work *list = nw_work_of_block(&work->estimator, sweep->at.block);
    for (int matrix = 0; matrix < matrices; matrix++)
        list[matrix].waits = waits(sweep, work, now, matrix);
    bool teams = sweep->budget.uses_teams;
    /* Ranks may differ in their threads, and so in what they would choose. */
    nw_cluster_broadcast(sweep->cluster, list, matrices * (int64_t)sizeof *list, 0);
    nw_cluster_broadcast(sweep->cluster, &teams, sizeof teams, 0);
    nw_statistics_total(sweep->cluster, &work->statistics);
    for (nw_wave wave; (wave = nw_next_wave(list, matrices, sweep->extent.ranks, teams)).count > 0;) {
        drop_spent_matrices(sweep, all, now);
        NW_TRY(nw_compress_wave(sweep, work, &wave));
        double seconds = 0;
        for (int team = 0; team < wave.count; team++)
            seconds += cost->matrices[wave.matrices[team]];
        NW_TRY(nw_sweep_safe_point(sweep, NW_OK, seconds / cost->total, "compressing"));
    }
    return NW_OK;
}

static nw_status read_back(nw_sweep *sweep, nw_compressions *all, stage now)
{
    nw_compression *work = &all->items[now.place];
    const nw_block_shape *shape = sweep->block.shape;
    for (int matrix = 0; matrix < shape->non_expert_matrices; matrix++) {
        drop_spent_matrices(sweep, all, now);
        if (!waits(sweep, work, now, matrix))
            continue;
        if (follows(sweep))
            NW_TRY(nw_output_read_back(sweep, &work->output, &shape->slots[matrix],
                                       &work->results.tensors[matrix]));
        work->records[matrix].done = true;
    }
    return NW_OK;
}

/* To the compression whose turn is next, if there is one. */
static nw_status pass_on_statistics(const nw_sweep *sweep, nw_compressions *all, stage now, bool keeps)
{
    if (now.place + 1 == all->count || sweep->at.replaying)
        return NW_OK;
    return nw_cluster_agree(sweep->cluster, nw_statistics_pass_on(sweep, &sweep->block.shape->sites[now.to],
                                                                  &all->items[now.place].statistics, keeps,
                                                                  &all->items[now.place + 1].statistics));
}

static nw_status compress_sites(nw_sweep *sweep, nw_compressions *all, stage now, const nw_block_cost *cost)
{
    nw_compression *work = &all->items[now.place];
    nw_meter_enter(&sweep->meter, NW_PHASE_COMPRESS);
    NW_TRY(sweep->at.replaying ? read_back(sweep, all, now) : compress_in_waves(sweep, all, now, cost));
    drop_spent_matrices(sweep, all, now);
    NW_TRY(pass_on_statistics(sweep, all, now, false));
    nw_moments_free(&work->statistics.moments);
    nw_site_hessian_free(&work->statistics.site_hessian);
    nw_meter_enter(&sweep->meter, NW_PHASE_CALIBRATE);
    return NW_OK;
}

static nw_status run_passes(nw_sweep *sweep, nw_compression *work, stage now, const nw_block *compressed,
                            const nw_block_cost *cost)
{
    const nw_block_shape *shape = sweep->block.shape;
    if (now.kind == FOLLOW) {
        bool ends_model = now.to + 1 == shape->site_count && !nw_sweep_goes_on(sweep) && !shape->expert_count;
        nw_advance advance = {compressed, now.from, now.to, work->statistics.stream, work->statistics.stream,
                              true};
        double share = cost->follow / shape->sublayer_count / cost->total;
        return ends_model ? NW_OK : nw_sweep_advance(sweep, advance, share, "calibrating");
    }
    if (sweep->at.replaying || now.kind == REACH_EXPERTS) {
        const double share = shape->expert_count ? 0 : follows(sweep) ? REPLAY_SHARE : 1;
        nw_advance advance = {&sweep->block, now.from, now.to, NW_DENSE_STREAM, NW_DENSE_STREAM, true};
        return now.place == 0 && (now.kind != CALIBRATE_SITE || shape->sites[now.to].feeds_stream)
                   ? nw_sweep_advance(sweep, advance, share, "calibrating")
                   : NW_OK;
    }
    if (now.kind == CALIBRATE_SITE)
        return nw_calibrate_site(sweep, compressed, now.to, &work->statistics,
                                 cost->sites[now.to] / cost->total);
    return nw_calibrate_block(sweep, &work->statistics, NW_DENSE_STREAM, NW_DENSE_STREAM,
                              cost->calibrate / cost->total);
}

static nw_status run_stage(nw_sweep *sweep, nw_compressions *all, stage now, const nw_block_cost *costs)
{
    nw_compression *work = &all->items[now.place];
    const nw_block_cost *cost = &costs[now.place];
    if (now.kind == COMPRESS)
        return compress_sites(sweep, all, now, cost);
    if (now.kind == EXPERTS) {
        double share = 0;
        for (int place = 0; place < all->count; place++)
            share += costs[place].experts / cost->total;
        return nw_compress_experts(sweep, all, sweep->at.replaying ? 1 : share);
    }
    /* The block with its results so far in place of the dense matrices. It borrows its tensors. */
    const nw_block_shape *shape = sweep->block.shape;
    nw_block compressed = {.shape = shape, .tensors = nw_alloc(shape->slot_count, sizeof(nw_tensor))};
    nw_status status = nw_cluster_agree(sweep->cluster, compressed.tensors ? NW_OK : NW_FAILED);
    for (int slot = 0; compressed.tensors && slot < shape->slot_count; slot++) {
        bool done = slot < shape->non_expert_matrices && work->records[slot].done;
        compressed.tensors[slot] = (done ? &work->results : &sweep->block)->tensors[slot];
    }
    if (status == NW_OK)
        status = run_passes(sweep, work, now, &compressed, cost);
    nw_block_free(&compressed);
    NW_TRY(status);
    /* The experts need each compression's moments of their input. */
    const bool routes =
        now.kind == CALIBRATE_SITE && shape->expert_count > 0 && now.to + 1 == shape->site_count;
    return routes ? pass_on_statistics(sweep, all, now, true) : NW_OK;
}

static json_t *notes_of(const nw_slot *slot, const nw_settings *settings, const nw_matrix_record *record,
                        bool of_expert)
{
    const nw_outcome *outcome = &record->outcome;
    json_t *history = outcome->history.steps ? json_array() : NULL;
    for (int64_t step = 0; step < outcome->history.steps; step++)
        json_array_append_new(history,
                              json_pack("[ff]", outcome->history.passes[step], outcome->history.loss[step]));
    json_t *notes = json_pack("{sf ss ss so*}", "relative_error", outcome->relative_error, "method",
                              nw_method_names[settings->method], "kind", slot->kind, "history", history);
    if (of_expert && record->tokens >= 0)
        json_object_set_new(notes, "tokens", json_integer(record->tokens));
    if (record->blended)
        json_object_set_new(notes, "blended", json_true());
    if (settings->refine) {
        json_t *refining =
            json_pack("{sb sf sf sf}", "refined", outcome->refined, "output_error", outcome->output_error,
                      "plain_output_error", outcome->plain_output_error, "damping", outcome->damping);
        json_object_update(notes, refining);
        json_decref(refining);
    }
    return notes;
}

static nw_status hand_over(nw_sweep *sweep, nw_compression *work, bool is_last)
{
    const nw_block_shape *shape = sweep->block.shape;
    json_t *notes = json_array();
    for (int matrix = 0; matrix < shape->matrix_count && sweep->coordinates; matrix++)
        json_array_append_new(notes, notes_of(&shape->slots[matrix],
                                              &work->recipe.blocks[shape->index][matrix].settings,
                                              &work->records[matrix], nw_is_expert_matrix(shape, matrix)));
    nw_status status = NW_OK;
    for (int slot = shape->matrix_count; slot < shape->slot_count && status == NW_OK; slot++) {
        nw_tensor *exact = &sweep->block.tensors[slot];
        if (is_last) {
            work->results.tensors[slot] = *exact;
            *exact = (nw_tensor){0};
        } else if (sweep->coordinates && exact->layout.rows) {
            status = nw_tensor_copy(&work->results.tensors[slot], exact);
        }
    }
    status = nw_cluster_agree(sweep->cluster, status);
    if (status != NW_OK)
        json_decref(notes);
    NW_TRY(status);
    return nw_output_block(sweep, &work->output, &work->results, &work->spill_file, notes);
}

static void clear(nw_compression *work)
{
    nw_statistics_clear(&work->statistics);
    nw_block_free(&work->results);
    nw_spill_file_close(&work->spill_file);
    nw_tables_clear(&work->tables);
    memset(work->records, 0, (size_t)work->recipe.model->most_matrices * sizeof *work->records);
}

static void reset(void *self)
{
    nw_compressions *all = self;
    for (int place = 0; place < all->count; place++)
        clear(&all->items[place]);
}

static nw_status save_importance(nw_sweep *sweep, nw_compressions *all)
{
    nw_statistics *statistics = &all->items->statistics;
    nw_statistics_total(sweep->cluster, statistics);
    if (sweep->coordinates)
        (void)nw_keep_site_squares(sweep->model, statistics->squares, all->importance);
    return nw_cluster_agree(sweep->cluster, sweep->coordinates
                                                ? nw_save_importance(sweep->model, all->importance_folder,
                                                                     sweep->at.block, all->importance)
                                                : NW_OK);
}

static nw_status run_block(nw_sweep *sweep, void *self)
{
    nw_compressions *all = self;
    nw_block_cost costs[NW_MOST_COMPRESSIONS];
    double total = 0;
    for (int place = 0; place < all->count; place++) {
        nw_compression *work = &all->items[place];
        costs[place] = nw_cost_of_block(&work->estimator, sweep->at.block);
        total += costs[place].total;
        NW_TRY(nw_cluster_agree(sweep->cluster, work->results.shape
                                                    ? NW_OK
                                                    : nw_block_create(sweep->block.shape, &work->results)));
    }
    for (int place = 0; place < all->count; place++)
        costs[place].total = total;
    const stage_list stages = list_stages(sweep, all->count);
    for (; sweep->at.stage < stages.count; nw_sweep_next_stage(sweep))
        NW_TRY(run_stage(sweep, all, stages.items[sweep->at.stage], costs));
    if (!sweep->at.replaying && all->importance_folder)
        NW_TRY(save_importance(sweep, all));
    for (int place = 0; place < all->count && !sweep->at.replaying; place++)
        NW_TRY(hand_over(sweep, &all->items[place], place + 1 == all->count));
    reset(all);
    return NW_OK;
}

/* The streams stay as they are, so any compression can start its turn afresh. */
static nw_status run_end(nw_sweep *sweep, void *self)
{
    nw_compressions *all = self;
    for (nw_compression *work = all->items; work < all->items + all->count; work++) {
        if (!work->run_end)
            continue;
        if (sweep->at.stage / NW_END_STAGES != work->place) {
            reset(all);
            nw_sweep_next_stage(sweep);
            sweep->at.stage = (int64_t)work->place * NW_END_STAGES;
        }
        const nw_status status = work->run_end(sweep, work);
        sweep->loader.model.transform = (nw_transform){0};
        NW_TRY(status);
    }
    return NW_OK;
}

static void save_or_load_one(nw_sweep *sweep, const nw_compressions *all, nw_compression *work,
                             nw_checkpoint *checkpoint)
{
    const nw_block_shape *shape = nw_sweep_shape(sweep);
    nw_moments *moments = &work->statistics.moments;
    bool has_moments = moments->followed.rows > 0;
    nw_checkpoint_bytes(checkpoint, &has_moments, sizeof has_moments);
    nw_checkpoint_bytes(checkpoint, work->records, shape->matrix_count * (int64_t)sizeof *work->records);
    nw_checkpoint_bytes(checkpoint, &work->statistics.has_drift, sizeof work->statistics.has_drift);
    if (work->statistics.has_drift)
        nw_checkpoint_states(checkpoint, &work->statistics.drift);
    nw_checkpoint_sums(checkpoint, work->statistics.sums, work->statistics.features);
    if (work->statistics.finds_peaks) {
        if (!checkpoint->loading)
            nw_cluster_max(sweep->cluster, work->statistics.peaks, NW_MAX_SITES);
        nw_checkpoint_bytes(checkpoint, work->statistics.peaks, sizeof work->statistics.peaks);
    }
    nw_checkpoint_block(checkpoint, shape, &work->results, follows(sweep));
    nw_checkpoint_experts(sweep, work, checkpoint);
    nw_checkpoint_tables(checkpoint, &work->tables);
    if (checkpoint->status != NW_OK || !has_moments)
        return;
    const stage_list stages = list_stages(sweep, all->count);
    const nw_site site = sweep->at.block == sweep->config->blocks
                             ? nw_head_site(sweep->config)
                             : shape->sites[stages.items[nw_min(sweep->at.stage, stages.count - 1)].to];
    if (!nw_checkpoint_note(checkpoint, nw_moments_prepare(sweep, &site, &work->statistics)))
        return;
    nw_checkpoint_product_sum(checkpoint, &moments->followed);
    nw_checkpoint_product_sum(checkpoint, &moments->others);
    nw_checkpoint_product_sum(checkpoint, &moments->cross);
    const int64_t column_bytes = moments->held_out.tokens * (int64_t)sizeof(float);
    nw_checkpoint_bytes(checkpoint, moments->held_out.inputs, column_bytes * site.width);
    nw_checkpoint_bytes(checkpoint, moments->held_out.wanted, column_bytes * moments->cross.rows);
}

static void save_or_load(nw_sweep *sweep, void *self, nw_checkpoint *checkpoint)
{
    nw_compressions *all = self;
    for (int place = 0; place < all->count && checkpoint->status == NW_OK; place++)
        save_or_load_one(sweep, all, &all->items[place], checkpoint);
    if (all->count > 1)
        nw_checkpoint_states(checkpoint, &all->dense_results);
    if (all->importance_folder)
        nw_checkpoint_piece(checkpoint, all->importance,
                            nw_importance_floats(sweep->model) * (int64_t)sizeof *all->importance);
}

nw_step nw_compress_step(const nw_sweep *sweep, nw_compressions *all)
{
    const nw_checkpoint_sizes saved = nw_compressions_checkpoint_bytes(all);
    nw_step step = {.self = all,
                    .run_block = run_block,
                    .checkpoint = save_or_load,
                    .reset = reset,
                    .checkpoint_bytes = nw_max(saved.in_blocks, saved.in_tables),
                    .wants_final_states = sweep->extent.held_out > 0,
                    .embeddings = nw_compressed_embeddings};
    bool finds_peaks = false;
    for (const nw_compression *work = all->items; work < all->items + all->count; work++) {
        finds_peaks |= nw_needs_input_peaks(&work->recipe);
        step.run_end = work->run_end ? run_end : step.run_end;
        step.wants_final_states |= nw_recipe_compresses(&work->recipe, NW_HEAD);
        step.end_bytes +=
            nw_compresses_tables(&work->recipe) ? nw_cost_of_outers(&work->estimator).output_bytes : 0;
        for (int64_t block = 0; block < sweep->config->blocks; block++) {
            nw_block_cost cost = nw_cost_of_block(&work->estimator, block);
            step.block_seconds += cost.total / (double)sweep->config->blocks;
            step.shard_bytes += cost.output_bytes / sweep->config->blocks;
            step.replay_seconds += cost.replay / (double)sweep->config->blocks;
        }
    }
    for (int place = 0; place < all->count; place++)
        all->items[place].statistics.finds_peaks = finds_peaks;
    return step;
}
