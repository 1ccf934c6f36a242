#include "request/request.h"

#include <stdio.h>
#include <string.h>

#include "base/log.h"
#include "export/export.h"
#include "export/gguf/mix.h"
#include "recipe/recipe.h"
#include "request/job_file.h"
#include "request/nearest_name.h"
#include "request/values.h"

static nw_status take_command(nw_request *request, const char *name)
{
    request->command = nw_command_find(name);
    if (request->command)
        return NW_OK;
    nw_nearest_name search = {.typed = name};
    for (int id = 0; id < NW_COMMANDS; id++)
        nw_nearest_name_offer(&search, nw_commands[id].name);
    return nw_fail(NW_BAD_INPUT, "unknown command \"%.200s\"; did you mean %s? nowag --help lists them", name,
                   search.best);
}

static nw_status take_word(nw_request *request, const char *word)
{
    if (!request->command && strcmp(word, "help") == 0) {
        request->help = true;
        return NW_OK;
    }
    if (!request->command)
        return take_command(request, word);
    for (int position = 0; position < NW_OPERANDS && request->command->operands[position]; position++) {
        const nw_option *operand = &nw_options[position];
        if (request->given & nw_option_bit(operand))
            continue;
        request->given |= nw_option_bit(operand);
        nw_status status = nw_option_assign(operand, word, request);
        if (status != NW_OK)
            return nw_fail(status, "%s %s", request->command->operands[position], nw_message());
        return NW_OK;
    }
    return nw_fail(NW_BAD_INPUT,
                   "\"%.200s\" is one operand too many; an option takes one value, so repeat it for several "
                   "files. See nowag %s --help",
                   word, request->command->name);
}

static nw_status refuse_option(const nw_request *request, const char *typed, const char *name)
{
    nw_nearest_name search = {.typed = name};
    for (const nw_option *option = nw_options + NW_OPERANDS; option->name; option++)
        if (!request->command || nw_option_applies(option, request->command))
            nw_nearest_name_offer(&search, option->name);
    return nw_fail(NW_BAD_INPUT, "unknown option %.*s; did you mean --%s?", (int)strcspn(typed, "="), typed,
                   search.best);
}

/* Sets *value if the word holds it: --name=value, or --no-name for a flag. */
static nw_status identify_option(const nw_request *request, const char *word, const nw_option **option,
                                 const char **value)
{
    const char *start = strcmp(word, "-h") == 0 ? "help" : word + strspn(word, "-");
    size_t length = strcspn(start, "=");
    char name[64];
    snprintf(name, sizeof name, "%.*s", (int)length, start);
    *value = start[length] ? start + length + 1 : NULL;
    *option = nw_option_find(name);
    if (!*option && !*value && strncmp(name, "no-", 3) == 0) {
        const nw_option *negated = nw_option_find(name + 3);
        *option = negated && negated->kind == NW_VALUE_FLAG ? negated : NULL;
        *value = "false";
    }
    if (*option && (*option)->operand)
        return nw_fail(NW_BAD_INPUT, "--%s is no option: give it as %s", name, (*option)->help);
    if (!*option || (strspn(word, "-") != 2 && strcmp(word, "-h") != 0))
        return refuse_option(request, word, name);
    return NW_OK;
}

static void record_flag(nw_request *request, const nw_option *option, const char *value, bool bare)
{
    size_t size = strlen(option->name) + strlen(value) + sizeof "--=";
    char *word = NW_NEW(&request->pool, char, (int64_t)size);
    if (!word)
        return;
    snprintf(word, size, "--%s%s%s", option->name, bare ? "" : "=", bare ? "" : value);
    request->flags.items[request->flags.count++] = word;
}

/* Whether an option that holds one value was given another before. `value` is NULL for a bare flag. */
static bool replaces_value(const nw_request *request, const nw_option *option, const char *value)
{
    const size_t length = strlen(option->name);
    for (int64_t i = 0; value && option->kind != NW_VALUE_PATHS && i < request->flags.count; i++) {
        const char *name = request->flags.items[i] + strlen("--");
        if (strncmp(name, option->name, length) == 0 && name[length] == '=' &&
            strcmp(name + length + 1, value) != 0)
            return true;
    }
    return false;
}

/* Moves *position past a value that is a word of its own. */
static nw_status take_option(nw_request *request, int count, const char *const *arguments, int *position)
{
    const nw_option *option;
    const char *value;
    NW_TRY(identify_option(request, arguments[*position], &option, &value));
    bool bare = !value && option->kind == NW_VALUE_FLAG;
    if (bare)
        value = "true";
    if (!value) {
        if (*position + 1 == count || strncmp(arguments[*position + 1], "--", 2) == 0)
            return nw_fail(NW_BAD_INPUT, "--%s needs a value: %s", option->name,
                           nw_option_placeholder(option).text);
        value = arguments[++*position];
    }
    if (option->kind == NW_VALUE_PATH && option->flag_only && request->given & nw_option_bit(option))
        return nw_fail(NW_BAD_INPUT, "--%s is given twice; let one job file include the other", option->name);
    if (replaces_value(request, option, bare ? NULL : value))
        request->replaced |= nw_option_bit(option);
    nw_status status = nw_option_assign(option, value, request);
    if (status != NW_OK)
        return nw_fail(status, "--%s %s", option->name, nw_message());
    request->given |= nw_option_bit(option);
    record_flag(request, option, value, bare);
    return nw_pool_status(&request->pool);
}

