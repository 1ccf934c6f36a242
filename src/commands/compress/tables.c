#include "commands/compress/tables.h"

#include "base/log.h"
#include "base/numbers.h"
#include "calibrate/saved_statistics.h"
#include "commands/compress/held_out.h"
#include "model/weights.h"

/* The stages of each compression after the blocks. */
enum { CALIBRATE_HEAD, COMPRESS_HEAD, COMPRESS_EMBEDDING, SCORE };
_Static_assert(SCORE + 1 == (int)NW_END_STAGES, "the compressions of a sweep share out the stages");

bool nw_compresses_tables(const nw_recipe *recipe)
{
    return nw_recipe_compresses(recipe, NW_EMBEDDING) || nw_recipe_compresses(recipe, NW_HEAD);
}

static nw_problem problem_of(const nw_compression *work, nw_outer table, const nw_tensor *dense)
{
    const nw_model *model = work->recipe.model;
    return (nw_problem){.name = model->outer[table].name,
                        .settings = work->recipe.outer[table].settings,
                        .weights = dense,
                        .squares = work->statistics.squares,
                        .even_share =
                            table == NW_HEAD && nw_head_is_embedding(model) ? NW_TIED_EVEN_SHARE : 0};
}

static void weigh_evenly(const nw_sweep *sweep, nw_compression *work)
{
    for (int64_t j = 0; j < sweep->config->hidden; j++)
        work->statistics.squares[j] = 1;
}

nw_status nw_compressed_embeddings(nw_sweep *sweep, void *self, int stream,
                                   __attribute__((unused)) int64_t first_row, const nw_tensor *dense,
                                   nw_tensor *own)
{
    nw_compression *work = ((nw_compressions *)self)->items + nw_max(stream - NW_FOLLOWED_STREAM, 0);
    if (stream == NW_DENSE_STREAM || !nw_recipe_compresses(&work->recipe, NW_EMBEDDING))
        return NW_OK;
    weigh_evenly(sweep, work);
    nw_problem problem = problem_of(work, NW_EMBEDDING, dense);
    problem.everywhere = true;
    return nw_compress_matrix(sweep->cluster, &problem, own, &(nw_outcome){0});
}

static void find_squares(nw_sweep *sweep, nw_compression *work, nw_outer table)
{
    if (table == NW_EMBEDDING) {
        weigh_evenly(sweep, work);
    } else if (work->recipe.options->stats) {
        if (sweep->coordinates)
            nw_saved_head_squares(&work->imatrix, sweep->model, work->statistics.squares);
        nw_cluster_broadcast(sweep->cluster, work->statistics.squares,
                             sweep->config->hidden * (int64_t)sizeof(double), 0);
        nw_balance_squares(&work->tables.balance, sweep->config->hidden, work->statistics.squares);
    } else {
        nw_statistics_total(sweep->cluster, &work->statistics);
    }
}

/* Into the rows from `first` of `whole`. */
static void copy_rows(const nw_tensor *slice, int64_t first, nw_tensor *whole)
{
    nw_span from[NW_TENSOR_PARTS], to[NW_TENSOR_PARTS];
    const nw_tensor rows = nw_tensor_rows(whole, first, slice->layout.rows);
    (void)nw_tensor_parts(&rows, to);
    for (int part = 0, count = nw_tensor_parts(slice, from); part < count; part++)
        memcpy(to[part].bytes, from[part].bytes, (size_t)from[part].size);
}

/* The slice that follows the rows that are done. */
static nw_status compress_slice(nw_sweep *sweep, nw_compression *work, nw_outer table, int64_t rows)
{
    nw_tensor dense = {0}, packed = {0};
    nw_outcome outcome;
    nw_problem problem = problem_of(work, table, &dense);
    /* Moving a tied table towards a target would also move the embeddings that the blocks were refined for.
     */
    nw_moments moments = work->statistics.moments;
    moments.cross.rows = nw_head_is_embedding(sweep->model) ? 0 : moments.cross.rows;
    problem.moments = &moments;
    problem.site_hessian = &work->statistics.site_hessian;
    nw_status status = nw_load_outer(&sweep->loader, table, work->tables.records[table].rows, rows, &dense);
    if (status == NW_OK)
        status = nw_compress_matrix(sweep->cluster, &problem, &packed, &outcome);
    if (status == NW_OK && sweep->coordinates) {
        copy_rows(&packed, work->tables.records[table].rows, &work->tables.packed.tensors[table]);
        work->tables.records[table].error += outcome.relative_error * outcome.size;
        work->tables.records[table].size += outcome.size;
        work->tables.records[table].refined |= outcome.refined;
    }
    nw_tensor_free(&dense);
    nw_tensor_free(&packed);
    return status;
}

