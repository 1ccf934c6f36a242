#include "store/huggingface/experts.h"

#include <fnmatch.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/numbers.h"
#include "parse/bounded_json.h"
#include "store/huggingface/folder.h"
#include "store/huggingface/quantized.h"

#define GRANITE ".block_sparse_moe."

/* A stack is [experts, parts * rows, columns], unless its form says otherwise. Its matrices are named
 * BLOCK`module`N.`part`.weight. */
typedef struct {
    const char *ending;
    const char *module;
    const char *parts[2];
    bool is_published; /* else transformers 5 saves it so, and loads the published names too */
    bool lacks_experts, holds_biases, alternates, is_transposed;
    const char *model_type;                /* a shell pattern, or NULL for any */
    const char *published_except;          /* a prefix of names under which the matrices are separate */
    const char *router, *published_router; /* endings, where the two forms differ in that too */
} stacking;

#define GATE_AND_UP                                                                                          \
    ".experts.gate_up_proj", ".experts.",                                                                    \
    {                                                                                                        \
        "gate_proj", "up_proj"                                                                               \
    }
#define DOWN                                                                                                 \
    ".experts.down_proj", ".experts.",                                                                       \
    {                                                                                                        \
        "down_proj"                                                                                          \
    }
#define PUBLISHED_BY(pattern) .is_published = true, .model_type = (pattern)

/* The first row that fits counts. The last three are transformers 5's form under any module, so a family
 * needs a row only if it was published so, or under other names, as Granite and Mixtral were. */
static const stacking stackings[] = {
    {GRANITE "input_linear.weight", GRANITE "experts.", {"gate_proj", "up_proj"}, .is_published = true},
    {GRANITE "output_linear.weight", GRANITE "experts.", {"down_proj"}, .is_published = true},
    {".shared_mlp.input_linear.weight",
     ".shared_mlp.",
     {"gate_proj", "up_proj"},
     PUBLISHED_BY("granite*"),
     .lacks_experts = true},
    {GRANITE "experts.gate_up_proj",
     GRANITE "experts.",
     {"gate_proj", "up_proj"},
     .router = GRANITE "router.weight",
     .published_router = GRANITE "router.layer.weight"},
    {".mlp.experts.gate_up_proj",
     ".block_sparse_moe.experts.",
     {"w1", "w3"},
     .model_type = "mixtral",
     .router = ".mlp.gate.weight",
     .published_router = ".block_sparse_moe.gate.weight"},
    {".mlp.experts.down_proj", ".block_sparse_moe.experts.", {"w2"}, .model_type = "mixtral"},
    {GATE_AND_UP, PUBLISHED_BY("gpt_oss"), .alternates = true, .is_transposed = true},
    {DOWN, PUBLISHED_BY("gpt_oss"), .is_transposed = true},
    {".experts.gate_up_proj_bias",
     ".experts.",
     {"gate_proj", "up_proj"},
     PUBLISHED_BY("gpt_oss"),
     .holds_biases = true,
     .alternates = true},
    {".experts.down_proj_bias", ".experts.", {"down_proj"}, PUBLISHED_BY("gpt_oss"), .holds_biases = true},
    {GATE_AND_UP, PUBLISHED_BY("qwen3_5_moe*"), .published_except = "mtp."},
    {DOWN, PUBLISHED_BY("qwen3_5_moe*"), .published_except = "mtp."},
    {GATE_AND_UP, PUBLISHED_BY("qwen4*")},
    {DOWN, PUBLISHED_BY("qwen4*")},
    {GATE_AND_UP, PUBLISHED_BY("gemma4*")},
    {DOWN, PUBLISHED_BY("gemma4*")},
    {GATE_AND_UP, .is_published = false},
    {".experts.up_proj", ".experts.", .parts = {"up_proj"}},
    {DOWN, .is_published = false},
};

static int part_count(const stacking *row)
{
    return row->parts[1] ? 2 : 1;
}

static nw_stack_form form_of(const stacking *row)
{
    return (nw_stack_form){part_count(row), !row->lacks_experts, row->holds_biases, row->alternates,
                           row->is_transposed};
}

/* Any row may be for a model whose type is NULL. */
static bool is_for(const stacking *row, const char *model_type)
{
    return !row->model_type || !model_type || fnmatch(row->model_type, model_type, 0) == 0;
}

