#include "store/huggingface/experts.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/numbers.h"
#include "parse/bounded_json.h"
#include "store/huggingface/folder.h"

#define GRANITE ".block_sparse_moe."

/* A stack is [experts, parts * rows, columns]. Its matrices are named BLOCK`experts`N.`part`.weight. */
typedef struct {
    const char *ending;
    const char *experts;
    const char *parts[2];
    bool is_published;      /* else transformers 5 saves it so, and loads the published names too */
    const char *model_type; /* NULL for any */
    const char *router, *published_router; /* endings, where the two forms differ in that too */
} stacking;

/* The first row that fits counts. The last three are transformers 5's form under any module, so a family
 * needs a row only if it was published under other names, as Granite and Mixtral were. */
static const stacking stackings[] = {
    {GRANITE "input_linear.weight", GRANITE "experts.", {"gate_proj", "up_proj"}, .is_published = true},
    {GRANITE "output_linear.weight", GRANITE "experts.", {"down_proj"}, .is_published = true},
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
    {".experts.gate_up_proj", ".experts.", .parts = {"gate_proj", "up_proj"}},
    {".experts.up_proj", ".experts.", .parts = {"up_proj"}},
    {".experts.down_proj", ".experts.", .parts = {"down_proj"}},
};

static int part_count(const stacking *row)
{
    return row->parts[1] ? 2 : 1;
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
    (void)snprintf(name.text, sizeof name.text, "%.*s%s%" PRId64 ".%s.weight",
                   stem_length(stack, row->ending), stack, row->experts, position / part_count(row),
                   row->parts[position % part_count(row)]);
    return name;
}

static const stacking *stacking_of(const nw_entry *entry, const json_t *config)
{
    for (const stacking *row = stackings; entry->rank == 3 && row < stackings + NW_COUNT(stackings); row++)
        if (stem_length(entry->name, row->ending) >= 0 &&
            (!row->model_type || nw_field_is(config, "model_type", row->model_type)))
            return row;
    return NULL;
}

static nw_status add_matrices(const nw_entry *stack, const stacking *row, const char *folder,
                              nw_entries *made)
{
    nw_layout layout = {.rows = stack->shape[1] / part_count(row), .columns = stack->shape[2]};
    while (layout.dtype < NW_DTYPES && nw_element_of(layout.dtype) != stack->element)
        layout.dtype++;
    if (layout.dtype == NW_DTYPES)
        return nw_fail(NW_BAD_INPUT,
                       "%s: the experts in tensor %s are %s, and stacked ones must be f32, f16 or bf16",
                       folder, stack->name, stack->element->name);
    if (stack->elements == 0 || stack->shape[1] % part_count(row) != 0 ||
        nw_max(layout.rows, layout.columns) > NW_MAX_WEIGHT_SIDE)
        return nw_fail(NW_BAD_INPUT, "%s: tensor %s has a shape that no stack of experts has", folder,
                       stack->name);
    for (int64_t position = 0; position < stack->shape[0] * part_count(row); position++) {
        const nw_entry_name name = matrix_name(row, stack->name, position);
        nw_entry matrix = nw_entry_from_layout(name.text, &layout);
        matrix.file = stack->file;
        matrix.offset = stack->offset + position * nw_entry_bytes(&matrix);
        NW_TRY(nw_entries_add(made, &matrix, folder));
    }
    return NW_OK;
}

/* A router goes by its published name if the experts beside it do. */
static nw_status add_other(const nw_entries *entries, nw_entry entry, const json_t *config,
                           const char *folder, nw_entries *made)
{
    for (const stacking *row = stackings; row < stackings + NW_COUNT(stackings); row++) {
        const int stem = row->router ? stem_length(entry.name, row->router) : -1;
        const nw_entry *stack =
            stem < 0 ? NULL : nw_entries_find(entries, joined(entry.name, stem, row->ending).text);
        if (stack && stacking_of(stack, config) == row) {
            const nw_entry_name name = joined(entry.name, stem, row->published_router);
            entry.name = name.text;
            return nw_entries_add(made, &entry, folder);
        }
    }
    return nw_entries_add(made, &entry, folder);
}

nw_status nw_experts_unstack(const char *folder, nw_entries *entries)
{
    bool has_stacks = false;
    for (int64_t i = 0; !has_stacks && i < entries->count; i++)
        has_stacks = stacking_of(&entries->items[i], NULL) != NULL;
    if (!has_stacks)
        return NW_OK;
    json_t *config = NULL;
    nw_entries made = {0};
    nw_status status = nw_folder_read_config(folder, &config);
    for (int64_t i = 0; status == NW_OK && i < entries->count; i++) {
        const nw_entry *entry = &entries->items[i];
        const stacking *row = stacking_of(entry, config);
        status =
            row ? add_matrices(entry, row, folder, &made) : add_other(entries, *entry, config, folder, &made);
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

bool nw_experts_find_stack(const char *matrix, nw_stack_place *place)
{
    for (const stacking *row = stackings; row < stackings + NW_COUNT(stackings); row++) {
        const char *experts = row->is_published ? strstr(matrix, row->experts) : NULL;
        const int64_t expert = experts ? strtoll(experts + strlen(row->experts), NULL, 10) : -1;
        if (expert < 0 || expert > NW_MAX_TENSORS)
            continue;
        place->name = joined(matrix, (int)(experts - matrix), row->ending);
        place->parts = part_count(row);
        for (place->position = expert * place->parts; place->position < (expert + 1) * place->parts;
             place->position++)
            if (strcmp(matrix_name(row, place->name.text, place->position).text, matrix) == 0)
                return true;
    }
    return false;
}

bool nw_experts_find_matrix(const char *stack, int64_t position, nw_entry_name *matrix)
{
    for (const stacking *row = stackings; row < stackings + NW_COUNT(stackings); row++) {
        if (row->is_published && stem_length(stack, row->ending) >= 0) {
            *matrix = matrix_name(row, stack, position);
            return true;
        }
    }
    return false;
}
