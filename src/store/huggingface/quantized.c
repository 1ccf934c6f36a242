#include "store/huggingface/quantized.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/log.h"
#include "base/numbers.h"
#include "store/huggingface/folder.h"
#include "store/huggingface/quantization.h"
#include "store/huggingface/rounded_inputs.h"
#include "store/huggingface/targets.h"

/* How a folder holds the codes of a module. */
typedef struct {
    const char *ending, *element;
    nw_encoding encoding;
    bool is_stack; /* [experts, rows, groups, 16], beside scales of [experts, rows, groups] */
} form;

static const form forms[] = {
    {".weight", "F8_E4M3", .encoding = NW_FP8},
    {".weight", "I8", .encoding = NW_MXFP4},        /* DeepSeek's */
    {".weight_packed", "U8", .encoding = NW_MXFP4}, /* compressed-tensors' */
    {"_blocks", "U8", NW_MXFP4, .is_stack = true},  /* gpt-oss's */
    {".weight", "U8", .encoding = NW_NVFP4},        /* ModelOpt's */
    {".weight_packed", "U8", .encoding = NW_NVFP4},
    {".weight", "I8", .encoding = NW_AFFINE},
    {".weight_packed", "I32", .encoding = NW_AFFINE},
};

static const char *const scale_endings[] = {".weight_scale_inv", ".weight_scale", ".scale", "_scales", NULL};
/* These go with the codes too. Of the scales of activations, only NVFP4's ever have a use. */
static const char *const other_endings[] = {
    ".weight_shape",     ".weight_zero_point", ".weight_global_scale", ".weight_scale_2", ".input_scale",
    ".activation_scale", ".input_zero_point",  ".input_global_scale",  ".input_scale_ub", NULL};
static const char *const cache_scales[] = {"*.[qkv]_scale", "*.[qkv]_zero_point", "*.output_scale", NULL};
/* These change the weights. */
static const char *const unread_tensors[] = {"*.weight_g_idx", "*.pre_quant_scale", "*._pre_quant_scale",
                                             NULL};

typedef struct {
    const char *folder;
    const nw_quantization *quantization;
    const nw_entries *entries;
    nw_file_reader reader;
    nw_targets *targets; /* NULL unless inputs are rounded */
} checkpoint;

/* The tensors of one matrix. */
typedef struct {
    const checkpoint *in;
    const nw_entry *codes;
    const form *form;
    int stem; /* the length of the module's name */
    const nw_quantized_scheme *scheme;
} module;

static nw_entry_name name_in(const module *of, const char *ending)
{
    nw_entry_name name;
    (void)snprintf(name.text, sizeof name.text, "%.*s%s", of->stem, of->codes->name, ending);
    return name;
}

static const nw_entry *find_in(const module *of, const char *ending)
{
    return nw_entries_find(of->in->entries, name_in(of, ending).text);
}

static const nw_entry *find_scales(const module *of)
{
    const nw_entry *found = NULL;
    for (const char *const *ending = scale_endings; !found && *ending; ending++)
        found = find_in(of, *ending);
    return found;
}

static bool is_of(const nw_entry *entry, const char *element)
{
    return strcmp(entry->element->name, element) == 0;
}

/* -1 for an entry of any other type. */
static int float_type(const nw_entry *entry)
{
    int type = NW_DTYPES - 1;
    while (type >= 0 && entry->element != nw_element_of((nw_dtype)type))
        type--;
    return type;
}

static bool has_exponents(const nw_entry *entry)
{
    return is_of(entry, "U8") || is_of(entry, "F8_E8M0");
}

/* Tools differ in whether they write the sides of length 1. */
static bool has_shape(const nw_entry *entry, int64_t lines, int64_t columns)
{
    return entry->elements == lines * columns &&
           (columns == 1 || lines == 1 || entry->shape[entry->rank - 1] == columns);
}

static nw_array_place place_of(const nw_entry *entry, int64_t lines, int64_t rows_sharing)
{
    return (nw_array_place){entry->element, entry->file, entry->offset, nw_entry_bytes(entry) / lines,
                            rows_sharing};
}

static nw_status refuse_array(const module *of, const char *name, int64_t lines, int64_t columns,
                              const char *types)
{
    return nw_fail(NW_BAD_INPUT,
                   "%s: tensor %s must be [%" PRId64 ", %" PRId64
                   "] of %s, to go with %s in the quantization's settings",
                   of->in->folder, name, lines, columns, types, of->in->quantization->shape_keys);
}