static nw_status compress_table(nw_sweep *sweep, nw_compression *work, nw_outer table)
{
    const nw_layout *layout = &work->recipe.outer[table].layout;
    nw_tensor *packed = &work->tables.packed.tensors[table];
    if (!nw_recipe_compresses(&work->recipe, table))
        return NW_OK;
    NW_TRY(nw_cluster_agree(sweep->cluster, sweep->coordinates && !packed->layout.rows
                                                ? nw_tensor_alloc(packed, layout)
                                                : NW_OK));
    find_squares(sweep, work, table);
    while (work->tables.records[table].rows < layout->rows) {
        const int64_t rows =
            nw_min(nw_table_slice_rows(sweep->model), layout->rows - work->tables.records[table].rows);
        NW_TRY(compress_slice(sweep, work, table, rows));
        work->tables.records[table].rows += rows;
        NW_TRY(
            nw_sweep_safe_point(sweep, NW_OK, 0, table == NW_HEAD ? "then the head" : "then the embeddings"));
    }
    return NW_OK;
}

static bool compresses_lookups(const nw_recipe *recipe)
{
    return recipe->model->lookup_count > 0 && recipe->lookups->settings.method != NW_METHOD_DENSE;
}

static int64_t lookup_slice_rows(const nw_slot *part)
{
    enum { SLICE_WEIGHTS = 1 << 24 };
    return nw_min(nw_ceil_div(SLICE_WEIGHTS, part->layout.columns), part->layout.rows);
}

/* Local, on the coordinator. Every column counts alike. */
static nw_status compress_lookups(const void *context, int part, nw_tensor *packed, json_t **notes)
{
    const nw_recipe *recipe = context;
    const nw_slot *slot = &recipe->model->lookups[part];
    double *squares = nw_alloc(slot->layout.columns, sizeof *squares), error = 0, size = 0;
    nw_status status = squares ? nw_tensor_alloc(packed, &recipe->lookups[part].layout) : NW_FAILED;
    for (int64_t j = 0; squares && j < slot->layout.columns; j++)
        squares[j] = 1;
    for (int64_t first = 0, step = lookup_slice_rows(slot); first < slot->layout.rows && status == NW_OK;
         first += step) {
        nw_tensor dense = {0}, slice = {0};
        nw_outcome outcome = {0};
        nw_problem problem = {.name = slot->name,
                              .settings = recipe->lookups[part].settings,
                              .weights = &dense,
                              .squares = squares};
        status = nw_model_read_rows(recipe->model, slot,
                                    (nw_range){first, nw_min(step, slot->layout.rows - first)}, &dense);
        if (status == NW_OK)
            status = nw_compress_matrix(nw_cluster_alone(), &problem, &slice, &outcome);
        if (status == NW_OK)
            copy_rows(&slice, first, packed);
        error += outcome.relative_error * outcome.size;
        size += outcome.size;
        nw_tensor_free(&dense);
        nw_tensor_free(&slice);
    }
    nw_free(squares);
    NW_TRY(status);
    *notes = json_pack("{sf ss ss}", "relative_error", size > 0 ? error / size : 0, "method",
                       nw_method_names[NW_METHOD_GGUF], "kind", slot->kind);
    return *notes ? NW_OK : nw_fail(NW_FAILED, "out of memory");
}

static nw_status write_tables(nw_sweep *sweep, nw_compression *work)
{
    nw_tables *tables = &work->tables;
    for (nw_outer table = 0; table < NW_OUTERS; table++) {
        if (!nw_recipe_compresses(&work->recipe, table))
            continue;
        const double size = tables->records[table].size;
        json_t *refined =
            work->recipe.outer[table].settings.refine ? json_boolean(tables->records[table].refined) : NULL;
        const nw_outer named = nw_head_is_embedding(sweep->model) ? NW_EMBEDDING : table;
        tables->packed.notes[table] = json_pack(
            "{sf ss ss so*}", "relative_error", size > 0 ? tables->records[table].error / size : 0, "method",
            nw_method_names[NW_METHOD_GGUF], "kind", sweep->model->outer[named].kind, "refined", refined);
        if (!tables->packed.notes[table])
            return nw_fail(NW_FAILED, "out of memory");
    }
    NW_TRY(nw_loader_wait(&sweep->loader));
    if (tables->balance.columns > 0)
        nw_log("rescaled %lld nearly constant columns of %s, with the positions and the final norm",
               (long long)tables->balance.columns, sweep->model->outer[NW_HEAD].name);
    tables->packed.compress_lookups = compresses_lookups(&work->recipe) ? compress_lookups : NULL;
    tables->packed.context = &work->recipe;
    return nw_write_rest_shard(work->output.store, sweep->model, &tables->packed);
}

