/* `nowag eval`: perplexity on a text, and zero-shot tasks. */
#include <float.h>
#include <math.h>
#include <stdlib.h>

#include "base/hash.h"
#include "base/memory.h"
#include "commands/commands.h"
#include "commands/eval/divergence.h"
#include "commands/eval/score.h"
#include "commands/eval/tasks.h"
#include "export/score_file.h"
#include "export/served.h"
#include "sweep/ids.h"

typedef struct {
    nw_windows windows;
    nw_sequences sequences;
    bool has_bos, halves;
    nw_scores scores;
} evaluation;

static nw_status read_text(const nw_job *job, evaluation *text)
{
    nw_model model = {0};
    int64_t length = 0;
    nw_status status = nw_model_open_served(job->model, job->eval.against, &model);
    if (status == NW_OK)
        status = nw_window_length(&job->sweep, &model, &length);
    const char *tokenizer = nw_tokenizer_path(&model);
    nw_model_close(&model);
    NW_TRY(status);
    if (job->eval.protocol == NW_PROTOCOL_LLAMA_CPP && length < 3)
        return nw_fail(NW_BAD_INPUT, "--seq-len must be at least 3 under --protocol llama.cpp");
    if (length < 2)
        return nw_fail(NW_BAD_INPUT,
                       "--seq-len must be at least 2, since a window's first token is not scored");
    nw_window_request request = {
        .length = length, .count = job->eval.windows, .count_text = true, .pick = NW_PICK_FIRST};
    NW_TRY(nw_read_text_windows(&job->sweep, tokenizer, job->eval.text, &request, &text->windows,
                                &text->has_bos));
    text->sequences.length = length;
    return NW_OK;
}

static nw_status copy_given(const nw_job *job, evaluation *text)
{
    const size_t bytes = (size_t)(job->eval.given->count * job->sweep.seq_len) * sizeof *text->windows.ids;
    text->sequences.length = job->sweep.seq_len;
    text->windows = (nw_windows){.ids = malloc(bytes), .count = job->eval.given->count};
    if (!text->windows.ids)
        return nw_fail(NW_FAILED, "out of memory");
    memcpy(text->windows.ids, job->eval.given->ids, bytes);
    return NW_OK;
}

static nw_status find_text(const nw_job *job, evaluation *text)
{
    NW_TRY(job->eval.given ? copy_given(job, text) : read_text(job, text));
    const int64_t length = text->sequences.length, count = text->windows.count * length;
    const bool halves = job->eval.protocol == NW_PROTOCOL_LLAMA_CPP;
    int32_t *targets = nw_alloc(count, sizeof *targets);
    if (!targets)
        return NW_FAILED;
    for (int64_t i = 0; i < count; i++)
        targets[i] =
            (i + 1) % length && (!halves || i % length >= length / 2) ? text->windows.ids[i + 1] : -1;
    for (int64_t i = length; halves && text->has_bos && i < count; i += length)
        text->windows.ids[i] = text->windows.ids[0];
    text->halves = halves;
    text->sequences = (nw_sequences){text->windows.count, length, text->windows.ids, NULL, targets};
    return NW_OK;
}

static double mean_over_targets(const nw_sequences *sequences, const float *values)
{
    double sum = 0;
    for (int64_t i = 0; i < sequences->windows * sequences->length; i++)
        sum += values[i];
    return sum / (double)(sequences->windows * (sequences->length - 1 - nw_first_scored(sequences)));
}

