/* A model as a GGUF for llama.cpp. */
#include <stdlib.h>

#include "base/hash.h"
#include "base/log.h"
#include "base/numbers.h"
#include "export/card.h"
#include "export/gguf/metadata.h"
#include "export/gguf/mix.h"
#include "export/gguf/output.h"
#include "export/gguf/tensors.h"
#include "parse/fields.h"

enum { MOST_PARTS = UINT16_MAX };

typedef struct {
    const nw_model *model;
    nw_gguf_tensors tensors;
    nw_gguf_metadata metadata;
    nw_gguf_output output;
    int64_t *starts; /* [parts + 1]: each part's first tensor */
} export_plan;

/* The store's mix, or else the type that most weights of the blocks have. */
static int file_type(const export_plan *plan)
{
    static const int dense_file_types[NW_DTYPES] = {[NW_F32] = 0, [NW_F16] = 1, [NW_BF16] = 32};
    const json_t *manifest = plan->model->source ? nw_source_manifest(plan->model->source) : NULL;
    for (int mix = 0; nw_mix_names[mix]; mix++)
        if (nw_field_is(json_object_get(manifest, "settings"), "mix", nw_mix_names[mix]))
            return nw_mix_file_type(mix);
    enum { MXFP4 = NW_TYPES + NW_DTYPES, MXFP4_FILE_TYPE = 38 };
    int64_t weights[MXFP4 + 1] = {0};
    int most = 0;
    for (int64_t i = 0; i < plan->tensors.count; i++) {
        const nw_layout *layout = &plan->tensors.items[i].written;
        const int type = nw_has_gguf_type(layout)       ? (int)layout->type
                         : layout->encoding == NW_MXFP4 ? MXFP4
                                                        : NW_TYPES + (int)layout->dtype;
        if (!layout->is_vector && strncmp(plan->tensors.items[i].name.text, "blk.", 4) == 0)
            weights[type] += nw_gguf_weights(&plan->tensors.items[i]);
        most = weights[type] > weights[most] ? type : most;
    }
    if (most == MXFP4)
        return MXFP4_FILE_TYPE;
    return most < NW_TYPES ? nw_file_type_of((nw_gguf_type)most) : dense_file_types[most - NW_TYPES];
}

static nw_status lay_out(export_plan *plan, const nw_export_subject *subject, int dtype, bool tries_texts)
{
    NW_TRY(nw_gguf_tensors_list(subject, dtype, &plan->tensors));
    nw_gguf_summary summary = {.file_type = file_type(plan), .tries_texts = tries_texts};
    for (int64_t i = 0; i < plan->tensors.count; i++)
        summary.weights += nw_gguf_weights(&plan->tensors.items[i]);
    return nw_gguf_metadata_gather(plan->model, &summary, &plan->metadata);
}

static void free_plan(export_plan *plan)
{
    nw_gguf_output_close(&plan->output);
    nw_gguf_metadata_free(&plan->metadata);
    free(plan->tensors.items);
    nw_free(plan->starts);
}

static void print_notes(const export_plan *plan)
{
    for (int64_t i = 0; i < plan->metadata.notes.count; i++)
        nw_warn("%s", plan->metadata.notes.items[i]);
}

typedef struct {
    int64_t index, parts;
    int64_t first, end; /* tensors */
} part;

static void fill_header(const export_plan *plan, part own, int64_t file_bytes, nw_gguf_header *header)
{
    nw_gguf_put_mark(header, plan->output.identity, file_bytes);
    if (own.index == 0)
        nw_gguf_put_keys(header, &plan->metadata.header);
    if (own.parts > 1) {
        nw_gguf_put_integer(header, "split.no", NW_GGUF_UINT16, own.index);
        nw_gguf_put_integer(header, "split.count", NW_GGUF_UINT16, own.parts);
        nw_gguf_put_integer(header, "split.tensors.count", NW_GGUF_INT32, plan->tensors.count);
    }
    for (int64_t i = own.first; i < own.end; i++)
        nw_gguf_list_tensor(header, plan->tensors.items[i].name.text, &plan->tensors.items[i].shape);
}

static nw_status measure(const export_plan *plan, part own, int64_t *bytes)
{
    nw_gguf_header header = {0};
    fill_header(plan, own, 0, &header);
    *bytes = nw_gguf_file_bytes(&header);
    const nw_status status = header.status;
    nw_gguf_header_free(&header);
    return status;
}

static part whole_file(const export_plan *plan)
{
    return (part){.parts = 1, .end = plan->tensors.count};
}

/* Small vocabularies are mostly SentencePiece's, which lists no merges. */
static int64_t likely_tokenizer_bytes(int64_t tokens)
{
    return tokens * (tokens < 40000 ? 23 : 45);
}