static bool has_option(const nw_request *request, const char *name)
{
    return name && (request->given & nw_option_bit(nw_option_find(name)) ||
                    json_array_size(json_object_get(request->job_values, name)) > 0);
}

static bool is_flagged(const nw_request *request, const char *name)
{
    return request->given & nw_option_bit(nw_option_find(name));
}

/* What follows from the options of one layer: the command line, the job file, or an entry of its matrices. */
static void imply_settings(bool has_method, bool has_format, bool has_bits, nw_settings *settings)
{
    if (has_format && !has_method)
        settings->method = NW_METHOD_GGUF;
    if (!has_bits)
        settings->bits = nw_default_bits(settings->method);
}

nw_status nw_request_parse(int count, const char *const *arguments, nw_request *request)
{
    *request = (nw_request){.job = nw_job_default(), .peer_timeout = NW_PEER_TIMEOUT};
    request->flags.items = NW_NEW(&request->pool, const char *, count + 1);
    NW_TRY(nw_pool_status(&request->pool));

    bool options_ended = false;
    for (int position = 0; position < count; position++) {
        const char *word = arguments[position];
        if (options_ended || word[0] != '-' || !word[1])
            NW_TRY(take_word(request, word));
        else if (strcmp(word, "--") == 0)
            options_ended = true;
        else
            NW_TRY(take_option(request, count, arguments, &position));
    }
    if (request->help || request->version)
        return NW_OK;
    if (!request->command)
        return nw_fail(NW_BAD_INPUT, "no command given; nowag --help lists them");
    for (const nw_option *option = nw_options; option->name; option++)
        if (request->given & nw_option_bit(option) && !nw_option_applies(option, request->command))
            return nw_fail(NW_BAD_INPUT, "--%s does not apply to %s; see nowag %s --help", option->name,
                           request->command->name, request->command->name);
    const bool has_format = is_flagged(request, "type") || is_flagged(request, "mix");
    nw_settings *settings = &request->job.recipe.settings;
    imply_settings(is_flagged(request, "method"), has_format, is_flagged(request, "bits"), settings);
    if (has_format && settings->method != NW_METHOD_GGUF)
        return nw_fail(
            NW_BAD_INPUT,
            "--type and --mix are for --method gguf, not %s; --embeddings and --head work under any method",
            nw_method_names[settings->method]);
    return NW_OK;
}

void nw_request_free(nw_request *request)
{
    json_decref(request->job_values);
    nw_pool_free(&request->pool);
    *request = (nw_request){0};
}

static nw_status assign_values(nw_request *request, const json_t *values)
{
    for (const nw_option *option = nw_options; option->name; option++) {
        if (request->given & nw_option_bit(option) || !nw_option_applies(option, request->command))
            continue;
        const json_t *items = json_object_get(values, option->name);
        for (size_t item = 0; item < json_array_size(items); item++)
            NW_TRY(nw_option_assign(option, json_string_value(json_array_get(items, item)), request));
    }
    return NW_OK;
}

nw_status nw_request_add_job(nw_request *request, json_t *values)
{
    request->job_values = values;
    NW_TRY(assign_values(request, values));
    /* A file that calibrates in integers also serves to score and to generate, which stay exact unless a flag
     * asks. */
    const nw_command_id id = request->command->id;
    if ((id == NW_COMMAND_GENERATE ||
         (id == NW_COMMAND_EVAL && request->job.sweep.precision == NW_PRECISION_INT8)) &&
        !is_flagged(request, "precision"))
        request->job.sweep.precision = NW_PRECISION_F32;
    /* A flag for the format replaces the file's other way of naming one, and the file's method. */
    if (is_flagged(request, "type") != is_flagged(request, "mix")) {
        request->job.recipe.settings.method = NW_METHOD_GGUF;
        if (is_flagged(request, "type"))
            request->job.recipe.mix = NW_NO_MIX;
        else
            request->job.recipe.settings.type = NW_NO_TYPE;
    }
    imply_settings(has_option(request, "method"), has_option(request, "type") || has_option(request, "mix"),
                   has_option(request, "bits"), &request->job.recipe.settings);

    const json_t *entries = json_object_get(values, NW_KEY_MATRICES);
    if (!entries || !nw_option_applies(nw_option_find("method"), request->command))
        return NW_OK;
    nw_rule *rules = NW_NEW(&request->pool, nw_rule, (int64_t)json_array_size(entries) + 1);
    NW_TRY(nw_pool_status(&request->pool));
    request->job.recipe.rules = rules;
    for (size_t position = 0; position < json_array_size(entries); position++) {
        const json_t *entry = json_array_get(entries, position);
        nw_request inheriting = {.command = request->command, .job = request->job};
        NW_TRY(assign_values(&inheriting, entry));
        imply_settings(json_object_get(entry, "method"), json_object_get(entry, "type"),
                       json_object_get(entry, "bits") || has_option(request, "bits"),
                       &inheriting.job.recipe.settings);
        rules[request->job.recipe.rule_count++] = (nw_rule){
            json_string_value(json_object_get(entry, NW_KEY_MATCH)), inheriting.job.recipe.settings};
    }
    return NW_OK;
}

