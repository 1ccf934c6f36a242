/* `nowag export`, and the table of its formats. All calls are local. */
#pragma once

#include "export/format.h"

/* The values of --format, which chooses among the folders, up to a NULL. */
extern const char *const nw_folder_format_names[];

/* The format that is made for an encoding, or else the dense folder. */
const nw_export_format *nw_format_for_encoding(nw_encoding encoding);
/* The format that a name's ending chooses, in any letter case, or NULL. */
const nw_export_format *nw_format_for_name(const char *path);

/* Whether every format that takes a model of the config `before` also takes one of `after`. */
nw_status nw_stays_exportable(const nw_config *before, const nw_config *after, bool *stays);

/* The caller owns the result. */
nw_status nw_export(const nw_export_request *request, json_t **result);
