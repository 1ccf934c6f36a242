#include "request/request.h"

#include <stdio.h>
#include <string.h>

#include "base/log.h"
#include "encoding/scheme.h"
#include "export/export.h"
#include "export/gguf/mix.h"
#include "recipe/recipe.h"
#include "recipe/schemes.h"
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

const nw_command *nw_request_subject(const nw_request *request)
{
    return request->command->id == NW_COMMAND_PLAN
               ? nw_command_find(nw_planned_names[request->job.plan.command])
               : request->command;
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
    for (int64_t i = 0; value && !nw_option_repeats(option) && i < request->flags.count; i++) {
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

/* Which options one layer has: the command line, the job file, or an entry of its matrices. */
typedef struct {
    bool method, format, scheme, bits, group;
} given_settings;

static nw_status imply_scheme(given_settings has, nw_settings *settings)
{
    const char *name = nw_scheme_names[settings->scheme];
    const nw_method asked = settings->method;
    nw_follow_scheme(settings, has.group);
    if (has.format || (has.method && asked != settings->method && asked != NW_METHOD_SCHEME))
        return nw_fail(NW_BAD_INPUT, "--scheme %s chooses the method, so it cannot go with %s", name,
                       has.format ? "--type or --mix" : "that --method");
    return NW_OK;
}

/* What follows from them. A layer that chooses a method in another way drops the scheme of those below it. */
static nw_status imply_settings(given_settings has, nw_settings *settings)
{
    if (!has.scheme && (has.format || (has.method && settings->method != NW_METHOD_SCHEME)))
        settings->scheme = NW_NO_SCHEME;
    if (settings->scheme != NW_NO_SCHEME)
        return imply_scheme(has, settings);
    if (has.format && !has.method)
        settings->method = NW_METHOD_GGUF;
    if (!has.bits)
        settings->bits = nw_default_bits(settings->method);
    return NW_OK;
}

static given_settings settings_by(const nw_request *request, bool (*has)(const nw_request *, const char *))
{
    return (given_settings){has(request, "method"), has(request, "type") || has(request, "mix"),
                            has(request, "scheme"), has(request, "bits"), has(request, "group")};
}

/* Flags that contradict a scheme are refused, since they would be ignored. */
static nw_status check_scheme_flags(given_settings has, const nw_settings *asked)
{
    const nw_scheme_row *scheme = has.scheme ? &nw_schemes[asked->scheme] : NULL;
    if (scheme && has.bits && asked->bits != scheme->bits)
        return nw_fail(NW_BAD_INPUT, "--scheme %s has %d bits, so leave out --bits",
                       nw_scheme_names[asked->scheme], scheme->bits);
    if (scheme && has.group && !scheme->takes_group && asked->group != scheme->group)
        return nw_fail(NW_BAD_INPUT, "--scheme %s fixes which weights share a scale, so leave out --group",
                       nw_scheme_names[asked->scheme]);
    return NW_OK;
}

nw_status nw_request_parse(int count, const char *const *arguments, nw_request *request)
{
    *request = (nw_request){.job = nw_job_default(), .peer_timeout = NW_PEER_TIMEOUT};
    request->job.arguments = arguments;
    request->job.argument_count = count;
    request->job.started = nw_now();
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
    const given_settings flagged = settings_by(request, is_flagged);
    nw_settings *settings = &request->job.recipe.settings;
    NW_TRY(check_scheme_flags(flagged, settings));
    NW_TRY(imply_settings(flagged, settings));
    if (flagged.format && settings->method != NW_METHOD_GGUF)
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
    const nw_command_id id = nw_request_subject(request)->id;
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
    /* Between a scheme and another way to choose the method, the flag wins too. */
    const given_settings flagged = settings_by(request, is_flagged);
    given_settings given = settings_by(request, has_option);
    given.scheme &= flagged.scheme || !(flagged.method || flagged.format);
    if (flagged.scheme) {
        given.method = given.format = false;
        request->job.recipe.mix = NW_NO_MIX;
    }
    NW_TRY(imply_settings(given, &request->job.recipe.settings));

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
        const given_settings own = {json_object_get(entry, "method"), json_object_get(entry, "type"),
                                    json_object_get(entry, "scheme"),
                                    json_object_get(entry, "bits") || given.bits,
                                    json_object_get(entry, "group") || given.group};
        /* Under W4A16 or W8A16, an entry may change the bits as it may under --method int. */
        if (!own.scheme && json_object_get(entry, "bits") &&
            inheriting.job.recipe.settings.method == NW_METHOD_INTEGER)
            inheriting.job.recipe.settings.scheme = NW_NO_SCHEME;
        NW_TRY(imply_settings(own, &inheriting.job.recipe.settings));
        rules[request->job.recipe.rule_count++] = (nw_rule){
            json_string_value(json_object_get(entry, NW_KEY_MATCH)), inheriting.job.recipe.settings};
    }
    return NW_OK;
}

static nw_status check_complete(const nw_request *request)
{
    const nw_command *command = request->command;
    for (int position = 0; position < NW_OPERANDS && command->operands[position]; position++)
        if (command->operands[position][0] != '[' && !has_option(request, nw_options[position].name))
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
    const bool quantizes = nw_request_subject(request)->id == NW_COMMAND_QUANTIZE;
    bool refines = job->recipe.settings.refine || quantizes, measures = nw_needs_sensitivity(&job->recipe);
    for (int64_t entry = 0; entry < job->quantize.quants.count; entry++)
        measures |= nw_needs_sensitivity(&job->quantize.quants.items[entry].recipe);
    for (int64_t rule = 0; rule < job->recipe.rule_count; rule++)
        refines |= job->recipe.rules[rule].settings.refine;
    if (job->recipe.sensitivity && !nw_needs_sensitivity(&job->recipe))
        nw_warn(
            "--sensitivity has no effect without --target-size, --target-bits, --allocate or --method prune");
    warn_unless(request, "sensitivity-samples", measures, "a measurement of sensitivity");
    warn_unless(request, "refine-samples", refines, "--refine");
    warn_unless(request, "calib-shares", job->sweep.calib.count > 0, "--calib");
    warn_unless(request, "limit", job->eval.tasks.count > 0, "--task");
    warn_unless(request, "bos", job->eval.tasks.count > 0, "--task");
    warn_unless(request, "windows", job->eval.text.count > 0 || quantizes, "--text");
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
    const nw_command_id id = nw_request_subject(request)->id;
    const char *output = request->job.output;
    if (!output)
        return;
    const bool writes_store = id == NW_COMMAND_COMPRESS || id == NW_COMMAND_FINETUNE ||
                              id == NW_COMMAND_DISTILL || id == NW_COMMAND_IMPORT;
    if (writes_store && (nw_format_for_name(output) || nw_name_matches(output, file_names)))
        nw_warn("%s will be a store, which is a folder that only nowag reads; `nowag export STORE FILE.gguf` "
                "then makes a GGUF of it",
                output);
    else if (id == NW_COMMAND_EXPORT && nw_name_matches(output, file_names))
        nw_warn("%s will be a folder; only a name that ends in .gguf gives one file", output);
}

void nw_request_complete(nw_request *request)
{
    request->job.quantize.has_precision = has_option(request, "precision");
}

nw_status nw_request_check(const nw_request *request)
{
    const nw_job *job = &request->job;
    NW_TRY(check_complete(request));
    if (request->command->id == NW_COMMAND_GENERATE && job->sweep.precision == NW_PRECISION_BF16)
        return nw_fail(NW_BAD_INPUT, "generate has no --precision bf16; use f32 or int8");
    const int64_t texts = job->sweep.calib.count, shares = job->sweep.calib_shares.count;
    if (texts > 0 && shares > 0 && texts != shares)
        return nw_fail(NW_BAD_INPUT,
                       "--calib-shares has %lld share%s for %lld --calib; give one for each, in order",
                       (long long)shares, shares == 1 ? "" : "s", (long long)texts);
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
