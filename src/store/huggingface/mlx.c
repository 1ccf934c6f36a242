#include "store/huggingface/mlx.h"

#include <stdio.h>

#include "base/numbers.h"
#include "base/paths.h"
#include "encoding/scheme.h"
#include "encoding/small_floats.h"
#include "parse/bounded_json.h"
#include "store/huggingface/quantized.h"

#define WRAPPED "model.language_model."

const json_t *nw_mlx_settings(const json_t *config)
{
    const json_t *settings = json_object_get(config, NW_MLX_KEY);
    return json_object_get(settings, "bits") ? settings : NULL;
}

/* The other tensor of the module whose `own` one this is, or NULL. */
static const nw_entry *find_beside(const nw_entries *entries, const nw_entry *entry, const char *own,
                                   const char *other)
{
    const int stem = (int)strlen(entry->name) - (int)strlen(own);
    if (stem <= 0 || strcmp(entry->name + stem, own) != 0)
        return NULL;
    nw_entry_name name;
    (void)snprintf(name.text, sizeof name.text, "%.*s%s", stem, entry->name, other);
    return nw_entries_find(entries, name.text);
}

static bool holds_codes(const nw_entry *entry)
{
    return entry && strcmp(entry->element->name, "U32") == 0 &&
           nw_name_matches(entry->name, (const char *const[]){"*.weight", NULL});
}

/* A module is listed by its path in the loaded model, which may have the text model under a prefix. */
static const json_t *settings_of(const json_t *settings, const char *codes)
{
    const bool is_wrapped = strncmp(codes, WRAPPED, strlen(WRAPPED)) == 0;
    const char *prefixes[] = {"", is_wrapped ? "language_model.model." : "language_model."};
    for (size_t i = 0; i < NW_COUNT(prefixes); i++) {
        const char *rest = codes + (i > 0 && is_wrapped ? strlen(WRAPPED) : 0);
        nw_entry_name path;
        (void)snprintf(path.text, sizeof path.text, "%s%.*s", prefixes[i],
                       (int)strlen(rest) - (int)strlen(".weight"), rest);
        if (json_is_object(json_object_get(settings, path.text)))
            return json_object_get(settings, path.text);
    }
    return settings;
}

/* mlx-lm writes null where it leaves a setting to MLX. */
static int64_t count_or(const json_t *settings, const char *key, int64_t usual)
{
    const json_t *value = json_object_get(settings, key);
    return !value || json_is_null(value) ? usual : nw_json_count(value);
}

/* Sets all but the layout's rows and its type. False for settings that we do not read. */
static bool find_layout(const json_t *settings, int64_t words, nw_layout *layout)
{
    enum { USUAL_BITS = 4, USUAL_GROUP = 64 };
    const char *mode = nw_field_string(settings, "mode");
    const bool is_mxfp4 = strcmp(mode, "mxfp4") == 0;
    const int64_t bits = count_or(settings, "bits", USUAL_BITS),
                  group = count_or(settings, "group_size", is_mxfp4 ? NW_MXFP4_GROUP : USUAL_GROUP);
    if (bits < 1 || group < 1 || group > NW_MAX_WEIGHT_SIDE)
        return false;
    layout->columns = words * 32 / bits;
    if (is_mxfp4) {
        layout->encoding = NW_MXFP4;
        return bits == 4 && group == NW_MXFP4_GROUP;
    }
    layout->encoding = NW_SCHEME;
    layout->group = (int32_t)group;
    for (layout->scheme = 0; layout->scheme < NW_SCHEMES; layout->scheme++)
        if (nw_schemes[layout->scheme].is_mlx && nw_schemes[layout->scheme].bits == bits)
            return (!mode[0] || strcmp(mode, "affine") == 0) && (group == 32 || group == 64 || group == 128);
    return false;
}

static bool has_groups(const nw_entry *entry, const nw_entry *codes, int64_t groups)
{
    return entry && entry->rank == codes->rank && entry->shape[entry->rank - 1] == groups &&
           memcmp(entry->shape, codes->shape, (size_t)(entry->rank - 1) * sizeof *entry->shape) == 0;
}

