#include "model/lookups.h"

#include <stdio.h>

#include "base/numbers.h"
#include "model/config/family.h"

static int64_t next_prime(int64_t after)
{
    for (int64_t candidate = nw_max(after + 1, 2);; candidate++) {
        int64_t divisor = 2;
        while (divisor * divisor <= candidate && candidate % divisor)
            divisor++;
        if (divisor * divisor > candidate)
            return candidate;
    }
}

/* The generator of Steele, Lea and Flood, from which Qwen draws its multipliers. */
static uint64_t splitmix64(uint64_t seed, uint64_t index)
{
    uint64_t value = seed + (index + 1) * 0x9E3779B97F4A7C15;
    value = (value ^ value >> 30) * 0xBF58476D1CE4E5B9;
    value = (value ^ value >> 27) * 0x94D049BB133111EB;
    return value ^ value >> 31;
}

/* Each hash has a range of the table, whose size is the next prime. Returns the table's rows. */
static int64_t plan_hashes(const nw_config *config, int64_t table, int64_t first_row,
                           nw_lookup_hashes *hashes)
{
    enum { SEED_STEP = 10007 };
    const nw_lookups *lookups = &config->lookups;
    const uint64_t odd_numbers = (uint64_t)nw_max(INT64_MAX / config->vocabulary / 2, 1);
    int64_t rows = 0;
    for (int64_t hash = table * lookups->per_table; hash < (table + 1) * lookups->per_table; hash++) {
        hashes->sizes[hash] = next_prime(hash ? hashes->sizes[hash - 1] : lookups->rows - 1);
        hashes->firsts[hash] = first_row + rows;
        rows += hashes->sizes[hash];
    }
    for (int64_t at = 0; at < lookups->ngram; at++)
        hashes->multipliers[table][at] =
            (int64_t)(2 * (splitmix64((uint64_t)(lookups->seed + SEED_STEP * table), (uint64_t)at + 1) %
                           odd_numbers) +
                      1);
    return nw_round_up(rows, lookups->multiple);
}

static int64_t block_of_table(const nw_config *config, int64_t table)
{
    int64_t block = 0;
    while (config->of_block[block].ngram_table != table + 1)
        block++;
    return block;
}

/* That of a tensor in the module of an n-gram table. */
static nw_tensor_name name_in_table(const nw_config *config, int64_t table, const char *ending)
{
    const nw_family *family = nw_family_of(config);
    nw_tensor_name name;
    (void)snprintf(name.text, sizeof name.text, "%.16s%.16s.%d.%.24s.%.56s", family->names->prefix,
                   family->names->blocks, (int)block_of_table(config, table),
                   nw_family_module(family, "ngram_embd"), ending);
    return name;
}

nw_status nw_describe_lookups(nw_model *model)
{
    const nw_config *config = &model->config;
    const nw_lookups *lookups = &config->lookups;
    const nw_family *family = nw_family_of(config);
    model->lookup_count = (int)(lookups->tables * lookups->parts);
    nw_slot *slot = model->lookups = NW_NEW(&model->pool, nw_slot, model->lookup_count);
    NW_TRY(nw_pool_status(&model->pool));
    for (int64_t table = 0, first_row = 0; table < lookups->tables; table++) {
        const int64_t rows = lookups->ngram ? plan_hashes(config, table, first_row, &model->hashes)
                                            : lookups->rows,
                      step = nw_ceil_div(rows, lookups->parts);
        if (step * (lookups->parts - 1) >= rows)
            return nw_fail(NW_BAD_INPUT, "split_ngram_parts is too many for a table of %lld rows",
                           (long long)rows);
        for (int64_t part = 0; part < lookups->parts; part++, slot++) {
            *slot = (nw_slot){.layout = {.dtype = config->dtype,
                                         .rows = nw_min(step, rows - part * step),
                                         .columns = lookups->width},
                              .bias = -1};
            (void)snprintf(slot->kind, sizeof slot->kind, "%s",
                           lookups->ngram ? "ngram_embd" : "per_layer_token_embd");
            char ending[56];
            (void)snprintf(ending, sizeof ending, "ngram_embedding.shard_%d.weight", (int)part);
            if (lookups->ngram)
                memcpy(slot->name, name_in_table(config, table, ending).text, sizeof slot->name);
            else
                (void)snprintf(slot->name, sizeof slot->name, "%s%s.weight", family->names->prefix,
                               nw_family_module(family, slot->kind));
        }
        first_row += rows;
    }
    return NW_OK;
}

static nw_status check_constants(const nw_model *model, const nw_entry *entry, const int64_t *expected,
                                 int64_t count)
{
    int64_t found[NW_MAX_LOOKUPS];
    const int64_t bytes = count * (int64_t)sizeof *found;
    if (!entry)
        return NW_OK;
    NW_TRY(nw_entry_bytes(entry) == bytes ? nw_source_read_bytes(model->source, entry, 0, bytes, found)
                                          : NW_OK);
    if (nw_entry_bytes(entry) != bytes || memcmp(found, expected, (size_t)bytes) != 0)
        return nw_fail(
            NW_BAD_INPUT,
            "%s: tensor %s is not what config.json's seed, vocab_size and ngram_vocab_size_base give; "
            "check that the weights and the config are of one model",
            model->path, entry->name);
    return NW_OK;
}

nw_status nw_check_hashes(const nw_model *model, const nw_entry *(*find)(const nw_model *, const char *))
{
    const nw_config *config = &model->config;
    const nw_lookups *lookups = &config->lookups;
    for (int64_t table = 0; lookups->ngram && table < lookups->tables; table++) {
        NW_TRY(check_constants(model, find(model, name_in_table(config, table, "layer_multipliers").text),
                               model->hashes.multipliers[table], lookups->ngram));
        NW_TRY(check_constants(model,
                               find(model, name_in_table(config, table, "ngram_heads_vocab_sizes").text),
                               model->hashes.sizes + table * lookups->per_table, lookups->per_table));
    }
    return NW_OK;
}

/* An n-gram stops at the start of its sequence or at a separator, and is filled up with separators. */
void nw_find_lookups(const nw_config *config, const nw_lookup_hashes *hashes, const int32_t *id, int64_t age,
                     int64_t *rows)
{
    const nw_lookups *lookups = &config->lookups;
    if (!lookups->ngram) {
        *rows = *id;
        return;
    }
    for (int64_t table = 0, hash = 0; table < lookups->tables; table++) {
        int64_t mixed = *id * hashes->multipliers[table][0];
        bool has_ended = false;
        for (int64_t back = 1; back < lookups->ngram; back++) {
            has_ended = has_ended || back > age || id[-back] == lookups->separator;
            mixed ^= (has_ended ? lookups->separator : id[-back]) * hashes->multipliers[table][back];
            for (int64_t each = 0; each < lookups->per_table / (lookups->ngram - 1); each++, hash++)
                rows[hash] = hashes->firsts[hash] + mixed % hashes->sizes[hash];
        }
    }
}
