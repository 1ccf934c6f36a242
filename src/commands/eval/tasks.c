#include "commands/eval/tasks.h"

#include <inttypes.h>
#include <math.h>
#include <stdlib.h>

#include "base/log.h"
#include "base/numbers.h"
#include "commands/eval/tasks_pack.h"
#include "export/served.h"
#include "model/model.h"
#include "sweep/ids.h"
#include "text/tasks/task_file.h"

/* All that the coordinator holds. There is one request for each choice of each item, in order. */
typedef struct {
    nw_task tasks[NW_TASK_KINDS + 1]; /* the last can only be a repeat, and is refused */
    int64_t task_count;
    nw_tokenizer *tokenizer;
    bool adds_bos;
    int64_t longest_window, shortened, cut_choices;
    nw_tokens ids, context, whole;
    nw_score_request *requests;
    int64_t count, capacity;
    nw_sequences sequences;
} evaluation;

static void free_evaluation(evaluation *work)
{
    for (int64_t i = 0; i < work->task_count; i++)
        nw_task_free(&work->tasks[i]);
    nw_tokenizer_free(work->tokenizer);
    free(work->ids.ids);
    free(work->context.ids);
    free(work->whole.ids);
    free(work->requests);
    nw_sequences_free(&work->sequences);
}

static nw_status read_tasks(const nw_job *job, evaluation *work)
{
    for (int64_t i = 0; i < job->eval.tasks.count; i++) {
        nw_task *task = &work->tasks[work->task_count++];
        NW_TRY(nw_task_read(job->eval.tasks.items[i], job->sweep.encoding, task));
        for (int64_t earlier = 0; earlier < i; earlier++)
            if (work->tasks[earlier].kind == task->kind)
                return nw_fail(NW_BAD_INPUT, "--task %s is given twice: %s and %s", nw_task_name(task->kind),
                               work->tasks[earlier].path, task->path);
        if (job->eval.limit > 0)
            task->count = nw_min(task->count, job->eval.limit);
    }
    return NW_OK;
}

/* Fits the window to both models, and finds the tokenizer. */
static nw_status look_at_models(const nw_job *job, evaluation *work, const char **tokenizer)
{
    nw_model model;
    NW_TRY(nw_model_open_served(job->model, job->eval.against, &model));
    work->longest_window = nw_min(work->longest_window, model.config.context);
    *tokenizer = nw_tokenizer_path(&model);
    nw_model_close(&model);
    if (!job->eval.against)
        return NW_OK;
    NW_TRY(nw_model_open(job->eval.against, &model));
    work->longest_window = nw_min(work->longest_window, model.config.context);
    nw_model_close(&model);
    return NW_OK;
}

/* As in the harness, the continuation's tokens are those of the whole text past as many as the context has
 * alone, and input that is too long loses its left end. */
static nw_status add_request(evaluation *work, const char *text, const nw_choice *choice)
{
    nw_tokens *context = &work->context, *whole = &work->whole;
    context->count = whole->count = 0;
    text += choice->start;
    NW_TRY(
        nw_tokenizer_encode(work->tokenizer, text, choice->split - choice->start, work->adds_bos, context));
    NW_TRY(nw_tokenizer_encode(work->tokenizer, text, choice->end - choice->start, work->adds_bos, whole));
    int64_t scored = whole->count - context->count;
    if (context->count == 0 || scored <= 0)
        return nw_fail(NW_BAD_INPUT, "a choice has no tokens of %s", scored <= 0 ? "its own" : "context");
    work->cut_choices += scored > work->longest_window;
    int64_t lost = nw_max(0, whole->count - 1 - work->longest_window);
    work->shortened += lost > 0;
    NW_TRY(NW_RESERVE(work, requests, work->count + 1));
    work->requests[work->count++] = (nw_score_request){.start = work->ids.count + lost,
                                                       .count = whole->count - lost,
                                                       .scored = nw_min(scored, work->longest_window)};
    NW_TRY(nw_tokens_append(&work->ids, context->ids, context->count));
    return nw_tokens_append(&work->ids, whole->ids + context->count, scored);
}

static nw_status add_requests(evaluation *work, const nw_task *task)
{
    for (const nw_task_item *item = task->items; item < task->items + task->count; item++) {
        for (int64_t i = 0; i < item->choice_count; i++) {
            nw_status status =
                add_request(work, task->text.bytes, &task->choices.items[item->first_choice + i]);
            if (status != NW_OK)
                return nw_task_blame(item, status);
        }
    }
    return NW_OK;
}

static nw_status make_requests(const nw_job *job, evaluation *work)
{
    NW_TRY(read_tasks(job, work));
    work->longest_window = job->sweep.seq_len > 0 ? job->sweep.seq_len : INT32_MAX;
    const char *tokenizer = NULL;
    NW_TRY(look_at_models(job, work, &tokenizer));
    NW_TRY(nw_load_tokenizer(tokenizer, &work->tokenizer));
    work->adds_bos = job->eval.bos == NW_BOS_TOKENIZER && nw_tokenizer_bos(work->tokenizer) >= 0;
    for (int64_t i = 0; i < work->task_count; i++)
        NW_TRY(add_requests(work, &work->tasks[i]));
    return NW_OK;
}

