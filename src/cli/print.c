#include "cli/print.h"

#include <math.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "base/numbers.h"
#include "base/shell_words.h"
#include "report/expert_groups.h"
#include "store/job_record.h"

enum { LABEL_WIDTH = 18, JSON_STYLE = JSON_ENSURE_ASCII | JSON_REAL_PRECISION(15) };

static double number(const json_t *object, const char *key)
{
    return json_number_value(json_object_get(object, key));
}

static const char *string(const json_t *object, const char *key)
{
    const char *text = json_string_value(json_object_get(object, key));
    return text ? text : "";
}

/* Names come from models and stores, so all of a line is escaped. */
NW_PRINTF(2) static void print_row(const char *label, const char *format, ...)
{
    char line[8192];
    int used = snprintf(line, sizeof line, "%-*.200s ", LABEL_WIDTH, label);
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(line + used, sizeof line - (size_t)used, format, arguments);
    va_end(arguments);
    nw_print_text(stdout, line, "");
    putchar('\n');
}

static void print_bytes(const char *label, const json_t *object, const char *key)
{
    if (json_object_get(object, key))
        print_row(label, "%s", nw_bytes_text((int64_t)number(object, key)).text);
}

/* Whatever a value is, without the quotes of a string. */
static void print_value(const char *label, const json_t *value)
{
    char *text = json_is_string(value) ? NULL : json_dumps(value, JSON_STYLE | JSON_ENCODE_ANY);
    if (text || json_is_string(value))
        print_row(label, "%s", text ? text : json_string_value(value));
    free(text);
}

static void print_times(double total, json_t *phases)
{
    print_row("time", "%s", nw_duration_text(total).text);
    const char *phase;
    json_t *seconds;
    json_object_foreach(phases, phase, seconds)
    {
        if (strcmp(phase, "total") == 0 || json_number_value(seconds) <= 0)
            continue;
        char label[64];
        snprintf(label, sizeof label, "  %s", phase);
        print_row(label, "%s", nw_duration_text(json_number_value(seconds)).text);
    }
}

static void print_ranks(const json_t *result)
{
    if (json_object_get(result, "ranks"))
        print_row("ranks x threads", "%.0f x %.0f, %s kernels", number(result, "ranks"),
                  number(result, "threads"), string(result, "kernels"));
    print_bytes("memory per rank", result, "peak_bytes_per_rank");
}

static void print_errors(const json_t *store)
{
    const json_t *tensors = json_object_get(store, "tensors");
    double worst = 0;
    for (size_t at = 0; at < json_array_size(tensors); at++)
        if (!json_is_null(json_object_get(json_array_get(tensors, at), "block")))
            worst = fmax(worst, number(json_array_get(tensors, at), "relative_error"));
    if (worst > 0)
        print_row("relative error", "%.4g mean, %.4g worst", number(store, "relative_error"), worst);
}

static void print_allocation(const json_t *store)
{
    const json_t *allocation = json_object_get(store, "allocation");
    if (!allocation)
        return;
    print_bytes("target", allocation, "target_bytes");
    if (strcmp(string(json_object_get(store, "settings"), "method"), "gguf") == 0)
        print_bytes("as a GGUF", allocation, "bytes");
    print_row("expected KL", "%.3g nats a token, a rough guide for comparing sizes",
              number(allocation, "expected_kl"));
}

static void print_store(const json_t *store)
{
    print_row("blocks", "%.0f of %.0f, %s", number(store, "blocks_done"), number(store, "blocks"),
              json_is_true(json_object_get(store, "complete")) ? "complete" : "unfinished");
    if (number(store, "bits_per_weight") > 0)
        print_row("bits per weight", "%.3f", number(store, "bits_per_weight"));
    print_row("size on disk", "%s (%.0f bytes)", nw_bytes_text((int64_t)number(store, "bytes")).text,
              number(store, "bytes"));
    print_allocation(store);
    const json_t *held_out = json_object_get(store, "held_out");
    if (held_out)
        print_row("KL divergence", "%.4g on held-out windows (%.0f tokens), %.4g in the worst",
                  number(held_out, "kl"), number(held_out, "tokens"), number(held_out, "kl_worst_window"));
    print_errors(store);
    if (json_object_get(store, "kl_after"))
        print_row("distilled", "from a KL divergence of %.4g to %.4g, on held-out windows",
                  number(store, "kl_before"), number(store, "kl_after"));
    if (json_object_get(store, "experts"))
        print_row("experts", "%.0f, of which %.0f saw few tokens and were blended", number(store, "experts"),
                  number(store, "blended_experts"));
    print_ranks(store);
    json_t *seconds = json_object_get(store, "seconds");
    if (json_is_object(seconds))
        print_times(number(seconds, "total"), seconds);
}

