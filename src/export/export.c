#include "export/export.h"

#include <stdlib.h>

#include "export/card.h"
#include "export/folder/export.h"
#include "export/gguf/export.h"

static nw_status export_gguf(const nw_export_request *request, json_t **result)
{
    char *card = NULL;
    NW_TRY(nw_card_make(request, true, &card));
    nw_status status = nw_export_gguf(request, result);
    if (status == NW_OK && card)
        status = nw_card_write(request->card, card);
    free(card);
    return status;
}

nw_status nw_export(const nw_export_request *request, json_t **result)
{
    if (nw_is_gguf_name(request->output) && request->format != NW_FORMAT_DENSE)
        return nw_fail(NW_BAD_INPUT, "--format is for a folder, and %s names a GGUF", request->output);
    if (nw_is_gguf_name(request->output))
        return export_gguf(request, result);
    if (request->split)
        return nw_fail(NW_BAD_INPUT, "--split is for a GGUF, and %s does not end in " NW_GGUF_ENDING,
                       request->output);
    return nw_export_folder(request, result);
}