static nw_array_place place_of(const nw_entry *entry, int64_t rows)
{
    return (nw_array_place){entry->element, entry->file, entry->offset, nw_entry_bytes(entry) / rows, 1};
}

static nw_status find_packing(const char *folder, const json_t *settings, const nw_entries *entries,
                              const nw_entry *codes, nw_packing *packing)
{
    if (codes->rank < 2 || codes->rank > 3 || codes->elements == 0)
        return nw_fail(NW_BAD_INPUT, "%s: tensor %s has a shape that no quantized matrix has", folder,
                       codes->name);
    const int64_t words = codes->shape[codes->rank - 1];
    nw_layout layout = {.rows = codes->elements / words};
    if (!find_layout(settings, words, &layout))
        return nw_fail(NW_BAD_INPUT,
                       "%s: the " NW_MLX_KEY
                       " of tensor %s is not supported; nowag reads the mode mxfp4, and affine "
                       "with 2 to 6 or 8 bits in groups of 32, 64 or 128",
                       folder, codes->name);
    const nw_entry *scales = find_beside(entries, codes, ".weight", ".scales"),
                   *biases = find_beside(entries, codes, ".weight", ".biases");
    const bool is_affine = layout.encoding == NW_SCHEME;
    const int64_t group = is_affine ? layout.group : NW_MXFP4_GROUP, groups = layout.columns / group,
                  bits = is_affine ? nw_schemes[layout.scheme].bits : 4;
    while (is_affine && scales && layout.dtype < NW_DTYPES && nw_element_of(layout.dtype) != scales->element)
        layout.dtype++;
    if (groups * group * bits != words * 32 || !has_groups(scales, codes, groups) ||
        (is_affine ? layout.dtype == NW_DTYPES || !has_groups(biases, codes, groups) ||
                         biases->element != scales->element
                   : strcmp(scales->element->name, "U8") != 0))
        return nw_fail(
            NW_BAD_INPUT,
            "%s: tensor %s lacks scales or biases that go with the config's %d bits in groups of %d", folder,
            codes->name, (int)bits, (int)group);
    *packing = (nw_packing){.layout = layout,
                            .codes = place_of(codes, layout.rows),
                            .scales = place_of(scales, layout.rows),
                            .extra = is_affine ? place_of(biases, layout.rows) : (nw_array_place){0},
                            .row_step = 1};
    return NW_OK;
}

static nw_status show(const char *folder, const json_t *settings, const nw_entries *entries,
                      const nw_entry *entry, nw_pool *pool, nw_entries *shown)
{
    if (holds_codes(find_beside(entries, entry, ".scales", ".weight")) ||
        holds_codes(find_beside(entries, entry, ".biases", ".weight")))
        return NW_OK;
    if (!holds_codes(entry))
        return nw_entries_add(shown, entry, folder);
    nw_packing *packing = NW_NEW(pool, nw_packing, 1);
    NW_TRY(nw_pool_status(pool));
    NW_TRY(find_packing(folder, settings_of(settings, entry->name), entries, entry, packing));
    nw_entry matrix = nw_packed_entry(entry->name, packing);
    matrix.is_weight = entry->rank == 2;
    matrix.rank = entry->rank;
    memcpy(matrix.shape, entry->shape, sizeof matrix.shape);
    matrix.shape[matrix.rank - 1] = packing->layout.columns;
    return nw_entries_add(shown, &matrix, folder);
}

nw_status nw_mlx_attach(const char *folder, const json_t *settings, nw_entries *entries, nw_pool *pool)
{
    nw_entries shown = {0};
    nw_status status = NW_OK;
    for (int64_t i = 0; status == NW_OK && i < entries->count; i++)
        status = show(folder, settings, entries, &entries->items[i], pool, &shown);
    nw_entries_free(entries);
    *entries = shown;
    return status;
}
