#include "request/run.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/log.h"
#include "base/process.h"
#include "commands/commands.h"
#include "export/export.h"
#include "report/report.h"
#include "request/job_file.h"
#include "request/models.h"
#include "request/plan.h"

/* The values as JSON text, for free(). */
static nw_status read_job_text(const nw_request *request, char **text)
{
    json_t *values;
    NW_TRY(nw_job_file_read(request->job_file, request->job.sweep.encoding, &values));
    *text = json_dumps(values, JSON_COMPACT);
    json_decref(values);
    return *text ? NW_OK : nw_fail(NW_FAILED, "%s: out of memory", request->job_file);
}

/* Only the coordinator needs to see the file. */
static nw_status share_job_file(nw_cluster *cluster, nw_request *request)
{
    char *text = NULL;
    NW_TRY(nw_cluster_agree(cluster, nw_cluster_rank(cluster) == 0 ? read_job_text(request, &text) : NW_OK));
    int64_t size = text ? (int64_t)strlen(text) + 1 : 0;
    nw_cluster_broadcast(cluster, &size, sizeof size, 0);
    char *shared = NW_NEW(&request->pool, char, size);
    if (shared && text)
        memcpy(shared, text, (size_t)size);
    free(text);
    NW_TRY(nw_cluster_agree(cluster, nw_pool_status(&request->pool)));
    nw_cluster_broadcast(cluster, shared, size, 0);
    json_t *values = json_loads(shared, 0, NULL);
    return nw_cluster_agree(cluster, values ? nw_request_add_job(request, values)
                                            : nw_fail(NW_FAILED, "%s: out of memory", request->job_file));
}

/* A batch job's log is read apart from its command line. */
static void name_job(const nw_request *request)
{
    const nw_job *job = &request->job;
    char slurm[48] = "";
    if (nw_slurm_job())
        (void)snprintf(slurm, sizeof slurm, ", as Slurm job %lld", (long long)nw_slurm_job());
    if (request->command->stoppable && !isatty(STDERR_FILENO))
        nw_log("nowag " NW_VERSION ": %s %s%s%s%s", request->command->name, job->model,
               job->output ? " into " : "", job->output ? job->output : "", slurm);
}

nw_status nw_request_prepare(nw_cluster *cluster, nw_request *request)
{
    if (request->job_file)
        NW_TRY(share_job_file(cluster, request));
    nw_log_level level = request->quiet ? NW_LOG_QUIET : NW_LOG_NORMAL;
    nw_log_set_level(nw_cluster_rank(cluster) == 0 ? level : NW_LOG_SILENT);
    nw_request_complete(request);
    NW_TRY(nw_request_check(request));
    name_job(request);
    NW_TRY(
        nw_cluster_agree(cluster, nw_cluster_rank(cluster) == 0 ? nw_request_find_models(request) : NW_OK));
    return nw_job_start(cluster, &request->job);
}

static void stream_tokens(const nw_tokens *tokens)
{
    putchar('[');
    for (int64_t at = 0; at < tokens->count && !ferror(stdout); at++)
        printf("%s%d", at ? ", " : "", tokens->ids[at]);
    puts("]");
}

static nw_status list_tokens(const nw_tokens *tokens, json_t **result)
{
    *result = json_array();
    for (int64_t at = 0; at < tokens->count; at++)
        if (json_array_append_new(*result, json_integer(tokens->ids[at])) != 0)
            return nw_fail(NW_FAILED, "out of memory for %lld token ids", (long long)tokens->count);
    return NW_OK;
}

static nw_status tokenize(const nw_job *job, bool streaming, json_t **result)
{
    nw_tokens tokens = {0};
    nw_status status = nw_tokenize(job, &tokens);
    if (status == NW_OK && streaming)
        stream_tokens(&tokens);
    else if (status == NW_OK)
        status = list_tokens(&tokens, result);
    free(tokens.ids);
    return status;
}

static void stream_text(const char *text)
{
    nw_print_text(stdout, text, "\n\t");
    fflush(stdout);
}

static nw_status export_model(const nw_job *job, json_t **result)
{
    nw_export_request request = job->export;
    request.model = job->model;
    request.model_name = job->model_name;
    request.output = job->output;
    request.overwrite = job->overwrite;
    request.memory = job->sweep.memory;
    return nw_export(&request, result);
}

static nw_status run_on_coordinator(const nw_request *request, bool streaming, json_t **result)
{
    const nw_job *job = &request->job;
    switch (request->command->id) {
    case NW_COMMAND_IMPORT:
        return nw_import(job, result);
    case NW_COMMAND_EXPORT:
        return export_model(job, result);
    case NW_COMMAND_INFO:
        return nw_info(job, result);
    case NW_COMMAND_REPORT:
        return nw_report(job, result);
    case NW_COMMAND_GENERATE:
        return nw_generate(job, streaming && !request->json ? stream_text : NULL, result);
    case NW_COMMAND_TOKENIZE:
        return tokenize(job, streaming, result);
    default:
        return nw_request_plan(request, result);
    }
}

static nw_status run_command(nw_cluster *cluster, const nw_request *request, bool streaming, json_t **result)
{
    switch (request->command->id) {
    case NW_COMMAND_COMPRESS:
        return nw_compress(cluster, &request->job, result);
    case NW_COMMAND_QUANTIZE:
        return nw_quantize(cluster, &request->job, result);
    case NW_COMMAND_FINETUNE:
        return nw_finetune(cluster, &request->job, result);
    case NW_COMMAND_DISTILL:
        return nw_distill(cluster, &request->job, result);
    case NW_COMMAND_STATS:
        return nw_stats(cluster, &request->job, result);
    case NW_COMMAND_EVAL:
        return nw_eval(cluster, &request->job, result);
    default:
        return nw_cluster_agree(
            cluster, nw_cluster_rank(cluster) == 0 ? run_on_coordinator(request, streaming, result) : NW_OK);
    }
}

nw_status nw_request_run(nw_cluster *cluster, const nw_request *request, bool streaming, json_t **result)
{
    *result = NULL;
    nw_status status = run_command(cluster, request, streaming, result);
    nw_progress_end();
    if (status != NW_OK) {
        json_decref(*result);
        *result = NULL;
    }
    return status;
}

static bool asks_for_watch(const nw_request *request)
{
    return request->peer_timeout > 0 && (request->given & nw_option_bit(nw_option_find("peer-timeout")));
}

nw_status nw_run(nw_cluster *cluster, int count, const char *const *arguments, json_t **result)
{
    *result = NULL;
    nw_request request;
    nw_status status = nw_request_parse(count, arguments, &request);
    if (status == NW_OK && (request.help || request.version))
        status = nw_fail(NW_BAD_INPUT, "--help and --version are for the nowag program only");
    if (status == NW_OK && asks_for_watch(&request))
        status =
            nw_fail(NW_BAD_INPUT, "--peer-timeout ends the process, so it is for the nowag program only");
    status = nw_cluster_agree(cluster, status);
    if (status == NW_OK)
        status = nw_request_prepare(cluster, &request);
    if (status == NW_OK)
        status = nw_request_run(cluster, &request, false, result);
    nw_request_free(&request);
    return status;
}