/* Words may end in padding, and may hold codes of either width. weight_shape is read only where that leaves a
 * doubt, since a model may have 70,000 of them. */
static nw_status find_columns(const module *of, const nw_quantized_scheme *scheme, int64_t row_bytes,
                              int64_t *columns)
{
    *columns = row_bytes * 8 / scheme->bits;
    const nw_entry *shape = is_of(of->codes, "I32") ? find_in(of, ".weight_shape") : NULL;
    if (!shape || (of->in->quantization->count == 1 && scheme->group > 0 && scheme->group % 8 == 0))
        return NW_OK;
    int64_t given = 0;
    const int64_t width = shape->element->bits / 8;
    if (shape->elements == 2 && (is_of(shape, "I32") || is_of(shape, "I64")))
        NW_TRY(
            of->in->reader.read(of->in->reader.context, shape->file, shape->offset + width, width, &given));
    if (given > *columns || given <= *columns - 32 / scheme->bits)
        return nw_fail(
            NW_BAD_INPUT,
            "%s: tensor %s disagrees with the shape of %s, at the num_bits of the quantization's settings",
            of->in->folder, shape->name, of->codes->name);
    *columns = given;
    return NW_OK;
}

static nw_status find_last_factor(const module *of, nw_packing *packing)
{
    packing->divides = strcmp(of->form->ending, ".weight_packed") == 0;
    const char *ending = packing->divides ? ".weight_global_scale" : ".weight_scale_2";
    const nw_entry *factor = find_in(of, ending);
    if (!factor || factor->elements != 1 || float_type(factor) < 0)
        return refuse_array(of, name_in(of, ending).text, 1, 1, "f32, f16 or bf16");
    packing->extra = place_of(factor, 1, packing->layout.rows);
    return NW_OK;
}

/* Where the codes are in words and each row has its own zero points, those are in words too, by column. */
static nw_status find_zero_points(const module *of, int64_t groups, nw_packing *packing)
{
    const nw_entry *points = find_in(of, ".weight_zero_point");
    const bool in_words = points && is_of(points, "I32") && packing->scales.rows_sharing == 1;
    const int64_t sharing = in_words ? 32 / packing->layout.bits : packing->scales.rows_sharing;
    const int64_t lines = nw_ceil_div(packing->layout.rows, sharing);
    if (!points || !(in_words || is_of(points, "I8")) || !has_shape(points, lines, groups))
        return refuse_array(of, name_in(of, ".weight_zero_point").text, lines, groups,
                            in_words ? "I32" : "I8");
    packing->extra = place_of(points, lines, sharing);
    return NW_OK;
}

static nw_status find_arrays(const module *of, const nw_quantized_scheme *scheme, nw_packing *packing)
{
    const nw_entry *codes = of->codes, *scales = find_scales(of);
    const int64_t rows = of->form->is_stack ? codes->shape[0] * codes->shape[1] : codes->shape[0];
    int64_t columns = 0;
    NW_TRY(find_columns(of, scheme, nw_entry_bytes(codes) / rows, &columns));
    *packing = (nw_packing){.layout = nw_scheme_layout(of->in->quantization, scheme, rows, columns),
                            .codes = place_of(codes, rows, 1),
                            .row_step = 1};
    if (nw_max(rows, columns) > NW_MAX_WEIGHT_SIDE ||
        !nw_encoding_of(&packing->layout)->is_possible(&packing->layout))
        return nw_fail(NW_BAD_INPUT, "%s: tensor %s has a shape that no matrix of %s has", of->in->folder,
                       codes->name, nw_encoding_name(scheme->encoding));
    if (!scales)
        return nw_fail(NW_BAD_INPUT, "%s: the scales of tensor %s are missing, such as %s", of->in->folder,
                       codes->name,
                       name_in(of, of->form->is_stack ? "_scales"
                                   : scheme->rows > 1 ? ".weight_scale_inv"
                                                      : ".weight_scale")
                           .text);
    const nw_encoding encoding = scheme->encoding;
    const int64_t sharing = scheme->rows ? scheme->rows : rows, lines = nw_ceil_div(rows, sharing);
    const int64_t groups = scheme->group ? nw_ceil_div(columns, scheme->group) : 1;
    const bool has_type = encoding == NW_MXFP4 ? has_exponents(scales)
                          : encoding == NW_NVFP4
                              ? is_of(scales, "F8_E4M3")
                              : float_type(scales) >= 0 || (encoding == NW_FP8 && has_exponents(scales));
    if (!has_type || !has_shape(scales, lines, groups))
        return refuse_array(of, scales->name, lines, groups,
                            encoding == NW_MXFP4   ? "U8 or F8_E8M0"
                            : encoding == NW_NVFP4 ? "F8_E4M3"
                                                   : "f32, f16 or bf16");
    packing->scales = place_of(scales, lines, sharing);
    if (encoding == NW_AFFINE)
        packing->layout.scale_type = (nw_dtype)float_type(scales);
    if (encoding == NW_NVFP4)
        return find_last_factor(of, packing);
    return scheme->has_zero_points ? find_zero_points(of, groups, packing) : NW_OK;
}

