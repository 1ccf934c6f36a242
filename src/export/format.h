/* A format of `nowag export` is one row, defined beside its code and listed in export.c. `plan` and the start
 * of `compress` use the same rows, so that nothing is said only after the work. All calls are local. */
#pragma once

#include <jansson.h>

#include "export/request.h"
#include "model/model.h"

/* What is exported: a model as it is, or as a compression would leave it. */
typedef struct {
    const nw_model *model; /* may lack a source, and then only its config is judged */
    /* NULL for the model as it is. Otherwise it gives the layout of a block's matrix, or of an nw_outer if
     * `block` is negative. The parts of the lookup tables are numbered on from NW_OUTERS. */
    const nw_layout *(*planned)(const void *context, int64_t block, int slot);
    const void *context;
} nw_export_subject;

/* Of any slot. */
const nw_layout *nw_subject_layout(const nw_export_subject *subject, int64_t block, int slot);

typedef struct {
    char name[24];      /* as --format has it */
    const char *title;  /* for messages: "a GGUF" */
    const char *tag;    /* for the model card */
    const char *ending; /* of the output's name, which then chooses the format; NULL for a folder */
    const char *usage;  /* NULL, or the card's section on loading it, as Markdown */
    nw_encoding
        packs; /* the encoding that it keeps packed, while it expands the others; NW_ENCODINGS for all */
    bool is_only_use; /* of that encoding, so `compress` refuses what the format cannot take */
    bool splits;      /* it takes --split */

    /* Refuses (NW_BAD_INPUT) what it cannot hold, and warns of what it would do badly. May be NULL. */
    nw_status (*check)(const nw_export_subject *subject);
    /* The bytes that it would write under the default options. It may refuse likewise, and prints nothing. */
    nw_status (*size)(const nw_export_subject *subject, int64_t *bytes);
    /* Includes the check. `card` is the text of the model card, or NULL. The caller owns the result. */
    nw_status (*write)(const nw_export_request *request, const nw_model *model, const char *card,
                       json_t **result);
} nw_export_format;

extern const nw_export_format nw_dense_format, nw_compressed_tensors_format, nw_packed_folder_format,
    nw_mlx_format, nw_gguf_format;