/* The length of what precedes `ending`, or -1. */
static int stem_length(const char *name, const char *ending)
{
    const int length = (int)strlen(name) - (int)strlen(ending);
    return length >= 0 && strcmp(name + length, ending) == 0 ? length : -1;
}

static nw_entry_name joined(const char *name, int stem, const char *ending)
{
    nw_entry_name whole;
    (void)snprintf(whole.text, sizeof whole.text, "%.*s%s", stem, name, ending);
    return whole;
}

static nw_entry_name matrix_name(const stacking *row, const char *stack, int64_t position)
{
    nw_entry_name name;
    char number[24] = "";
    if (!row->lacks_experts)
        (void)snprintf(number, sizeof number, "%" PRId64 ".", position / part_count(row));
    (void)snprintf(name.text, sizeof name.text, "%.*s%s%s%s.%s", stem_length(stack, row->ending), stack,
                   row->module, number, row->parts[position % part_count(row)],
                   row->holds_biases ? "bias" : "weight");
    return name;
}

static const stacking *stacking_of(const nw_entry *entry, const char *model_type)
{
    for (const stacking *row = stackings; entry->rank > 1 && row < stackings + NW_COUNT(stackings); row++)
        if (entry->rank == 3 - row->lacks_experts - row->holds_biases &&
            stem_length(entry->name, row->ending) >= 0 && is_for(row, model_type))
            return row;
    return NULL;
}

/* The layout of one of a stack's matrices, or of one bias as a single column. */
static nw_status find_layout(const nw_entry *stack, const stacking *row, const char *folder,
                             nw_layout *layout)
{
    const int64_t *sides = stack->shape + !row->lacks_experts;
    const bool turns = row->is_transposed && !stack->packing;
    *layout = stack->packing ? stack->packing->layout : (nw_layout){0};
    while (!stack->packing && layout->dtype < NW_DTYPES && nw_element_of(layout->dtype) != stack->element)
        layout->dtype++;
    if (layout->dtype == NW_DTYPES)
        return nw_fail(
            NW_BAD_INPUT,
            "%s: the experts in tensor %s are %s, and stacked ones must be f32, f16, bf16 or MXFP4", folder,
            stack->name, stack->element->name);
    layout->rows = sides[turns] / part_count(row);
    layout->columns = row->holds_biases ? 1 : sides[!turns];
    if (stack->elements == 0 || sides[turns] % part_count(row) != 0 ||
        nw_max(layout->rows, layout->columns) > NW_MAX_WEIGHT_SIDE || stack->shape[0] > NW_MAX_WEIGHT_SIDE)
        return nw_fail(NW_BAD_INPUT, "%s: tensor %s has a shape that no stack of experts has", folder,
                       stack->name);
    return NW_OK;
}

/* `layout` is from find_layout. The matrix has every `step`th of the expert's rows, from `first` on. */
static nw_entry dense_part(const char *name, const nw_entry *stack, const stacking *row, nw_layout layout,
                           int64_t expert, int64_t first, int64_t step)
{
    const int64_t height = layout.rows * part_count(row),
                  row_stride = row->is_transposed ? 1 : layout.columns;
    const int64_t skipped = expert * height * layout.columns + first * row_stride;
    if (row->holds_biases)
        layout = (nw_layout){.dtype = layout.dtype, .rows = 1, .columns = layout.rows, .is_vector = true};
    nw_entry entry = nw_entry_from_layout(name, &layout);
    entry.file = stack->file;
    entry.offset = stack->offset + skipped * nw_dtype_bytes(layout.dtype);
    if (step > 1 || row->is_transposed) {
        entry.strides[0] = row->holds_biases ? height : step * row_stride;
        entry.strides[1] = row->holds_biases ? step : row->is_transposed ? height : 1;
    }
    return entry;
}