static nw_status size_of(const nw_export_subject *subject, int64_t *bytes)
{
    const nw_model *model = subject->model;
    export_plan plan = {.model = model};
    nw_status status = lay_out(&plan, subject, -1, false);
    if (status == NW_OK)
        status = measure(&plan, whole_file(&plan), bytes);
    if (status == NW_OK && !model->source)
        *bytes += likely_tokenizer_bytes(model->config.vocabulary);
    free_plan(&plan);
    return status;
}

/* Fills each part up to `limit` bytes, or without a limit if that is 0. A tensor is never cut. */
static nw_status divide(export_plan *plan, int64_t limit)
{
    int64_t *parts = &plan->output.parts, whole = 0, filled = 0, empty = 0, largest = 0;
    plan->starts = nw_alloc(plan->tensors.count + 2, sizeof *plan->starts);
    NW_TRY(plan->starts ? measure(plan, whole_file(plan), &whole) : NW_FAILED);
    NW_TRY(measure(plan, (part){.index = 0, .parts = 2}, &filled));
    NW_TRY(measure(plan, (part){.index = 1, .parts = 2}, &empty));
    *parts = 1;
    for (int64_t i = 0; limit > 0 && whole > limit && i < plan->tensors.count; i++) {
        const nw_gguf_tensor *tensor = &plan->tensors.items[i];
        const int64_t bytes =
            nw_round_up(nw_gguf_tensor_bytes(tensor->name.text, &tensor->shape), NW_GGUF_ALIGNMENT);
        if (i > 0 && filled + bytes > limit) {
            plan->starts[(*parts)++] = i;
            filled = empty;
        }
        filled += bytes;
        largest = nw_max(largest, filled);
    }
    plan->starts[*parts] = plan->tensors.count;
    if (*parts > MOST_PARTS)
        return nw_fail(NW_BAD_INPUT, "--split gives more than the %d parts that llama.cpp reads; raise it",
                       MOST_PARTS);
    if (largest > limit)
        nw_warn("a part takes up to %s, which is more than --split, since a tensor cannot be cut",
                nw_bytes_text(largest).text);
    return NW_OK;
}

static nw_status identify(export_plan *plan)
{
    uint64_t hash = 0;
    NW_TRY(nw_source_fingerprint(plan->model->source, &hash));
    const nw_buffer *keys = &plan->metadata.header.keys;
    hash = nw_hash(keys->bytes, (size_t)keys->size, hash);
    for (int64_t i = 0; i < plan->tensors.count; i++)
        hash = nw_hash(&plan->tensors.items[i].shape.type, sizeof(int), hash);
    plan->output.identity = nw_hash(plan->starts, (size_t)plan->output.parts * sizeof *plan->starts, hash);
    return NW_OK;
}

/* Matrices that were never packed get a line only if `is_written`. */
static void tell_of_dense_matrices(const export_plan *plan, bool is_written)
{
    int64_t count = 0, stored = 0, written = 0;
    const nw_layout *packed = NULL, *dense = NULL;
    for (const nw_gguf_tensor *tensor = plan->tensors.items;
         tensor < plan->tensors.items + plan->tensors.count; tensor++) {
        if (nw_has_gguf_blocks(&tensor->written) || tensor->written.is_vector ||
            nw_stays_exact(tensor->slot) || tensor->slot == &plan->model->outer[NW_POSITIONS])
            continue;
        count += tensor->matrices;
        stored += tensor->matrices * nw_layout_bytes(&tensor->stored);
        written += tensor->shape.bytes;
        dense = &tensor->written;
        packed = tensor->stored.encoding != NW_DENSE ? &tensor->stored : packed;
    }
    if (packed)
        nw_warn("a GGUF has no %s tensors, so %lld matrices are written dense, as %s, and their size goes "
                "from %s to "
                "%s; compress with --mix or --type for a small file",
                nw_encoding_name(packed->encoding), (long long)count, nw_dtype_name(dense->dtype),
                nw_bytes_text(stored).text, nw_bytes_text(written).text);
    else if (dense && is_written)
        nw_log("dense matrices: %lld, written as %s, with a size of %s from %s", (long long)count,
               nw_dtype_name(dense->dtype), nw_bytes_text(written).text, nw_bytes_text(stored).text);
}

typedef struct {
    double start;
    int64_t total, written, kept; /* bytes of tensors: in all, by this run, and by earlier ones */
} export_progress;

static nw_status write_tensors(const export_plan *plan, part own, export_progress *progress, nw_durable *file)
{
    for (int64_t i = own.first; i < own.end; i++) {
        const nw_gguf_tensor *tensor = &plan->tensors.items[i];
        const double done = (double)(progress->written + progress->kept),
                     left = (double)progress->total - done;
        nw_progress(done / (double)progress->total,
                    progress->written ? (nw_now() - progress->start) * left / (double)progress->written : -1,
                    "exporting %s", tensor->name.text);
        NW_TRY(nw_gguf_tensor_write(plan->model, tensor, file));
        NW_TRY(nw_gguf_pad(file));
        progress->written += tensor->shape.bytes;
    }
    return NW_OK;
}

