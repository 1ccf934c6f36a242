/* The model card of an export: Markdown under a head of YAML, as the Hugging Face hub reads it. All calls are
 * local. */
#pragma once

#include "export/format.h"

/* The text for the model in `source`, for free(). It is NULL for a GGUF without --card, and for a dense model
 * of which there is nothing to say. Refuses another model's --scores, a bad --base-model, and a --card that
 * is someone else's file.
 */
nw_status nw_card_make(const nw_export_request *request, const nw_export_format *format, nw_source *source,
                       char **text);

/* Writes it, or without a text removes an earlier one; unless a card is there that its owner has edited. */
nw_status nw_card_write(const char *path, const char *text);

/* Whether the file is a card of ours, edited or not. */
nw_status nw_detect_card(const char *path, bool *is_card);
