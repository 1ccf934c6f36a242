/* The Modelfile with which Ollama loads a GGUF. Ollama does not run Jinja, so the file gives it a template in
 * Go's language, stop words and sampling settings. All calls are local. */
#pragma once

#include <jansson.h>

#include "base/paths.h"
#include "export/request.h"

/* How a model chats. It owns its members, and any pointer may be NULL. */
typedef struct {
    json_t *template; /* the default one's Jinja, as a string */
    bool has_tool_template;
    char *bos, *eos;
    bool adds_bos;  /* the GGUF has the runtime put BOS before each prompt */
    nw_names stops; /* the added tokens at which generation ends */
    json_t *generation_config;
} nw_chat_settings;

void nw_chat_settings_free(nw_chat_settings *chat);

/* Refuses (NW_BAD_INPUT), before long work, a `modelfile` that is someone else's file or could not be written
 * for that `output`. Makes the folders of both. */
nw_status nw_modelfile_check(const nw_export_request *request);

/* Writes it, unless one is there that its owner has edited, and adds its keys to `result`. `first_part` is
 * NULL, or the path of the first part of a GGUF that is split. */
nw_status nw_modelfile_write(const nw_export_request *request, const nw_chat_settings *chat,
                             const char *first_part, json_t *result);