static bool has_form(const nw_entry *entry, const form *wanted, const nw_quantized_scheme *scheme)
{
    const size_t length = strlen(entry->name), ending = strlen(wanted->ending);
    return wanted->encoding == scheme->encoding && is_of(entry, wanted->element) && entry->elements > 0 &&
           entry->rank == (wanted->is_stack ? 4 : 2) && length > ending &&
           strcmp(entry->name + length - ending, wanted->ending) == 0 &&
           (scheme->encoding != NW_AFFINE || entry->element->bits == 32 || scheme->bits == 8);
}

static bool has_asymmetric_scheme(const nw_quantization *quantization)
{
    bool found = false;
    for (int i = 0; i < quantization->count; i++)
        found |= quantization->schemes[i].has_zero_points;
    return found;
}

/* Takes the first scheme that the module's tensors fit, so it needs no match of names, which tools give to
 * modules and not to tensors. Leaves the packing alone if the entry holds no codes. */
static nw_status find_module(const checkpoint *in, const nw_entry *entry, module *found, nw_packing *packing)
{
    nw_status status = NW_OK;
    nw_kept_message first_fault;
    *found = (module){.in = in, .codes = entry};
    for (int i = 0; !entry->is_weight && i < in->quantization->count; i++)
        for (const form *at = forms; at < forms + NW_COUNT(forms); at++) {
            const nw_quantized_scheme *scheme = &in->quantization->schemes[i];
            if (!has_form(entry, at, scheme))
                continue;
            *found = (module){in, entry, at, (int)(strlen(entry->name) - strlen(at->ending)), scheme};
            /* Two schemes may differ in this alone, but older tools wrote zero points for any. */
            if (!scheme->has_zero_points && has_asymmetric_scheme(in->quantization) &&
                find_in(found, ".weight_zero_point"))
                continue;
            const nw_status tried = find_arrays(found, scheme, packing);
            if (tried != NW_BAD_INPUT)
                return tried;
            if (status == NW_OK)
                first_fault = nw_keep_message();
            status = tried;
        }
    return status == NW_OK ? NW_OK : nw_fail(status, "%s", first_fault.text);
}

nw_entry nw_packed_entry(const char *name, const nw_packing *packing)
{
    const nw_layout kept = nw_layout_as_kept(&packing->layout);
    nw_entry entry = nw_entry_from_layout(name, &kept);
    entry.file = packing->codes.file;
    entry.offset = packing->codes.offset + packing->first_row * packing->codes.line_bytes;
    entry.packing = packing;
    return entry;
}

static void mark_taken(const module *of, const char *const *endings, bool *is_taken)
{
    for (; *endings; endings++) {
        const nw_entry *entry = find_in(of, *endings);
        if (entry)
            is_taken[entry - of->in->entries->items] = true;
    }
}

/* Groups whose tensors look alike may differ in their inputs, so here the names count. False if a server
 * would round inputs that we do not. */
static bool round_inputs(const module *of, nw_packing *packing)
{
    const nw_quantized_scheme *named = nw_targets_find(of->in->targets, name_in(of, ".weight").text);
    const json_t *inputs = (named && named->encoding == of->scheme->encoding ? named : of->scheme)->inputs;
    return !inputs || nw_round_inputs_as(inputs, find_in(of, ".input_global_scale"), packing);
}

