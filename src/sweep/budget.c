#include "sweep/budget.h"

#include "base/log.h"
#include "base/numbers.h"
#include "kernels/integer/integer.h"
#include "store/store.h"
#include "sweep/embed.h"
#include "sweep/experts/experts.h"
#include "sweep/rounds.h"
#include "text/token_stream.h"

#define MIB (1LL << 20)

/* Measured: code and libraries, MPI's own buffers, and a token's share of a parsed tokenizer.json. */
#define PROCESS_BYTES (20 * MIB)
#define MPI_BYTES (20 * MIB)
#define TOKENIZER_BYTES_PER_TOKEN 900
/* Measured for each tensor: its slot, its entry and its line of a manifest; the parsed header that it is read
 * from; and the JSON that describes it in a result. */
enum { OPEN_TENSOR_BYTES = 900, HEADER_TENSOR_BYTES = 1000, STORED_TENSOR_BYTES = 3000 };

static int64_t tensor_count(const nw_model *model)
{
    int64_t count = 0;
    for (int64_t block = 0; block < model->config.blocks; block++)
        count += model->blocks[block].slot_count;
    return count;
}

int64_t nw_model_records_bytes(const nw_model *model)
{
    return tensor_count(model) * OPEN_TENSOR_BYTES;
}

int64_t nw_store_records_bytes(const nw_model *model)
{
    return tensor_count(model) * STORED_TENSOR_BYTES;
}

int64_t nw_reading_bytes(int64_t vocabulary, int threads)
{
    return PROCESS_BYTES + nw_token_stream_bytes(threads) + vocabulary * TOKENIZER_BYTES_PER_TOKEN;
}

int64_t nw_step_floats(const nw_extent *extent)
{
    int64_t floats = extent->shared_floats;
    for (int stream = 1; stream < NW_STREAMS; stream++)
        floats += extent->windows[stream] ? extent->kept_floats : 0;
    return floats;
}

int64_t nw_states_bytes(const nw_config *config, const nw_extent *extent)
{
    int64_t floats = extent->windows[1] * nw_step_floats(extent);
    for (int stream = 0; stream < NW_STREAMS; stream++)
        floats += extent->windows[stream] * nw_stream_floats(config);
    return floats * extent->length * (int64_t)sizeof(float);
}

int64_t nw_stream_floats(const nw_config *config)
{
    return config->state_width + (config->mixture.routed ? nw_routed_floats(config) : 0);
}

int64_t nw_block_bytes(const nw_block_shape *shape)
{
    int64_t bytes = 0;
    for (int slot = 0; slot < shape->slot_count; slot++)
        bytes += nw_is_expert_matrix(shape, slot) ? 0 : nw_layout_memory_bytes(&shape->slots[slot].layout);
    return bytes;
}

int64_t nw_largest_block_bytes(const nw_model *model)
{
    int64_t largest = 0;
    for (int64_t block = 0; block < model->config.blocks; block++)
        largest = nw_max(largest, nw_block_bytes(&model->blocks[block]));
    return largest;
}

int64_t nw_table_slice_rows(const nw_model *model)
{
    enum { UNIT = 1024 };
    int64_t largest = 0;
    for (int matrix = 0; matrix < model->blocks->matrix_count; matrix++)
        largest = nw_max(largest, model->blocks->slots[matrix].layout.rows *
                                      model->blocks->slots[matrix].layout.columns);
    return nw_max(largest / 2 / model->config.hidden / UNIT, 2) * UNIT;
}

int64_t nw_slice_bytes(const nw_model *model, nw_outer table, int64_t rows)
{
    nw_layout slice = model->outer[table].layout;
    slice.rows = nw_min(slice.rows, rows);
    return nw_layout_memory_bytes(&slice);
}

int64_t nw_slice_rows(const nw_model *model, nw_outer table)
{
    enum { UNIT = 2048 };
    int64_t rows = nw_largest_block_bytes(model) / nw_slice_bytes(model, table, 1);
    return nw_max(rows / UNIT, 1) * UNIT;
}

int64_t nw_passing_bytes(const nw_model *model, const nw_extent *extent)
{
    int64_t turned = 0;
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        for (int matrix = 0; matrix < shape->matrix_count; matrix++)
            if (shape->slots[matrix].layout.transposed)
                turned = nw_max(turned, nw_layout_memory_bytes(&shape->slots[matrix].layout));
    return turned + extent->length * model->config.state_width * (int64_t)sizeof(float);
}

nw_needs nw_forward_needs(const nw_model *model, const nw_extent *extent)
{
    int64_t block = nw_largest_block_bytes(model);
    return (nw_needs){
        .work = block + nw_max(nw_round_bytes(&model->config, extent), nw_experts_bytes(model, extent)) +
                nw_passing_bytes(model, extent),
        .read_ahead = block,
        .shared = block};
}

static int64_t largest_tensor_bytes(const nw_model *model)
{
    int64_t largest = 0;
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        for (int matrix = 0; matrix < shape->matrix_count; matrix++)
            largest = nw_max(largest, nw_layout_memory_bytes(&shape->slots[matrix].layout));
    return largest;
}

int64_t nw_widest_input(const nw_model *model)
{
    int64_t widest = 0;
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        for (int matrix = 0; matrix < shape->matrix_count; matrix++)
            widest = nw_max(widest, shape->slots[matrix].layout.columns);
    return widest;
}

