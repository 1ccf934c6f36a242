#include "export/export.h"

#include <stdlib.h>
#include <strings.h>

#include "base/numbers.h"
#include "export/card.h"

/* The folders come first, in the order of their names. */
static const nw_export_format *const formats[] = {&nw_dense_format, &nw_compressed_tensors_format,
                                                  &nw_packed_folder_format, &nw_mlx_format, &nw_gguf_format};
const char *const nw_folder_format_names[] = {nw_dense_format.name, nw_compressed_tensors_format.name,
                                              nw_packed_folder_format.name, nw_mlx_format.name, NULL};

const nw_layout *nw_subject_layout(const nw_export_subject *subject, int64_t block, int slot)
{
    const nw_model *model = subject->model;
    if (subject->planned && (block < 0 || slot < model->blocks[block].matrix_count))
        return subject->planned(subject->context, block, slot);
    if (block < 0 && slot >= NW_OUTERS)
        return &model->lookups[slot - NW_OUTERS].layout;
    return block < 0 ? &model->outer[slot].layout : &model->blocks[block].slots[slot].layout;
}

const nw_export_format *nw_format_for_encoding(nw_encoding encoding)
{
    for (size_t i = 0; i < NW_COUNT(formats); i++)
        if (formats[i]->packs == encoding)
            return formats[i];
    return &nw_dense_format;
}

const nw_export_format *nw_format_for_name(const char *path)
{
    const char *ending = strrchr(path, '.');
    for (size_t i = 0; ending && i < NW_COUNT(formats); i++)
        if (formats[i]->ending && strcasecmp(ending, formats[i]->ending) == 0)
            return formats[i];
    return NULL;
}

static nw_status takes(const nw_export_format *format, const nw_config *config, bool *is_taken)
{
    nw_model model;
    int64_t bytes = 0;
    nw_status status = nw_model_describe(config, &model);
    if (status == NW_OK)
        status = format->size(&(nw_export_subject){.model = &model}, &bytes);
    nw_model_close(&model);
    *is_taken = status == NW_OK;
    return status == NW_BAD_INPUT ? NW_OK : status;
}

nw_status nw_stays_exportable(const nw_config *before, const nw_config *after, bool *stays)
{
    *stays = true;
    for (size_t i = 0; *stays && i < NW_COUNT(formats); i++) {
        bool was_taken = false;
        NW_TRY(takes(formats[i], before, &was_taken));
        NW_TRY(was_taken ? takes(formats[i], after, stays) : NW_OK);
    }
    return NW_OK;
}

static nw_status choose_format(const nw_export_request *request, const nw_export_format **format)
{
    const nw_export_format *named = nw_format_for_name(request->output);
    *format = named ? named : formats[request->format];
    if (named && request->format != 0)
        return nw_fail(NW_BAD_INPUT, "--format is for a folder, and %s names %s", request->output,
                       named->title);
    if (request->split && !(*format)->splits)
        return nw_fail(NW_BAD_INPUT, "--split is for a GGUF, and %s does not end in %s", request->output,
                       nw_gguf_format.ending);
    if (request->modelfile && *format != &nw_gguf_format)
        return nw_fail(NW_BAD_INPUT, "--modelfile is for a GGUF, and %s does not end in %s", request->output,
                       nw_gguf_format.ending);
    return NW_OK;
}

nw_status nw_export(const nw_export_request *request, json_t **result)
{
    const nw_export_format *format = NULL;
    NW_TRY(choose_format(request, &format));
    nw_model model = {0};
    char *card = NULL;
    nw_status status = nw_model_open(request->model, &model);
    if (status == NW_OK)
        status = nw_card_make(request, format, model.source, &card);
    if (status == NW_OK)
        status = format->write(request, &model, card, result);
    free(card);
    nw_model_close(&model);
    return status;
}