static nw_status add_module(const module *of, const nw_packing *found, nw_packing *packing, bool *is_taken,
                            nw_entries *shown)
{
    *packing = *found;
    const nw_entry_name name = name_in(of, of->form->is_stack ? "" : ".weight");
    nw_entry entry = nw_packed_entry(name.text, packing);
    if (of->form->is_stack) {
        entry.is_weight = false;
        entry.rank = 3;
        entry.shape[0] = of->codes->shape[0];
        entry.shape[1] = of->codes->shape[1];
        entry.shape[2] = packing->layout.columns;
    }
    is_taken[of->codes - of->in->entries->items] = true;
    mark_taken(of, scale_endings, is_taken);
    mark_taken(of, other_endings, is_taken);
    return nw_entries_add(shown, &entry, of->in->folder);
}

static nw_status add_other(const checkpoint *in, const nw_entry *entry, nw_entries *shown)
{
    static const char *const of_codes[] = {"*.weight_packed", "*.weight_scale", NULL};
    if (nw_name_matches(entry->name, unread_tensors))
        return nw_fail(NW_BAD_INPUT,
                       "%s: tensor %s reorders or rescales the columns of a quantized matrix, which is not "
                       "supported; start from the model's f32, f16 or bf16 weights",
                       in->folder, entry->name);
    /* Stores of FP8 by blocks have always carried such tensors. */
    if (strcmp(in->quantization->method, "fp8") == 0)
        return nw_entries_add(shown, entry, in->folder);
    if (nw_name_matches(entry->name, of_codes))
        return nw_fail(
            NW_BAD_INPUT,
            "%s: tensor %s belongs to no matrix that is quantized as %s in the quantization's settings says",
            in->folder, entry->name, in->quantization->shape_keys);
    return nw_name_matches(entry->name, cache_scales) ? NW_OK : nw_entries_add(shown, entry, in->folder);
}

static nw_status list_shown(const checkpoint *in, nw_pool *pool, nw_entries *shown)
{
    const nw_entries *entries = in->entries;
    int64_t most = 1;
    for (int64_t i = 0; i < entries->count; i++)
        most += !entries->items[i].is_weight && entries->items[i].rank >= 2;
    nw_packing *packings = NW_NEW(pool, nw_packing, most);
    bool *is_taken = NW_NEW(pool, bool, entries->count + 1);
    NW_TRY(nw_pool_status(pool));
    const nw_entry *unrounded = NULL;
    for (int64_t i = 0; i < entries->count; i++) {
        module found;
        nw_packing packing = {0};
        NW_TRY(find_module(in, &entries->items[i], &found, &packing));
        if (packing.row_step && in->targets && !round_inputs(&found, &packing) && !unrounded)
            unrounded = found.codes;
        NW_TRY(packing.row_step ? add_module(&found, &packing, packings++, is_taken, shown) : NW_OK);
    }
    if (unrounded || (in->targets && in->quantization->rounds_more))
        nw_warn_once("%s: a server also rounds %s%s, in a way that these scores leave out", in->folder,
                     unrounded ? "the inputs of layers such as " : "the layers' outputs or the cached keys",
                     unrounded ? unrounded->name : "");
    for (int64_t i = 0; i < entries->count; i++)
        NW_TRY(is_taken[i] ? NW_OK : add_other(in, &entries->items[i], shown));
    return nw_entries_sort(shown, in->folder);
}

nw_status nw_quantized_attach(const char *folder, nw_file_reader reader, bool is_served, nw_entries *entries,
                              nw_pool *pool)
{
    char *bytes = NULL;
    int64_t size = 0;
    NW_TRY(nw_folder_read_side_file(folder, NW_CONFIG_NAME, &bytes, &size));
    nw_quantization quantization;
    nw_status status = nw_quantization_read(bytes, size, folder, &quantization);
    free(bytes);
    checkpoint in = {folder, &quantization, entries, reader, NULL};
    bool rounds = quantization.rounds_more;
    for (int i = 0; i < quantization.count; i++)
        rounds |= quantization.schemes[i].inputs != NULL;
    if (status == NW_OK && is_served && rounds)
        status = nw_targets_create(&quantization, &in.targets);
    if (status == NW_OK && quantization.method) {
        nw_entries shown = {0};
        status = list_shown(&in, pool, &shown);
        nw_entries_free(entries);
        *entries = shown;
    }
    nw_targets_free(in.targets);
    nw_quantization_free(&quantization);
    return status;
}