nw_status nw_check_minimum(const nw_extent *extent, int64_t limit, int64_t minimum)
{
    const char *on_tmpfs =
        extent->scratch_in_memory
            ? "; the scratch folder is held in memory (tmpfs), so a --scratch on a disk needs less"
            : "";
    if (limit < minimum)
        return nw_fail(NW_BAD_INPUT,
                       "a memory budget of %s a rank is too small for this job; the smallest that works is "
                       "--memory %lldM%s",
                       nw_bytes_text(limit).text, (long long)(minimum / MIB), on_tmpfs);
    /* The program's code is part of the minimum, but already has its addresses, so a near miss is worth a
     * try. */
    if (extent->address_space && extent->address_space + PROCESS_BYTES < minimum)
        return nw_fail(
            NW_BAD_INPUT,
            "`ulimit -v` or `ulimit -d` leaves a rank %s of memory, and this job needs %s; raise it%s",
            nw_bytes_text(extent->address_space).text, nw_bytes_text(minimum).text, on_tmpfs);
    return NW_OK;
}

/* `bearers` ranks pool their budgets. */
static nw_status fit(const nw_model *model, const nw_extent *extent, nw_needs needs, int64_t limit,
                     int bearers, nw_budget *budget)
{
    const int64_t slice = nw_slice_bytes(model, NW_EMBEDDING, nw_slice_rows(model, NW_EMBEDDING));
    /* What the coordinator reads is there twice while it is copied to shared memory. */
    const int64_t copies = extent->ranks_sharing_memory > 1 ? 2 : 1;
    const int64_t embedding = nw_embed_bytes(model, extent) - slice + copies * slice / bearers;
    needs.work -= needs.shared - needs.shared / bearers;
    if (copies > 1)
        needs.work =
            nw_max(needs.work, (nw_largest_block_bytes(model) + largest_tensor_bytes(model)) / bearers);
    needs.read_ahead = needs.read_ahead < 0 ? -1 : needs.read_ahead / bearers;
    const nw_config *config = &model->config;
    int64_t floats = nw_step_floats(extent) * nw_own_windows(extent->windows[1], 0, extent->ranks);
    for (int stream = 0; stream < NW_STREAMS; stream++)
        floats += nw_stream_floats(config) * nw_own_windows(extent->windows[stream], 0, extent->ranks);
    const int64_t states = floats * extent->length * (int64_t)sizeof(float);
    const int64_t ids = (int64_t)sizeof(int32_t) * extent->windows[0] * extent->length;
    const int64_t lasting = (extent->ranks > 1 ? MPI_BYTES : 0) + ids + nw_model_records_bytes(model);
    const int64_t process = PROCESS_BYTES + lasting;
    /* Before the sweep, the model is opened and then the text is read, whose windows are copied to sort them.
     */
    const int64_t preparing =
        nw_max(process + tensor_count(model) * HEADER_TENSOR_BYTES,
               lasting + nw_reading_bytes(config->vocabulary, extent->threads) + extent->text_bytes + ids);
    int64_t fixed = process + extent->threads * nw_gemm_thread_bytes() +
                    nw_store_buffer_bytes(extent->threads) + nw_max(needs.work, embedding);
    if (extent->precision == NW_PRECISION_INT8)
        fixed += nw_integer_linear_bytes(
            nw_max(extent->length, config->mixture.routed ? nw_slice_tokens(extent) : 0),
            nw_widest_input(model), extent->threads);
    fixed += fixed / 50; /* the allocator's rounding to huge pages */
    const int64_t unspillable = extent->scratch_in_memory ? states : 0;
    fixed += extent->scratch_in_memory ? states + needs.scratch : 0;

    *budget = (nw_budget){.minimum = nw_round_up(nw_max(fixed, preparing), MIB)};
    NW_TRY(nw_check_minimum(extent, limit, budget->minimum));
    if (extent->address_space)
        limit = nw_min(limit, nw_max(extent->address_space, budget->minimum));
    budget->limit = limit;
    budget->reads_ahead = needs.read_ahead >= 0 && fixed + needs.read_ahead <= limit;
    fixed += budget->reads_ahead ? needs.read_ahead : 0;
    budget->uses_teams = fixed + needs.teams <= limit;
    fixed += budget->uses_teams ? needs.teams : 0;
    fixed -= unspillable;
    budget->resident_bytes = nw_min(states, limit - fixed);
    budget->kept_bytes = nw_min(needs.kept, limit - fixed - budget->resident_bytes);
    const int64_t taken = fixed + budget->resident_bytes + budget->kept_bytes;
    budget->team_copies_bytes = taken + needs.team_copies <= limit ? needs.team_copies : 0;
    budget->peak = nw_max(taken + budget->team_copies_bytes, preparing);
    /* A window is in memory whole or not at all. */
    const int64_t window_bytes = nw_max(4 * extent->length * config->state_width, 1);
    budget->scratch = nw_min(nw_round_up(states - budget->resident_bytes, window_bytes), states);
    return NW_OK;
}

nw_status nw_budget_fit(const nw_model *model, const nw_extent *extent, nw_needs needs, int64_t limit,
                        bool was_given, nw_budget *budget)
{
    const int ranks_sharing_memory = (int)nw_max(extent->ranks_sharing_memory, 1);
    nw_budget pooled;
    NW_TRY(fit(model, extent, needs, limit, ranks_sharing_memory, &pooled));
    if (!(was_given || extent->address_space) || fit(model, extent, needs, limit, 1, budget) != NW_OK)
        *budget = pooled;
    budget->minimum = pooled.minimum;
    return NW_OK;
}