static nw_status report_text(const evaluation *text, json_t *result)
{
    const nw_sequences *sequences = &text->sequences;
    const nw_scores *scores = &text->scores;
    double loss = -mean_over_targets(sequences, scores->log_probabilities);
    const uint64_t ids =
        nw_hash(sequences->ids, (size_t)(sequences->windows * sequences->length) * sizeof *sequences->ids,
                text->halves);
    json_t *figures = json_pack(
        "{sf sf sI sI sI ss ss ss* so* so*}", "perplexity", fmin(exp(loss), DBL_MAX), "loss", loss, "windows",
        (json_int_t)sequences->windows, "seq_len", (json_int_t)sequences->length, "text_tokens",
        (json_int_t)text->windows.text_tokens, "bos",
        !text->has_bos ? "none"
        : text->halves ? "at the start of each window"
                       : "once, at the start of the text",
        "text_fingerprint", nw_hash_hex(ids).text, "protocol", text->halves ? "llama.cpp" : NULL, "kl",
        scores->divergences ? json_real(mean_over_targets(sequences, scores->divergences)) : NULL,
        "top1_agreement",
        scores->agreements ? json_real(mean_over_targets(sequences, scores->agreements)) : NULL);
    int failed = json_object_update(result, figures);
    json_decref(figures);
    if (failed)
        return nw_fail(NW_FAILED, "out of memory");
    return scores->divergences ? nw_report_divergence_spread(sequences, scores->divergences, result) : NW_OK;
}

static nw_status evaluate_text(nw_cluster *cluster, const nw_job *job, evaluation *text,
                               nw_score_checkpoints *checkpoints, json_t *result)
{
    bool coordinates = nw_cluster_rank(cluster) == 0;
    nw_status status = coordinates && job->eval.tasks.count > 0 ? nw_check_tasks(job) : NW_OK;
    if (coordinates && status == NW_OK)
        status = find_text(job, text);
    NW_TRY(nw_cluster_agree(cluster, status));
    NW_TRY(nw_score(cluster, job, &text->sequences, checkpoints, &text->scores));
    return nw_cluster_agree(cluster, coordinates ? report_text(text, result) : NW_OK);
}

/* By these, an export tells its own scores from another model's. */
static nw_status name_model(const nw_job *job, bool is_reference, json_t *result)
{
    const char *key = is_reference ? NW_SCORES_REFERENCE_KEY : NW_SCORES_MODEL_KEY;
    nw_model model;
    uint64_t fingerprint = 0;
    NW_TRY(is_reference ? nw_model_open(job->eval.against, &model)
                        : nw_model_open_served(job->model, job->eval.against, &model));
    const nw_status status = nw_source_fingerprint(model.source, &fingerprint);
    nw_model_close(&model);
    if (status == NW_OK && json_object_set_new(result, key, json_string(nw_hash_hex(fingerprint).text)) != 0)
        return nw_fail(NW_FAILED, "out of memory");
    return status;
}

static nw_status name_models(const nw_job *job, json_t *result)
{
    NW_TRY(name_model(job, false, result));
    return job->eval.against ? name_model(job, true, result) : NW_OK;
}

nw_status nw_eval(nw_cluster *cluster, const nw_job *job, json_t **result)
{
    const bool has_text = job->eval.text.count > 0 || job->eval.given;
    if (!has_text && job->eval.tasks.count == 0)
        return nw_fail(NW_BAD_INPUT, "there is nothing to evaluate on: give --text TEXT or --task NAME=FILE");
    json_t *figures = json_object();
    evaluation text = {0};
    nw_score_checkpoints checkpoints = {0};
    nw_status status =
        nw_cluster_agree(cluster, nw_cluster_rank(cluster) == 0 ? name_models(job, figures) : NW_OK);
    if (status == NW_OK && has_text)
        status = evaluate_text(cluster, job, &text, &checkpoints, figures);
    free(text.windows.ids);
    nw_free(text.sequences.targets);
    nw_scores_free(&text.scores);
    if (status == NW_OK && job->eval.tasks.count > 0)
        status = nw_eval_tasks(cluster, job, &checkpoints, figures);
    if (job->eval.keeps_reference && checkpoints.count > 0)
        free(checkpoints.paths[--checkpoints.count]);
    nw_score_checkpoints_close(&checkpoints, status == NW_OK);
    if (status == NW_OK && nw_cluster_rank(cluster) == 0)
        *result = json_incref(figures);
    json_decref(figures);
    return status;
}
