#include "report/facts.h"

#include <math.h>

#include "parse/bounded_json.h"
#include "parse/fields.h"
#include "report/expert_groups.h"
#include "store/entry.h"
#include "store/store.h"

double nw_fact_number(const json_t *value)
{
    return json_is_number(value) ? json_number_value(value) : NAN;
}

/* Kinds beyond the limit share the last. */
static int find_kind(nw_facts *facts, const char *name)
{
    for (int kind = 0; kind < facts->kind_count; kind++)
        if (strcmp(facts->kinds[kind], name) == 0)
            return kind;
    if (facts->kind_count == NW_MOST_KINDS)
        return NW_MOST_KINDS - 1;
    facts->kinds[facts->kind_count] = facts->kind_count == NW_MOST_KINDS - 1 ? "others" : name;
    return facts->kind_count++;
}

static bool is_table(const json_t *tensor)
{
    return json_is_null(json_object_get(tensor, "block"));
}

static nw_layer_facts layer_facts(nw_facts *facts, const json_t *tensor, const nw_entry *entry)
{
    const json_t *history = json_object_get(tensor, "history");
    const char *kind = nw_field_string(tensor, "kind");
    return (nw_layer_facts){
        .name = nw_field_string(tensor, json_object_get(tensor, "label") ? "label" : "name"),
        .layout = entry->layout,
        .kind = is_table(tensor) ? 0 : find_kind(facts, *kind ? kind : "linear"),
        .bytes = json_integer_value(json_object_get(tensor, "bytes")),
        .experts = json_integer_value(json_object_get(tensor, "experts")),
        .blended = json_integer_value(json_object_get(tensor, "blended_experts")),
        .block = nw_fact_number(json_object_get(tensor, "block")),
        .error = nw_fact_number(json_object_get(tensor, "relative_error")),
        .loss_before = nw_fact_number(json_object_get(tensor, "loss_before")),
        .loss_after = nw_fact_number(json_object_get(tensor, "loss_after")),
        .history = json_array_size(history) ? history : NULL,
    };
}

static void add_layers(nw_facts *facts, const nw_source *source, const json_t *tensors)
{
    for (int64_t i = 0; i < nw_source_count(source); i++)
        facts->other_bytes += nw_entry_stored_bytes(nw_source_entry(source, i));
    for (size_t i = 0; i < json_array_size(tensors); i++) {
        const json_t *tensor = json_array_get(tensors, i);
        const nw_entry *entry = nw_source_find(source, nw_field_string(tensor, "name"));
        if (!entry) /* a running job has just dropped its shard */
            continue;
        if (is_table(tensor) && facts->table_count == NW_MOST_TABLES)
            continue;
        facts->other_bytes -= nw_entry_stored_bytes(entry);
        nw_layer_facts *layer =
            is_table(tensor) ? &facts->tables[facts->table_count++] : &facts->layers[facts->layer_count++];
        *layer = layer_facts(facts, tensor, entry);
    }
}

static void add_rows(nw_facts *facts)
{
    for (size_t i = 0; i < json_array_size(facts->grouped); i++) {
        const json_t *tensor = json_array_get(facts->grouped, i);
        const nw_entry *entry = nw_source_find(facts->store, nw_field_string(tensor, "name"));
        if (entry && !is_table(tensor))
            facts->rows[facts->row_count++] = layer_facts(facts, tensor, entry);
    }
}

nw_status nw_facts_gather(const char *store, nw_strings score_files, nw_facts *facts)
{
    *facts = (nw_facts){0};
    NW_TRY(nw_store_describe(store, false, &facts->description));
    facts->blocks = nw_json_count(json_object_get(facts->description, "blocks"));
    facts->blocks_done = nw_json_count(json_object_get(facts->description, "blocks_done"));
    facts->complete = json_is_true(json_object_get(facts->description, "complete"));
    const json_t *tensors = json_object_get(facts->description, "tensors");
    facts->layers = NW_NEW(&facts->pool, nw_layer_facts, (int64_t)json_array_size(tensors));
    facts->grouped = nw_group_experts(tensors);
    if (!facts->grouped)
        return nw_fail(NW_FAILED, "out of memory");
    facts->rows = NW_NEW(&facts->pool, nw_layer_facts, (int64_t)json_array_size(facts->grouped));
    NW_TRY(nw_pool_status(&facts->pool));
    NW_TRY(nw_source_open_for(store, NW_NEED_STORE, &facts->store));
    add_layers(facts, facts->store, tensors);
    add_rows(facts);
    return nw_score_files_read(score_files, facts->store, &facts->scores);
}

void nw_facts_free(nw_facts *facts)
{
    if (facts->store)
        nw_source_close(facts->store);
    nw_score_files_free(&facts->scores);
    json_decref(facts->description);
    json_decref(facts->grouped);
    nw_pool_free(&facts->pool);
    *facts = (nw_facts){0};
}