nw_status nw_compress_tables(nw_sweep *sweep, void *self)
{
    nw_compression *work = self;
    NW_TRY(nw_balance_find(sweep, nw_table_slice_rows(sweep->model), &work->tables.balance));
    sweep->loader.model.transform = nw_balance_transform(&work->tables.balance);
    if (sweep->at.stage % NW_END_STAGES == CALIBRATE_HEAD) {
        nw_meter_enter(&sweep->meter, NW_PHASE_CALIBRATE);
        if (nw_recipe_compresses(&work->recipe, NW_HEAD) && !work->recipe.options->stats)
            NW_TRY(nw_calibrate_head(sweep, &work->statistics));
        nw_sweep_next_stage(sweep);
    }
    nw_meter_enter(&sweep->meter, NW_PHASE_COMPRESS);
    for (; sweep->at.stage % NW_END_STAGES < SCORE; nw_sweep_next_stage(sweep)) {
        NW_TRY(compress_table(sweep, work,
                              sweep->at.stage % NW_END_STAGES == COMPRESS_HEAD ? NW_HEAD : NW_EMBEDDING));
        nw_statistics_clear(&work->statistics);
    }
    NW_TRY(nw_score_held_out(sweep, work));
    nw_meter_enter(&sweep->meter, NW_PHASE_WRITE);
    return nw_cluster_agree(sweep->cluster, sweep->coordinates ? write_tables(sweep, work) : NW_OK);
}

void nw_checkpoint_tables(nw_checkpoint *checkpoint, nw_tables *tables)
{
    nw_checkpoint_bytes(checkpoint, tables->records, sizeof tables->records);
    nw_checkpoint_tensor(checkpoint, &tables->packed.tensors[NW_HEAD], false);
    nw_checkpoint_tensor(checkpoint, &tables->packed.tensors[NW_EMBEDDING], false);
}

void nw_tables_clear(nw_tables *tables)
{
    for (nw_outer table = 0; table < NW_OUTERS; table++) {
        nw_tensor_free(&tables->packed.tensors[table]);
        json_decref(tables->packed.notes[table]);
    }
    nw_pool_free(&tables->balance.pool);
    memset(tables, 0, sizeof *tables);
}

/* A slice of `rows`, its result, and the work on it. */
static int64_t slice_bytes(const nw_recipe *recipe, const nw_extent *extent, nw_outer table, int64_t rows)
{
    nw_layout dense = recipe->model->outer[table].layout, packed = recipe->outer[table].layout;
    dense.rows = packed.rows = nw_min(rows, dense.rows);
    return nw_layout_memory_bytes(&dense) + nw_layout_memory_bytes(&packed) +
           nw_compress_matrix_bytes(&dense, &recipe->outer[table].settings, extent->ranks, extent->threads);
}

int64_t nw_tables_bytes(const nw_recipe *recipe, const nw_extent *extent, bool with_shared)
{
    const nw_model *model = recipe->model;
    const nw_site site = nw_head_site(&model->config);
    const bool follows = extent->windows[NW_FOLLOWED_STREAM] > 0;
    int64_t packed = 0, most = 0;
    if (nw_recipe_compresses(recipe, NW_HEAD)) {
        const int64_t moments = follows ? nw_moments_bytes(&model->config, extent, &site, extent->ranks) : 0;
        const int64_t regression =
            follows && !nw_head_is_embedding(model) ? nw_regression_bytes(site.width, false) : 0;
        const int64_t calibrating =
            extent->length == 0 ? 0
                                : nw_round_bytes(&model->config, extent) + nw_outer_values_bytes(model) +
                                      nw_calibrate_site_bytes(&model->config, extent, &site);
        packed = nw_layout_memory_bytes(&recipe->outer[NW_HEAD].layout);
        most = moments +
               nw_max(calibrating,
                      regression + packed + slice_bytes(recipe, extent, NW_HEAD, nw_table_slice_rows(model)));
    }
    if (nw_recipe_compresses(recipe, NW_EMBEDDING)) {
        packed += nw_layout_memory_bytes(&recipe->outer[NW_EMBEDDING].layout);
        most = nw_max(most, packed + slice_bytes(recipe, extent, NW_EMBEDDING, nw_table_slice_rows(model)));
        if (follows)
            most =
                nw_max(most, slice_bytes(recipe, extent, NW_EMBEDDING, nw_slice_rows(model, NW_EMBEDDING)));
    }
    if (extent->held_out > 0)
        most = nw_max(most, packed + nw_score_held_out_bytes(model, extent, with_shared));
    if (compresses_lookups(recipe)) {
        nw_layout slice = model->lookups->layout;
        slice.rows = lookup_slice_rows(model->lookups);
        most = nw_max(most,
                      packed + nw_layout_memory_bytes(&recipe->lookups->layout) +
                          2 * nw_layout_memory_bytes(&slice) +
                          nw_compress_matrix_bytes(&slice, &recipe->lookups->settings, 1, extent->threads));
    }
    return most;
}