static nw_status write_part(const export_plan *plan, part own, int64_t bytes, export_progress *progress)
{
    nw_gguf_header header = {0};
    fill_header(plan, own, bytes, &header);
    nw_durable file;
    nw_status status = nw_durable_create(&file, nw_gguf_part_path(&plan->output, own.index).text);
    if (status == NW_OK)
        status = nw_gguf_write_header(&header, &file);
    nw_gguf_header_free(&header);
    if (status == NW_OK)
        status = write_tensors(plan, own, progress, &file);
    return nw_durable_close(&file, status);
}

/* The first part, by which llama.cpp opens a model, comes last. */
static nw_status write_parts(const export_plan *plan, bool overwrite, int64_t *total_bytes)
{
    const int64_t parts = plan->output.parts;
    export_progress progress = {.start = nw_now()};
    for (int64_t i = 0; i < plan->tensors.count; i++)
        progress.total += plan->tensors.items[i].shape.bytes;
    for (int64_t turn = 1; turn <= parts; turn++) {
        const int64_t index = turn % parts;
        const part own = {index, parts, plan->starts[index], plan->starts[index + 1]};
        int64_t bytes = 0;
        NW_TRY(measure(plan, own, &bytes));
        *total_bytes += bytes;
        bool is_kept = false;
        NW_TRY(overwrite ? NW_OK : nw_path_exists(nw_gguf_part_path(&plan->output, index).text, &is_kept));
        for (int64_t i = own.first; is_kept && i < own.end; i++)
            progress.kept += plan->tensors.items[i].shape.bytes;
        if (!is_kept)
            NW_TRY(write_part(plan, own, bytes, &progress));
    }
    return NW_OK;
}

/* The weights stream, but the tokenizer and a record of each tensor are held whole. */
static void warn_of_memory(const nw_model *model, int64_t budget)
{
    enum { FIXED_BYTES = 36 << 20, BYTES_A_TOKEN = 256, BYTES_A_TENSOR = 1536 };
    const int64_t needed = FIXED_BYTES + BYTES_A_TOKEN * model->config.vocabulary +
                           BYTES_A_TENSOR * nw_source_count(model->source);
    if (budget > 0 && needed > budget)
        nw_warn("this export may take up to %s, which is more than --memory", nw_bytes_text(needed).text);
}

static nw_status run_export(export_plan *plan, const nw_export_request *request, json_t **result)
{
    warn_of_memory(plan->model, request->memory);
    NW_TRY(lay_out(plan, &(nw_export_subject){.model = plan->model}, request->dtype, true));
    NW_TRY(divide(plan, request->split));
    NW_TRY(identify(plan));
    NW_TRY(nw_gguf_output_open(&plan->output, request->overwrite));
    print_notes(plan);
    tell_of_dense_matrices(plan, true);
    int64_t bytes = 0;
    NW_TRY(write_parts(plan, request->overwrite, &bytes));
    *result = json_pack("{sI sI sI}", "bytes", (json_int_t)bytes, "tensors", (json_int_t)plan->tensors.count,
                        "files", (json_int_t)plan->output.parts);
    /* JSON cannot hold a path that is not UTF-8, which then goes unsaid. */
    json_object_set_new(*result, "path", json_string(nw_gguf_part_path(&plan->output, 0).text));
    return *result ? NW_OK : nw_fail(NW_FAILED, "out of memory");
}

static nw_status write_gguf(const nw_export_request *request, const nw_model *model, const char *card,
                            json_t **result)
{
    export_plan plan = {.model = model, .output = {.path = request->output}};
    NW_TRY(request->modelfile ? nw_modelfile_check(request) : NW_OK);
    nw_status status = run_export(&plan, request, result);
    if (status == NW_OK && request->modelfile) {
        const nw_path first = nw_gguf_part_path(&plan.output, 0);
        status = nw_modelfile_write(request, &plan.metadata.chat, plan.output.parts > 1 ? first.text : NULL,
                                    *result);
    }
    free_plan(&plan);
    return status == NW_OK && card ? nw_card_write(request->card, card) : status;
}

static nw_status check(const nw_export_subject *subject)
{
    export_plan plan = {.model = subject->model};
    const nw_status status = lay_out(&plan, subject, -1, true);
    if (status == NW_OK) {
        print_notes(&plan);
        tell_of_dense_matrices(&plan, false);
    }
    free_plan(&plan);
    return status;
}

const nw_export_format nw_gguf_format = {
    .name = "gguf",
    .title = "a GGUF",
    .tag = "gguf",
    .ending = NW_GGUF_ENDING,
    .packs = NW_GGUF,
    .is_only_use = true,
    .splits = true,
    .check = check,
    .size = size_of,
    .write = write_gguf,
};
