#include "recipe/as_export.h"

#include "base/log.h"
#include "encoding/scheme.h"
#include "export/export.h"
#include "method/methods.h"

static const nw_layout *planned_layout(const void *context, int64_t block, int slot)
{
    const nw_recipe *recipe = context;
    if (block >= 0)
        return &recipe->blocks[block][slot].layout;
    if (slot >= NW_OUTERS)
        return &recipe->lookups[slot - NW_OUTERS].layout;
    const nw_outer chosen =
        slot == NW_EMBEDDING && nw_head_is_embedding(recipe->model) ? NW_HEAD : (nw_outer)slot;
    return nw_recipe_compresses(recipe, chosen) ? &recipe->outer[chosen].layout
                                                : &recipe->model->outer[slot].layout;
}

static nw_status size_as(const nw_recipe *recipe, const nw_export_format *format, int64_t *bytes)
{
    const nw_status status = format->size(&(nw_export_subject){recipe->model, planned_layout, recipe}, bytes);
    if (status != NW_OK)
        *bytes = 0;
    return status == NW_BAD_INPUT ? NW_OK : status;
}

nw_status nw_bytes_as_gguf(const nw_recipe *recipe, int64_t *bytes)
{
    return size_as(recipe, &nw_gguf_format, bytes);
}

/* For an encoding that only our own folder keeps packed. */
static nw_status tell_of_expansion(const nw_recipe *recipe, nw_encoding encoding)
{
    int64_t packed = 0, folder = 0, gguf = 0;
    NW_TRY(size_as(recipe, &nw_packed_folder_format, &packed));
    NW_TRY(size_as(recipe, &nw_dense_format, &folder));
    NW_TRY(size_as(recipe, &nw_gguf_format, &gguf));
    if (!gguf)
        nw_log("%s", nw_message());
    const bool has_target = nw_has_target(recipe->options);
    (has_target ? nw_warn
                : nw_log)("%s`export --format nowag` keeps %s matrices packed, in about %s, for "
                          "transformers. Every other export "
                          "expands them, to about %s%s; --method gguf gives a small file for llama.cpp",
                          has_target ? "the target is the size of the store, and not of a GGUF: " : "",
                          nw_encoding_name(encoding), nw_bytes_text(packed).text,
                          nw_bytes_text(gguf ? gguf : folder).text, gguf ? " as a GGUF" : "");
    return NW_OK;
}

static const nw_export_format *format_for(const nw_settings *settings)
{
    if (settings->method == NW_METHOD_SCHEME)
        return nw_schemes[settings->scheme].is_mlx ? &nw_mlx_format : &nw_compressed_tensors_format;
    return nw_format_for_encoding(nw_methods[settings->method]->encoding);
}

const nw_export_format *nw_packing_format(const nw_settings *settings)
{
    const nw_export_format *format = format_for(settings);
    return format == &nw_dense_format ? &nw_packed_folder_format : format;
}

nw_status nw_bytes_when_packed(const nw_recipe *recipe, int64_t *bytes)
{
    const nw_export_format *format = nw_packing_format(&recipe->options->settings);
    const nw_export_subject subject = {recipe->model, planned_layout, recipe};
    NW_TRY(format->check ? format->check(&subject) : NW_OK);
    return format->size(&subject, bytes);
}

nw_status nw_check_exportable(const nw_recipe_options *options, const nw_model *model)
{
    const nw_export_format *format = format_for(&options->settings);
    int64_t bytes = 0;
    return format->is_only_use ? format->size(&(nw_export_subject){.model = model}, &bytes) : NW_OK;
}

nw_status nw_check_exports(const nw_recipe *recipe)
{
    const nw_settings *settings = &recipe->options->settings;
    const nw_encoding encoding = nw_methods[settings->method]->encoding;
    const nw_export_format *format = format_for(settings);
    if (format->packs != encoding && encoding != NW_SCHEME)
        return tell_of_expansion(recipe, encoding);
    const nw_status status =
        format->check ? format->check(&(nw_export_subject){recipe->model, planned_layout, recipe}) : NW_OK;
    if (status != NW_BAD_INPUT || format->is_only_use || settings->scheme != NW_NO_SCHEME)
        return status;
    nw_warn("this store cannot be exported as %s: %s", format->title, nw_message());
    return NW_OK;
}
