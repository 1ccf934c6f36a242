#include "model/config/family.h"

#include "base/numbers.h"
#include "model/families/families.h"

static const nw_family *const lines[] = {nw_llama_families, nw_mistral_families, nw_qwen_families, nw_gpt2_families,
    nw_granite_families, nw_deepseek_families, nw_gemma_families, nw_phi_families};

const nw_family *nw_family_at(int32_t index)
{
    for (size_t line = 0; line < NW_COUNT(lines); line++)
        for (const nw_family *family = lines[line]; family->model_type; family++)
            if (index-- == 0)
                return family;
    return NULL;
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
