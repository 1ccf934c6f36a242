#include "store/huggingface/targets.h"

#include <fnmatch.h>
#include <stdio.h>

#include "base/memory.h"
#include "store/huggingface/experts.h"
#include "text/tokenizer/pattern.h"

#define EXPRESSION_MARK "re:"

typedef struct {
    const nw_quantized_scheme *scheme; /* NULL for modules that are left dense */
    nw_pattern *expression;
    const char *path; /* without an expression: a module or a parent of some, or NULL for any */
    bool has_wildcards;
} rule;

/* The first rule that matches decides. */
struct nw_targets {
    nw_matcher *matcher;
    size_t count;
    rule rules[];
};

/* What comes before the blocks differs with the class that wraps a model. */
static const char *from_blocks(const char *name)
{
    const char *blocks = strstr(name, "layers.");
    return blocks && !strstr(name, "mtp") && !strstr(name, "vis") && !strstr(name, "audio") ? blocks : name;
}

static nw_status add_rules(const json_t *patterns, const nw_quantized_scheme *scheme, nw_targets *targets)
{
    for (size_t i = 0; i < json_array_size(patterns); i++) {
        const char *text = json_string_value(json_array_get(patterns, i));
        if (!text || strcmp(text, "Linear") == 0)
            continue;
        rule *added = &targets->rules[targets->count++];
        *added = (rule){scheme, NULL, from_blocks(text), strchr(text, '*') != NULL};
        if (strncmp(text, EXPRESSION_MARK, strlen(EXPRESSION_MARK)) != 0)
            continue;
        const char *expression = text + strlen(EXPRESSION_MARK);
        if (nw_pattern_compile((nw_text){expression, (int64_t)strlen(expression)}, false,
                               &added->expression) != NW_OK)
            return nw_fail(NW_BAD_INPUT, NW_QUANTIZATION_KEY " has the faulty pattern \"%.100s\"", text);
    }
    return NW_OK;
}

static bool is_for_any(const nw_quantized_scheme *scheme)
{
    bool found = !scheme->targets;
    for (size_t i = 0; i < json_array_size(scheme->targets); i++) {
        const char *text = json_string_value(json_array_get(scheme->targets, i));
        found |= text && strcmp(text, "Linear") == 0;
    }
    return found;
}

nw_status nw_targets_create(const nw_quantization *quantization, nw_targets **targets)
{
    const nw_quantized_scheme *schemes = quantization->schemes;
    size_t most = json_array_size(quantization->ignored);
    for (int i = 0; i < quantization->count; i++)
        most += 1 + json_array_size(schemes[i].targets);
    nw_targets *made = *targets = nw_alloc(1, sizeof *made + most * sizeof(rule));
    if (!made)
        return NW_FAILED;
    made->matcher = nw_matcher_create();
    NW_TRY(made->matcher ? add_rules(quantization->ignored, NULL, made) : NW_FAILED);
    for (int i = 0; i < quantization->count; i++)
        NW_TRY(add_rules(schemes[i].targets, &schemes[i], made));
    for (int i = 0; i < quantization->count; i++)
        if (is_for_any(&schemes[i]))
            made->rules[made->count++] = (rule){.scheme = &schemes[i]};
    return NW_OK;
}

void nw_targets_free(nw_targets *targets)
{
    if (!targets)
        return;
    for (size_t i = 0; i < targets->count; i++)
        nw_pattern_free(targets->rules[i].expression);
    nw_matcher_free(targets->matcher);
    nw_free(targets);
}

/* Whether the rule's path is some whole parts of the module's name. */
static bool has_path(const char *module, const rule *given)
{
    if (given->has_wildcards) {
        nw_entry_name parent;
        (void)snprintf(parent.text, sizeof parent.text, "%s.*", given->path);
        return fnmatch(given->path, module, 0) == 0 || fnmatch(parent.text, module, 0) == 0;
    }
    const char *found = strstr(module, given->path), *end = found ? found + strlen(given->path) : NULL;
    return found && (found == module || found[-1] == '.') && (*end == '\0' || *end == '.');
}

const nw_quantized_scheme *nw_targets_find(const nw_targets *targets, const char *name)
{
    const char *dot = strrchr(name, '.');
    nw_entry_name module;
    (void)snprintf(module.text, sizeof module.text, "%.*s", dot ? (int)(dot - name) : NW_MAX_NAME_BYTES,
                   name);
    const nw_text text = {module.text, (int64_t)strlen(module.text)};
    const char *within = from_blocks(module.text);
    for (const rule *at = targets->rules; at < targets->rules + targets->count; at++) {
        int64_t start = -1, end = 0;
        if (at->scheme && at->scheme->is_for_experts && nw_experts_find_number(name).end == 0)
            continue;
        if (at->expression
                ? nw_pattern_find(at->expression, targets->matcher, text, 0, &start, &end) == NW_OK &&
                      start == 0
                : !at->path || has_path(within, at))
            return at->scheme;
    }
    return NULL;
}