static nw_short_text encoding_text(const json_t *tensor)
{
    nw_short_text text;
    if (strcmp(string(tensor, "encoding"), "int") == 0)
        snprintf(text.text, sizeof text.text, "int%.0f/%.0f", number(tensor, "bits"),
                 number(tensor, "group"));
    else
        snprintf(text.text, sizeof text.text, "%s",
                 string(tensor, *string(tensor, "type")     ? "type"
                                : *string(tensor, "scheme") ? "scheme"
                                                            : "encoding"));
    return text;
}

/* What an allocation chooses, where the encoding's name does not say it. */
static nw_short_text setting_text(const json_t *tensor)
{
    nw_short_text text = encoding_text(tensor);
    const json_t *shape = json_object_get(tensor, "shape");
    const double weights =
        json_number_value(json_array_get(shape, 0)) * json_number_value(json_array_get(shape, 1));
    if (strcmp(text.text, "vq") == 0)
        snprintf(text.text, sizeof text.text, "vq %.0f/%.0f", number(tensor, "index_bits"),
                 number(tensor, "dim"));
    else if (strcmp(text.text, "sparse") == 0)
        snprintf(text.text, sizeof text.text, "%.0f%% zero", 100 - 100 * number(tensor, "kept") / weights);
    return text;
}

static const char *label_of(const json_t *tensor)
{
    return string(tensor, json_object_get(tensor, "label") ? "label" : "name");
}

static void print_matrices(const json_t *tensors, bool were_chosen)
{
    int width = 0;
    for (size_t at = 0; at < json_array_size(tensors); at++)
        if (json_object_get(json_array_get(tensors, at), "relative_error"))
            width = (int)nw_max(width, (int64_t)strnlen(label_of(json_array_get(tensors, at)), 100));
    if (width == 0)
        return;
    printf("%-*s  %-8s  %14s  %14s\n", width, "matrix", "encoding", "shape", "relative error");
    for (size_t at = 0; at < json_array_size(tensors); at++) {
        const json_t *tensor = json_array_get(tensors, at), *shape = json_object_get(tensor, "shape");
        if (!json_object_get(tensor, "relative_error"))
            continue;
        char sizes[64], line[1024];
        snprintf(sizes, sizeof sizes, "%.0f x %.0f", json_number_value(json_array_get(shape, 0)),
                 json_number_value(json_array_get(shape, 1)));
        snprintf(line, sizeof line, "%-*s  %-8s  %14s  %14.5f", width, label_of(tensor),
                 (were_chosen ? setting_text : encoding_text)(tensor).text, sizes,
                 number(tensor, "relative_error"));
        nw_print_text(stdout, line, "");
        if (json_object_get(tensor, "experts"))
            printf("  mean of %.0f", number(tensor, "experts"));
        if (number(tensor, "blended_experts") > 0)
            printf(", %.0f blended", number(tensor, "blended_experts"));
        putchar('\n');
    }
    putchar('\n');
}

static void print_state(const json_t *store)
{
    const bool is_stopped = strcmp(string(store, "state"), "stopped") == 0;
    print_row("state", "%s%s%s", string(store, "state"),
              is_stopped                ? "; run the same command to go on"
              : *string(store, "doing") ? ": "
                                        : "",
              string(store, "doing"));
    if (json_object_get(store, "slurm_job"))
        print_row("Slurm job", "%.0f", number(store, "slurm_job"));
    if (json_object_get(store, "seconds_left"))
        print_row("time left", "about %s", nw_duration_text(number(store, "seconds_left")).text);
    if (json_object_get(store, "checkpoint_age"))
        print_row("last checkpoint", "%s ago", nw_duration_text(number(store, "checkpoint_age")).text);
    else if (!json_is_true(json_object_get(store, "complete")))
        print_row("last checkpoint", "none");
}

