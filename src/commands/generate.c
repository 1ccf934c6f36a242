#include <math.h>
#include <stdlib.h>

#include "base/hash.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "base/paths.h"
#include "commands/commands.h"
#include "commands/generate_text.h"
#include "model/decode.h"
#include "parse/bounded_json.h"
#include "sweep/ids.h"

enum { MOST_SETTINGS = 1 << 20 };

typedef struct {
    const nw_job *job;
    void (*emit)(const char *text);
    nw_model model;
    nw_tokenizer *tokenizer;
    nw_predictor *predictor;
    json_t *start, *ends; /* the configs' bos_token_id and eos_token_id, or NULL */
    nw_tokens prompt;
    int32_t *ids; /* [limit]: the prompt and then what follows */
    int64_t count, limit;
    float *logits;
    char *text;
    size_t emitted;
    const char *stopped_by;
} generation;

static void take_key(const json_t *settings, const char *key, json_t **value)
{
    json_t *found = json_object_get(settings, key);
    if (!*value && !json_is_null(found))
        *value = json_incref(found);
}

/* Keeps the ids that an earlier file gave. */
static nw_status read_special_ids(generation *run, const char *name)
{
    char *bytes;
    int64_t size;
    NW_TRY(nw_read_side_file(run->job->model, name, &bytes, &size));
    if (!bytes)
        return NW_OK;
    json_t *settings;
    nw_status status = nw_json_parse_model_file(bytes, size, MOST_SETTINGS,
                                                nw_path_join(run->job->model, name).text, &settings);
    free(bytes);
    NW_TRY(status);
    take_key(settings, "bos_token_id", &run->start);
    take_key(settings, "eos_token_id", &run->ends);
    take_key(json_object_get(settings, "text_config"), "bos_token_id", &run->start);
    take_key(json_object_get(settings, "text_config"), "eos_token_id", &run->ends);
    json_decref(settings);
    return NW_OK;
}

static bool is_id(const json_t *value, int32_t id)
{
    return json_is_integer(value) && json_integer_value(value) == id;
}

static bool ends_text(const generation *run, int32_t id)
{
    for (size_t i = 0; i < json_array_size(run->ends); i++)
        if (is_id(json_array_get(run->ends, i), id))
            return true;
    return is_id(run->ends, id);
}

static nw_status read_prompt(generation *run)
{
    const nw_job *job = run->job;
    const char *prompt = job->generate.prompt ? job->generate.prompt : "";
    if (nw_tokenizer_encode(run->tokenizer, prompt, (int64_t)strlen(prompt), true, &run->prompt) != NW_OK)
        return nw_fail(NW_BAD_INPUT, "--prompt: %s", nw_message());
    if (run->prompt.count == 0 && !json_is_integer(run->start))
        return nw_fail(NW_BAD_INPUT, "%s has no token to start from; give some text with --prompt",
                       job->model);
    run->count = nw_max(run->prompt.count, 1);
    int64_t context = run->model.config.context, room = context - run->count;
    if (room < 1)
        return nw_fail(NW_BAD_INPUT,
                       "--prompt has %lld tokens, which fill the context of %s (%lld); shorten it",
                       (long long)run->count, job->model, (long long)context);
    if (job->generate.tokens > room)
        nw_warn(
            "the context of %lld tokens has room for %lld after the prompt, so --tokens %lld is cut to that",
            (long long)context, (long long)room, (long long)job->generate.tokens);
    run->stopped_by = job->generate.tokens > room ? "context" : "tokens";
    run->limit = run->count + nw_min(job->generate.tokens, room);
    run->ids = nw_alloc(run->limit, sizeof *run->ids);
    if (!run->ids)
        return NW_FAILED;
    for (int64_t i = 0; i < run->count; i++)
        run->ids[i] = run->prompt.count ? run->prompt.ids[i] : (int32_t)json_integer_value(run->start);
    return NW_OK;
}

/* Brings run->text up to date, and passes on what is new. */
static nw_status show_text(generation *run, bool finished)
{
    char *bytes;
    int64_t size;
    NW_TRY(nw_tokenizer_decode(run->tokenizer, run->ids, run->count, &bytes, &size));
    free(run->text);
    run->text = nw_whole_characters(bytes, size, finished);
    free(bytes);
    if (!run->text)
        return NW_FAILED;
    size_t length = strlen(run->text);
    if (run->emit && length > run->emitted)
        run->emit(run->text + run->emitted);
    run->emitted = length;
    return NW_OK;
}

