/* The model card of an export: Markdown under a head of YAML, as the Hugging Face hub reads it. All calls are
 * local. */
#pragma once

#include "base/status.h"
#include "export/request.h"

/* The text for request->model, for free(). It is NULL for a GGUF without --card, and for a dense model of
 * which there is nothing to say. Refuses a bad --scores or --base-model, and a --card that is someone else's
 * file.
 */
nw_status nw_card_make(const nw_export_request *request, bool is_gguf, char **text);

/* Writes it, or without a text removes an earlier one; unless a card is there that its owner has edited. */
nw_status nw_card_write(const char *path, const char *text);

/* Whether the file is a card of ours, edited or not. */
nw_status nw_detect_card(const char *path, bool *is_card);