static void print_command_line(const json_t *words)
{
    char *text = NULL;
    size_t size = 0;
    FILE *line = json_array_size(words) > 0 ? open_memstream(&text, &size) : NULL;
    if (!line)
        return;
    for (size_t at = 0; at < json_array_size(words); at++)
        if (json_is_string(json_array_get(words, at)))
            nw_print_shell_word(line, json_string_value(json_array_get(words, at)));
    if (fclose(line) == 0 && size > 0)
        print_row("command line", "%s", text + 1);
    free(text);
}

static void print_totals(const json_t *record)
{
    const size_t runs = json_array_size(json_object_get(record, "runs"));
    if (runs > 0)
        print_row("all runs", "%s and %.3g core-hours, in %zu run%s%s",
                  nw_duration_text(number(record, "seconds")).text, number(record, "core_seconds") / 3600,
                  runs, runs == 1 ? "" : "s",
                  json_object_get(record, "lacks_earlier_runs") ? "; earlier ones are not recorded" : "");
}

static void print_record(const json_t *record)
{
    enum { LATEST_RUNS = 5 };
    const json_t *steps = json_object_get(record, "steps"), *runs = json_object_get(record, "runs");
    if (*string(record, "model"))
        print_row("made from", "%s", string(record, "model"));
    for (size_t at = 0; at < json_array_size(steps); at++) {
        const json_t *step = json_array_get(steps, at);
        if (nw_step_data_text(step).text[0])
            print_row("data", "%s: %s", string(step, "command"), nw_step_data_text(step).text);
    }
    print_command_line(json_object_get(record, "command_line"));
    print_totals(record);
    const size_t count = json_array_size(runs);
    for (size_t at = count > LATEST_RUNS ? count - LATEST_RUNS : 0; at < count; at++) {
        const json_t *run = json_array_get(runs, at);
        char label[32];
        snprintf(label, sizeof label, "  run %zu", at + 1);
        print_row(label, "%s, %s on %.0f x %.0f threads, nowag %s", string(run, "date"),
                  nw_duration_text(number(run, "seconds")).text, number(run, "ranks"), number(run, "threads"),
                  string(run, "version"));
    }
}

static void print_files(const json_t *result)
{
    const json_t *files = json_object_get(result, "files");
    printf("%-*s %10s %6s %10s %7s %11s  %s\n", LABEL_WIDTH, "quant", "size", "bits", "KL", "top-1",
           "perplexity", "file");
    if (json_object_get(result, "dense_perplexity"))
        print_row("dense", "%10s %6s %10s %7s %11.4f", "", "", "", "", number(result, "dense_perplexity"));
    for (size_t at = 0; at < json_array_size(files); at++) {
        const json_t *file = json_array_get(files, at);
        if (json_object_get(file, "blocks"))
            print_row(string(file, "quant"), "%.0f of %.0f blocks are done", number(file, "blocks_done"),
                      number(file, "blocks"));
        else if (!json_object_get(file, "kl"))
            print_row(string(file, "quant"), "%s",
                      json_object_get(file, "path") ? "written, and not yet scored" : "not begun");
        else
            print_row(string(file, "quant"), "%10s %6.2f %10.4g %6.1f%% %11.4f  %s",
                      nw_bytes_text((int64_t)number(file, "bytes")).text, number(file, "bits_per_weight"),
                      number(file, "kl"), 100 * number(file, "top1_agreement"), number(file, "perplexity"),
                      string(file, "path"));
    }
}

static void print_shelf(const nw_job *job, const json_t *result)
{
    print_files(result);
    putchar('\n');
    print_row("scored on", "%.0f windows of %.0f tokens", number(result, "windows"),
              number(result, "seq_len"));
    print_row("card", "%s", nw_path_join(job->output, string(result, "card")).text);
    print_ranks(result);
    print_times(number(json_object_get(result, "seconds"), "total"), NULL);
}

