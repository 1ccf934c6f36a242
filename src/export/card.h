/* The model card of an export: Markdown under a head of YAML, as the Hugging Face hub reads it. All calls are
 * local. */
#pragma once

#include <stdio.h>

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

/* The parts of any card. */

/* As Markdown that shows exactly this text, on one line, and links to nothing. */
void nw_card_print_text(FILE *card, const char *text);

/* The head, with tags up to a NULL, then the title, and a list that names the model, its licence and the data
 * of a job's `record`. */
void nw_card_print_opening(FILE *card, const json_t *provenance, const json_t *record,
                           const char *const *tags, bool is_compressed);

/* The provenance of the request's model under its --base-model, for the caller to free. It may be empty. */
nw_status nw_card_provenance(const nw_export_request *request, json_t **provenance);

/* The whole text of a card from what was printed, for free(); or NULL with the message set. */
char *nw_card_seal(const char *body);