/* The likeliest token, or with `draw` in [0, 1) one from the softmax. Overwrites the logits. */
static int32_t choose(float *logits, int64_t count, double temperature, double draw)
{
    int32_t best = 0;
    for (int32_t id = 1; id < count; id++)
        best = logits[id] > logits[best] ? id : best;
    if (temperature <= 0)
        return best;
    double largest = logits[best], total = 0;
    for (int32_t id = 0; id < count; id++) {
        logits[id] = (float)exp((logits[id] - largest) / temperature);
        total += logits[id];
    }
    double left = draw * total;
    for (int32_t id = 0; id < count; id++) {
        left -= logits[id];
        if (left < 0)
            return id;
    }
    return best;
}

static nw_status continue_text(generation *run)
{
    /* An embedding table may be padded with rows that no token has. */
    int64_t choices = nw_min(run->model.config.vocabulary, nw_tokenizer_size(run->tokenizer));
    uint64_t key = nw_hash_text("generate", (uint64_t)run->job->sweep.seed);
    while (run->count < run->limit) {
        NW_TRY(nw_predictor_append(run->predictor, &run->ids[run->count - 1], 1, run->logits));
        if (!nw_all_finite(NW_F32, run->logits, choices))
            return nw_fail(NW_BAD_INPUT,
                           "%s: the activations overflow at token %lld; check the model's weights",
                           run->job->model, (long long)run->count);
        int32_t id = choose(run->logits, choices, run->job->generate.temperature,
                            nw_random_unit(key, (uint64_t)run->count));
        run->ids[run->count++] = id;
        if (ends_text(run, id)) {
            run->stopped_by = "eos";
            break;
        }
        if (run->emit)
            NW_TRY(show_text(run, false));
    }
    return NW_OK;
}

/* Whether most weights are compressed, and in a form that has integer kernels on this CPU. */
static bool gains_much_by_rounding(const nw_model *model)
{
    int64_t lead = 0;
    for (const nw_block_shape *block = model->blocks; block < model->blocks + model->config.blocks; block++)
        for (int slot = 0; slot < block->matrix_count; slot++) {
            const nw_layout *layout = &block->slots[slot].layout;
            const bool gains = layout->encoding != NW_DENSE && nw_would_round(layout);
            lead += (gains ? 1 : -1) * layout->rows * layout->columns;
        }
    return lead > 0;
}

static nw_status generate(generation *run, json_t **result)
{
    NW_TRY(nw_model_open(run->job->model, &run->model));
    NW_TRY(nw_load_tokenizer(run->job->model, &run->tokenizer));
    NW_TRY(read_special_ids(run, "generation_config.json"));
    NW_TRY(read_special_ids(run, "config.json"));
    NW_TRY(read_prompt(run));
    const nw_matvec_rounding rounding =
        run->job->sweep.precision == NW_PRECISION_INT8 ? NW_ROUNDED : NW_EXACT;
    if (rounding == NW_EXACT && gains_much_by_rounding(&run->model))
        nw_log("add --precision int8 to decode these weights faster, with inputs rounded to 8 bits");
    NW_TRY(nw_predictor_create(&run->model, run->limit, rounding, &run->predictor));
    run->logits = nw_alloc(run->model.config.vocabulary, sizeof *run->logits);
    if (!run->logits)
        return NW_FAILED;
    int64_t prompt_tokens = run->count;
    NW_TRY(show_text(run, false));
    /* The prompt's last token counts as decoding, so that each new token is timed with one pass. */
    double start = nw_now();
    if (prompt_tokens > 1)
        NW_TRY(nw_predictor_append(run->predictor, run->ids, prompt_tokens - 1, NULL));
    const double prompt_seconds = nw_now() - start;
    start += prompt_seconds;
    NW_TRY(continue_text(run));
    double seconds = fmax(nw_now() - start, 1e-9);
    NW_TRY(show_text(run, true));

    int64_t tokens = run->count - prompt_tokens;
    json_t *ids = json_array();
    for (int64_t i = prompt_tokens; i < run->count; i++)
        json_array_append_new(ids, json_integer(run->ids[i]));
    *result = json_pack("{ss sI so sI sf sf ss}", "text", run->text, "tokens", (json_int_t)tokens, "ids", ids,
                        "prompt_tokens", (json_int_t)prompt_tokens, "prompt_seconds", prompt_seconds,
                        "tokens_per_second", (double)tokens / seconds, "stopped_by", run->stopped_by);
    return *result ? NW_OK : nw_fail(NW_FAILED, "out of memory");
}

nw_status nw_generate(const nw_job *job, void (*emit)(const char *text), json_t **result)
{
    generation run = {.job = job, .emit = emit};
    nw_status status = generate(&run, result);
    free(run.text);
    nw_free(run.logits);
    nw_free(run.ids);
    free(run.prompt.ids);
    json_decref(run.start);
    json_decref(run.ends);
    nw_predictor_free(run.predictor);
    nw_tokenizer_free(run.tokenizer);
    nw_model_close(&run.model);
    return status == NW_STOPPED ? nw_fail(NW_STOPPED, "stopped on request") : status;
}