static void print_info(const nw_request *request, const json_t *store)
{
    print_state(store);
    if (json_object_get(store, "files")) {
        putchar('\n');
        print_files(store);
        return;
    }
    print_record(json_object_get(store, "record"));
    putchar('\n');
    json_t *tensors = json_object_get(store, "tensors"), *grouped = nw_group_experts(tensors);
    print_matrices(grouped ? grouped : tensors, json_object_get(store, "allocation"));
    json_decref(grouped);
    const char *name;
    json_t *settings = json_object_get(store, "settings"), *value;
    json_object_foreach(settings, name, value) print_value(name, value);
    if (json_object_size(settings) > 0)
        putchar('\n');
    print_store(store);
    if (request->job.info.verify)
        print_row("verified", "%s",
                  json_object_get(store, "packed_folder")
                      ? "every tensor is well formed; a folder has no hashes"
                      : "every shard matches its hash");
    if (request->job.info.write_job)
        print_row("wrote", "%s", request->job.info.write_job);
}

static const char *bos_rule(bool used, const char *how)
{
    return used ? how : "no BOS token";
}

static void print_tasks(const json_t *result)
{
    printf("%-*s %6s  %-17s  %s\n", LABEL_WIDTH, "task", "items", "acc", "acc_norm");
    const char *name;
    json_t *tasks = json_object_get(result, "tasks"), *task;
    json_object_foreach(tasks, name, task)
    {
        char normalized[64] = "-";
        if (json_is_number(json_object_get(task, "acc_norm")))
            snprintf(normalized, sizeof normalized, "%.4f +/- %.4f", number(task, "acc_norm"),
                     number(task, "acc_norm_stderr"));
        print_row(name, "%6.0f  %.4f +/- %.4f  %s", number(task, "items"), number(task, "acc"),
                  number(task, "acc_stderr"), normalized);
    }
    print_row("average", "%6s  %.4f (zero-shot, %s)", "", number(result, "average"),
              bos_rule(json_is_true(json_object_get(result, "task_bos")), "BOS before each prompt"));
}

static void print_divergence(const json_t *result)
{
    if (json_object_get(result, "kl_stderr"))
        print_row("KL divergence", "%.5g +/- %.2g nats a token", number(result, "kl"),
                  number(result, "kl_stderr"));
    else
        print_row("KL divergence", "%.5g nats a token", number(result, "kl"));
    if (json_object_get(result, "kl_worst_window"))
        print_row("KL by window", "median %.5g, worst %.5g", number(result, "kl_median_window"),
                  number(result, "kl_worst_window"));
    if (json_object_get(result, "kl_p99"))
        print_row("KL by token", "99th percentile %.5g", number(result, "kl_p99"));
}

static void print_scores(const json_t *result)
{
    const bool halves = json_object_get(result, "protocol") != NULL;
    if (json_object_get(result, "perplexity"))
        print_row("perplexity", "%.4f (%.0f windows of %.0f tokens, from a text of %.0f; %s)",
                  number(result, "perplexity"), number(result, "windows"), number(result, "seq_len"),
                  number(result, "text_tokens"),
                  bos_rule(strcmp(string(result, "bos"), "none") != 0,
                           halves ? "BOS at the start of each" : "BOS at the start of the text"));
    if (halves)
        print_row("protocol", "%s", "llama.cpp's, which scores each window's second half");
    if (json_object_get(result, "kl")) {
        print_divergence(result);
        print_row("top-1 agreement", "%.2f%%", 100 * number(result, "top1_agreement"));
    }
    if (json_object_get(result, "tasks"))
        print_tasks(result);
}

static void advise_on_precision(const nw_job *job, const json_t *plan)
{
    const double gain = number(json_object_get(plan, "rates"), "int8_gain"), worthwhile = 1.25;
    if (job->recipe.stats || gain <= 0)
        return;
    if (job->sweep.precision == NW_PRECISION_F32 && gain >= worthwhile)
        printf("\nAdd --precision int8 to calibrate about %.1f times as fast. It suits up to about 4 bits a "
               "weight.\n",
               gain);
    if (job->sweep.precision == NW_PRECISION_INT8 && gain < 1)
        puts("\nOn this CPU, --precision f32 would be faster than int8 for this model.");
}

static void print_choices(const json_t *plan)
{
    const json_t *choices = json_object_get(plan, "choices");
    printf("\n%7s %16s %9s %11s %9s\n", "nodes", "ranks x threads", "hours", "core-hours", "requeues");
    for (size_t at = 0; at < json_array_size(choices); at++) {
        const json_t *choice = json_array_get(choices, at);
        char ranks[48];
        snprintf(ranks, sizeof ranks, "%.0f x %.0f", number(choice, "ranks"), number(choice, "threads"));
        printf("%7.0f %16s %9.2f %11.0f %9.0f%s\n", number(choice, "nodes"), ranks,
               number(choice, "seconds") / 3600, ceil(number(choice, "core_hours")),
               number(choice, "requeues"),
               number(choice, "nodes") == number(plan, "nodes") ? "  <- this plan" : "");
    }
}