nw_status nw_check_tasks(const nw_job *job)
{
    evaluation work = {0};
    nw_status status = job->eval.tasks.count > 0 ? make_requests(job, &work) : NW_OK;
    free_evaluation(&work);
    return status;
}

static nw_status prepare(const nw_job *job, evaluation *work)
{
    NW_TRY(make_requests(job, work));
    if (work->shortened > 0)
        nw_warn("%" PRId64 " of %" PRId64 " prompts are longer than %" PRId64 " tokens, and lose their start",
                work->shortened, work->count, work->longest_window);
    if (work->cut_choices > 0)
        nw_warn("in %" PRId64 " of them the choice itself is too long, and only its end is scored",
                work->cut_choices);
    NW_TRY(
        nw_pack_requests(work->ids.ids, work->requests, work->count, work->longest_window, &work->sequences));
    nw_log("tasks: %" PRId64 " choices, packed into %" PRId64 " windows of %" PRId64 " tokens", work->count,
           work->sequences.windows, work->sequences.length);
    return NW_OK;
}

nw_status nw_count_task_windows(const nw_job *job, int64_t *windows, int64_t *length)
{
    evaluation work = {0};
    const nw_status status = prepare(job, &work);
    *windows = work.sequences.windows;
    *length = work.sequences.length;
    free_evaluation(&work);
    return status;
}

/* The first of the likeliest choices. */
static int64_t best_choice(const nw_task *task, const nw_task_item *item, const nw_score_request *requests,
                           const nw_scores *scores, bool per_character)
{
    int64_t best = 0;
    double best_score = -INFINITY;
    for (int64_t i = 0; i < item->choice_count; i++) {
        int64_t choice = item->first_choice + i, characters = task->choices.items[choice].characters;
        double score = nw_request_sum(&requests[choice], scores->log_probabilities);
        if (per_character)
            score = characters > 0 ? score / (double)characters : -INFINITY;
        if (score > best_score) {
            best = i;
            best_score = score;
        }
    }
    return best;
}

static double accuracy(const nw_task *task, const nw_score_request *requests, const nw_scores *scores,
                       bool per_character)
{
    int64_t right = 0;
    for (const nw_task_item *item = task->items; item < task->items + task->count; item++)
        right += best_choice(task, item, requests, scores, per_character) == item->answer;
    return (double)right / (double)task->count;
}

static double standard_error(double share, int64_t count)
{
    return count > 1 ? sqrt(share * (1 - share) / (double)(count - 1)) : 0;
}

static double mean_where_scored(const nw_sequences *sequences, const float *values)
{
    double sum = 0;
    int64_t count = 0;
    for (int64_t at = 0; at < sequences->windows * sequences->length; at++) {
        sum += values[at];
        count += sequences->targets[at] >= 0;
    }
    return sum / (double)count;
}

static nw_status add_results(const evaluation *work, const nw_scores *scores, json_t *result)
{
    json_t *tasks = json_object();
    const nw_score_request *requests = work->requests;
    double sum = 0;
    int failed = 0;
    for (const nw_task *task = work->tasks; task < work->tasks + work->task_count; task++) {
        double plain = accuracy(task, requests, scores, false),
               normalized = accuracy(task, requests, scores, true);
        failed |= json_object_set_new(tasks, nw_task_name(task->kind),
                                      json_pack("{sf sf sf sf sI}", "acc", plain, "acc_stderr",
                                                standard_error(plain, task->count), "acc_norm", normalized,
                                                "acc_norm_stderr", standard_error(normalized, task->count),
                                                "items", (json_int_t)task->count));
        sum += plain;
        const nw_task_item *last = &task->items[task->count - 1];
        requests += last->first_choice + last->choice_count;
    }
    failed |= json_object_set_new(result, "tasks", tasks);
    failed |= json_object_set_new(result, "average", json_real(sum / (double)work->task_count));
    failed |= json_object_set_new(result, "task_bos", json_boolean(work->adds_bos));
    if (scores->divergences && !json_object_get(result, "kl")) {
        const nw_sequences *packed = &work->sequences;
        failed |=
            json_object_set_new(result, "kl", json_real(mean_where_scored(packed, scores->divergences)));
        failed |= json_object_set_new(result, "top1_agreement",
                                      json_real(mean_where_scored(packed, scores->agreements)));
    }
    return failed ? nw_fail(NW_FAILED, "cannot record the tasks' scores: out of memory, or not finite")
                  : NW_OK;
}

nw_status nw_eval_tasks(nw_cluster *cluster, const nw_job *job, nw_score_checkpoints *checkpoints,
                        json_t *result)
{
    if (job->eval.tasks.count == 0)
        return NW_OK;
    bool is_coordinator = nw_cluster_rank(cluster) == 0;
    evaluation work = {0};
    nw_scores scores = {0};
    nw_status status = nw_cluster_agree(cluster, is_coordinator ? prepare(job, &work) : NW_OK);
    if (status == NW_OK)
        status = nw_score(cluster, job, &work.sequences, checkpoints, &scores);
    if (status == NW_OK)
        status = nw_cluster_agree(cluster, is_coordinator ? add_results(&work, &scores, result) : NW_OK);
    nw_scores_free(&scores);
    free_evaluation(&work);
    return status;
}