static nw_status check_complete(const nw_request *request)
{
    const nw_command *command = request->command;
    for (int position = 0; position < NW_OPERANDS && command->operands[position]; position++)
        if (!has_option(request, nw_options[position].name))
            return nw_fail(NW_BAD_INPUT, "%s needs %s, as %s or as \"%s\" in a job file; see nowag %s --help",
                           command->name, command->operands[position], nw_options[position].help,
                           nw_options[position].name, command->name);
    for (int need = 0; need < NW_NEEDS && command->needs[need][0]; need++) {
        const char *const *either = command->needs[need];
        if (!has_option(request, either[0]) && !has_option(request, either[1]))
            return nw_fail(NW_BAD_INPUT, "%s needs --%s%s%s; see nowag %s --help", command->name, either[0],
                           either[1] ? " or --" : "", either[1] ? either[1] : "", command->name);
    }
    return NW_OK;
}

/* Only flags get a warning, since one job file serves several commands. */
static void warn_unless(const nw_request *request, const char *name, bool has_effect, const char *needed)
{
    if (!has_effect && is_flagged(request, name))
        nw_warn("--%s has no effect without %s", name, needed);
}

static void warn_of_idle_flags(const nw_request *request)
{
    const nw_job *job = &request->job;
    bool refines = job->recipe.settings.refine;
    for (int64_t rule = 0; rule < job->recipe.rule_count; rule++)
        refines |= job->recipe.rules[rule].settings.refine;
    if (job->recipe.sensitivity && !nw_needs_sensitivity(&job->recipe))
        nw_warn(
            "--sensitivity has no effect without --target-size, --target-bits, --allocate or --method prune");
    warn_unless(request, "sensitivity-samples", nw_needs_sensitivity(&job->recipe),
                "a measurement of sensitivity");
    warn_unless(request, "refine-samples", refines, "--refine");
    warn_unless(request, "limit", job->eval.tasks.count > 0, "--task");
    warn_unless(request, "bos", job->eval.tasks.count > 0, "--task");
    warn_unless(request, "windows", job->eval.text.count > 0, "--text");
    for (const nw_option *option = nw_options; option->name; option++)
        if (request->replaced & nw_option_bit(option))
            nw_warn("--%s is given twice, and only the last counts%s", option->name,
                    option->methods ? "; make one store for each" : "");
}

/* A store, and an export to any other name than a GGUF's, is a folder whatever it is called. */
static void warn_of_output_name(const nw_request *request)
{
    static const char *const file_names[] = {"*.safetensors", "*.bin",  "*.pt", "*.pth",
                                             "*.onnx",        "*.ggml", NULL};
    const nw_command_id id = request->command->id;
    const char *output = request->job.output;
    const bool writes_store = id == NW_COMMAND_COMPRESS || id == NW_COMMAND_FINETUNE ||
                              id == NW_COMMAND_DISTILL || id == NW_COMMAND_IMPORT;
    if (writes_store && (nw_format_for_name(output) || nw_name_matches(output, file_names)))
        nw_warn("%s will be a store, which is a folder that only nowag reads; `nowag export STORE FILE.gguf` "
                "then makes a GGUF of it",
                output);
    else if (id == NW_COMMAND_EXPORT && nw_name_matches(output, file_names))
        nw_warn("%s will be a folder; only a name that ends in .gguf gives one file", output);
}

nw_status nw_request_check(const nw_request *request)
{
    const nw_job *job = &request->job;
    NW_TRY(check_complete(request));
    if (request->command->id == NW_COMMAND_GENERATE && job->sweep.precision == NW_PRECISION_BF16)
        return nw_fail(NW_BAD_INPUT, "generate has no --precision bf16; use f32 or int8");
    NW_TRY(nw_check_recipe_settings(&job->recipe, &job->recipe.settings));
    unsigned methods = 1U << job->recipe.settings.method;
    for (int64_t rule = 0; rule < job->recipe.rule_count; rule++) {
        nw_status status = nw_check_recipe_settings(&job->recipe, &job->recipe.rules[rule].settings);
        if (status != NW_OK)
            return nw_fail(status, "%s: for the matrices \"%.200s\": %s", request->job_file,
                           job->recipe.rules[rule].pattern, nw_message());
        methods |= 1U << job->recipe.rules[rule].settings.method;
    }
    for (const nw_option *option = nw_options; option->name; option++)
        if (option->methods && !(option->methods & methods) && nw_option_applies(option, request->command) &&
            has_option(request, option->name))
            nw_warn("--%s has no effect with --method %s", option->name,
                    nw_method_names[job->recipe.settings.method]);
    warn_of_idle_flags(request);
    warn_of_output_name(request);
    return NW_OK;
}
