/* A Hugging Face folder as people really have it. */
#pragma once

#include "base/paths.h"
#include "store/entry.h"

#define NW_CONFIG_NAME "config.json"
#define NW_CARD_NAME "README.md"
#define NW_WEIGHTS_NAME "model.safetensors"
#define NW_INDEX_NAME "model.safetensors.index.json"
#define NW_TEMPLATES_FOLDER "additional_chat_templates"
#define NW_WEIGHTS_KEY "transformers_weights"

/* The folder that holds the files: `path` itself, or the snapshot of a cache's models--x--y folder. */
nw_status nw_folder_locate(const char *path, nw_path *folder);

/* As nw_list_folder, with the files in NW_TEMPLATES_FOLDER in its place, named by their paths. */
nw_status nw_folder_list(const char *folder, nw_names *names);

/* The weight file or index that the config's NW_WEIGHTS_KEY puts in place of the usual ones, or "". */
nw_status nw_folder_named_weights(const char *folder, nw_path *name);

/* Checks every weight file. An entry's `file` is the position of its file's path in `files`. The caller frees
 * both lists, after a failure too. */
nw_status nw_folder_scan(const char *folder, nw_names *files, nw_entries *entries);

/* Whether a file of this name travels with a model: config, tokenizer, chat template, licence, and what else
 * a loader reads. */
bool nw_is_side_file(const char *name);
/* Whether it is one of the last. A fingerprint leaves those out, since older stores lack them. */
bool nw_is_loader_file(const char *name);
/* Whether it is a chat template in NW_TEMPLATES_FOLDER. No other side file has a slash in its name. */
bool nw_is_named_template(const char *name);

nw_status nw_folder_side_files(const char *folder, nw_names *names);
/* As nw_read_side_file. */
nw_status nw_folder_read_side_file(const char *folder, const char *name, char **bytes, int64_t *size);
/* config.json as it lies there. *config is the caller's, and NULL if there is none. */
nw_status nw_folder_read_config(const char *folder, json_t **config);