static nw_status add_matrices(const nw_entry *stack, const stacking *row, const char *folder, nw_pool *pool,
                              nw_entries *made)
{
    nw_layout layout;
    NW_TRY(find_layout(stack, row, folder, &layout));
    const int64_t parts = part_count(row), count = (row->lacks_experts ? 1 : stack->shape[0]) * parts;
    const int64_t step = row->alternates ? parts : 1;
    nw_packing *packings = stack->packing ? NW_NEW(pool, nw_packing, count) : NULL;
    NW_TRY(nw_pool_status(pool));
    for (int64_t position = 0; position < count; position++) {
        const nw_entry_name name = matrix_name(row, stack->name, position);
        const int64_t expert = position / parts,
                      first = position % parts * (row->alternates ? 1 : layout.rows);
        if (packings) {
            packings[position] = *stack->packing;
            packings[position].layout = layout;
            packings[position].first_row = expert * parts * layout.rows + first;
            packings[position].row_step = step;
        }
        const nw_entry matrix = packings ? nw_packed_entry(name.text, &packings[position])
                                         : dense_part(name.text, stack, row, layout, expert, first, step);
        NW_TRY(nw_entries_add(made, &matrix, folder));
    }
    return NW_OK;
}

/* A router goes by its published name if the experts beside it do. */
static nw_status add_other(const nw_entries *entries, nw_entry entry, const char *model_type,
                           const char *folder, nw_entries *made)
{
    for (const stacking *row = stackings; row < stackings + NW_COUNT(stackings); row++) {
        const int stem = row->router ? stem_length(entry.name, row->router) : -1;
        const nw_entry *stack =
            stem < 0 ? NULL : nw_entries_find(entries, joined(entry.name, stem, row->ending).text);
        if (stack && stacking_of(stack, model_type) == row) {
            const nw_entry_name name = joined(entry.name, stem, row->published_router);
            entry.name = name.text;
            return nw_entries_add(made, &entry, folder);
        }
    }
    return nw_entries_add(made, &entry, folder);
}

nw_status nw_experts_unstack(const char *folder, nw_entries *entries, nw_pool *pool)
{
    bool has_stacks = false;
    for (int64_t i = 0; !has_stacks && i < entries->count; i++)
        has_stacks = stacking_of(&entries->items[i], NULL) != NULL;
    if (!has_stacks)
        return NW_OK;
    json_t *config = NULL;
    nw_entries made = {0};
    nw_status status = nw_folder_read_config(folder, &config);
    const char *model_type = nw_field_string(config, "model_type");
    for (int64_t i = 0; status == NW_OK && i < entries->count; i++) {
        const nw_entry *entry = &entries->items[i];
        const stacking *row = stacking_of(entry, model_type);
        status = row ? add_matrices(entry, row, folder, pool, &made)
                     : add_other(entries, *entry, model_type, folder, &made);
    }
    json_decref(config);
    nw_entries_free(entries);
    *entries = made;
    return status == NW_OK ? nw_entries_sort(entries, folder) : status;
}

nw_expert_number nw_experts_find_number(const char *name)
{
    static const char before[] = ".experts.";
    const char *found = strstr(name, before);
    if (!found)
        return (nw_expert_number){0};
    const int start = (int)(found - name) + (int)strlen(before),
              end = start + (int)strspn(name + start, "0123456789");
    return end > start && name[end] == '.' ? (nw_expert_number){start, end} : (nw_expert_number){0};
}

static bool is_published(const stacking *row, const char *model_type, const char *name)
{
    return row->is_published && is_for(row, model_type) &&
           !(row->published_except &&
             strncmp(name, row->published_except, strlen(row->published_except)) == 0);
}

bool nw_experts_find_stack(const char *model_type, const char *matrix, nw_stack_place *place)
{
    for (const stacking *row = stackings; row < stackings + NW_COUNT(stackings); row++) {
        const char *module = is_published(row, model_type, matrix) ? strstr(matrix, row->module) : NULL;
        const int64_t expert = module ? strtoll(module + strlen(row->module), NULL, 10) : -1;
        if (expert < 0 || expert > NW_MAX_TENSORS)
            continue;
        place->name = joined(matrix, (int)(module - matrix), row->ending);
        place->form = form_of(row);
        for (place->position = expert * part_count(row); place->position < (expert + 1) * part_count(row);
             place->position++)
            if (strcmp(matrix_name(row, place->name.text, place->position).text, matrix) == 0)
                return true;
    }
    return false;
}

bool nw_experts_find_matrix(const char *model_type, const char *stack, int64_t position,
                            nw_entry_name *matrix, nw_stack_form *form)
{
    for (const stacking *row = stackings; row < stackings + NW_COUNT(stackings); row++) {
        if (is_published(row, model_type, stack) && stem_length(stack, row->ending) >= 0) {
            *matrix = matrix_name(row, stack, position);
            *form = form_of(row);
            return !row->lacks_experts || position < part_count(row);
        }
    }
    return false;
}
