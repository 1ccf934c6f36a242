#include "model/config/family.h"

#include <ctype.h>
#include <stdio.h>
#include <strings.h>

#include "base/numbers.h"
#include "model/families/families.h"

static const nw_family *const lines[] = {
    nw_llama_families,    nw_mistral_families,     nw_qwen_families,       nw_gpt2_families,
    nw_granite_families,  nw_deepseek_families,    nw_gemma_families,      nw_phi_families,
    nw_gemma4_families,   nw_qwen_hybrid_families, nw_gpt_oss_families,    nw_glm_families,
    nw_nemotron_families, nw_minimax_families,     nw_deepseek_v4_families};

const nw_family *nw_family_at(int32_t index)
{
    for (size_t line = 0; line < NW_COUNT(lines); line++)
        for (const nw_family *family = lines[line]; family->model_type; family++)
            if (index-- == 0)
                return family;
    return NULL;
}

/* A shared start counts most, since a maker's name comes first. Shared pairs of letters break ties. */
static int64_t likeness(const char *one, const char *other)
{
    int64_t start = 0, pairs = 0;
    while (one[start] && tolower((unsigned char)one[start]) == tolower((unsigned char)other[start]))
        start++;
    for (const char *at = other; at[0] && at[1]; at++)
        pairs += strstr(one, (char[]){at[0], at[1], 0}) ? 2 : -1;
    return (start > 2 ? 16 * start : 0) + pairs;
}

static int32_t choose_by(nw_keys *keys, bool by_class, const char *name, bool is_text_model)
{
    char list[NW_MESSAGE_BYTES / 2] = "";
    const char *nearest = NULL;
    for (int32_t index = 0; nw_family_at(index); index++) {
        const nw_family *family = nw_family_at(index);
        const char *own = by_class ? family->class_name : family->model_type;
        if (is_text_model && (family->text_type || family->is_multimodal))
            continue;
        if (strcasecmp(own, name) == 0)
            return index;
        nearest = !nearest || likeness(name, own) > likeness(name, nearest) ? own : nearest;
        (void)snprintf(list + strlen(list), sizeof list - strlen(list), "%s%s", list[0] ? ", " : "",
                       family->model_type);
    }
    nw_keys_refuse(
        keys, "%s '%.100s' is not supported; the nearest that we have is %s, and the supported ones are %s",
        by_class ? "the architecture" : "model_type", name, nearest, list);
    return 0;
}

int32_t nw_choose_family(nw_keys *keys, const char *text_type)
{
    const char *type = nw_key_text(keys, "model_type", text_type);
    const char *class_name = json_string_value(json_array_get(nw_key(keys, "architectures"), 0));
    if (type || class_name)
        return choose_by(keys, !type, type ? type : class_name, text_type != NULL);
    nw_keys_refuse(keys, "it has no model_type; give the config.json of a Hugging Face model");
    return 0;
}

const char *nw_family_module(const nw_family *family, const char *kind)
{
    for (const nw_module *module = family->names->modules; module->kind; module++)
        if (strcmp(module->kind, kind) == 0)
            return module->module;
    return NULL;
}

const char *nw_model_type(const nw_config *config)
{
    return nw_family_of(config)->model_type;
}

const char *nw_gguf_architecture(const nw_config *config)
{
    return nw_family_of(config)->gguf_architecture;
}