static void print_plan(const nw_job *job, const json_t *plan)
{
    const bool has_site = json_object_get(json_object_get(plan, "allocation"), "bytes_per_node") != NULL;
    if (has_site)
        print_row("nodes", "%.0f, using %s of memory and %s of scratch each", number(plan, "nodes"),
                  nw_bytes_text((int64_t)number(plan, "bytes_per_node")).text,
                  nw_bytes_text((int64_t)number(plan, "scratch_bytes_per_node")).text);
    print_ranks(plan);
    print_bytes("least --memory", plan, "minimum_bytes_per_rank");
    print_bytes("scratch", plan, "scratch_bytes");
    print_bytes("checkpoint", plan, "checkpoint_bytes");
    if (number(plan, "output_bytes") > 0)
        print_bytes("output", plan, "output_bytes");
    print_bytes("as a GGUF", plan, "gguf_bytes");
    print_bytes("disk, at the peak", plan, "disk_bytes");
    print_bytes("--checkpoint-dir", plan, "checkpoint_dir_bytes");
    print_bytes("download, besides", plan, "download_bytes");
    if (json_object_get(plan, "bits_per_weight"))
        print_row("bits per weight", "%.3f", number(plan, "bits_per_weight"));
    print_bytes("network traffic", plan, "sent_bytes");
    print_row("file system", "%s a second, assumed", nw_bytes_text(job->plan.file_system).text);
    print_times(number(plan, "seconds"), json_object_get(plan, "phase_seconds"));
    if (has_site || job->plan.site.max_time > 0)
        print_choices(plan);
    advise_on_precision(job, plan);
    printf("\nThese are projections, %s. To run the job under Slurm:\n",
           job->plan.typical_core ? "for a typical core" : "from rates measured on this CPU");
    nw_print_text(stdout, string(plan, "sbatch"), "");
    putchar('\n');
}

static void print_written(const nw_request *request, const json_t *result)
{
    const bool is_gguf = json_object_get(result, "path") != NULL;
    print_row("wrote", "%s", is_gguf ? string(result, "path") : request->job.output);
    if (is_gguf && number(result, "files") > 1)
        print_row("parts", "%.0f, which llama.cpp finds from the first", number(result, "files"));
    print_bytes("size", result, "bytes");
    if (json_object_get(result, "modelfile"))
        print_row("Modelfile", "%s", string(result, "modelfile"));
    if (json_object_get(result, "windows"))
        print_row("statistics", "%.0f matrices, from %.0f windows of %.0f tokens", number(result, "matrices"),
                  number(result, "windows"), number(result, "seq_len"));
}

static void print_for_people(const nw_request *request, const json_t *result)
{
    switch (request->command->id) {
    case NW_COMMAND_COMPRESS:
    case NW_COMMAND_FINETUNE:
    case NW_COMMAND_DISTILL:
    case NW_COMMAND_IMPORT:
        print_store(result);
        if (json_array_size(json_object_get(json_object_get(result, "record"), "runs")) > 1)
            print_totals(json_object_get(result, "record"));
        break;
    case NW_COMMAND_QUANTIZE:
        print_shelf(&request->job, result);
        break;
    case NW_COMMAND_INFO:
        print_info(request, result);
        break;
    case NW_COMMAND_EVAL:
        print_scores(result);
        break;
    case NW_COMMAND_PLAN:
        print_plan(&request->job, result);
        break;
    case NW_COMMAND_GENERATE: /* The text went out as it was made. */
        putchar('\n');
        fflush(stdout);
        nw_log("%.0f tokens, %.1f tokens a second", number(result, "tokens"),
               number(result, "tokens_per_second"));
        break;
    default:
        print_written(request, result);
    }
}

void nw_print_result(const nw_request *request, const json_t *result)
{
    if (!request->json) {
        print_for_people(request, result);
        return;
    }
    json_dumpf(result, stdout, JSON_STYLE | JSON_INDENT(2));
    putchar('\n');
}
