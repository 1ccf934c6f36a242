/* A store's manifest.json: the job's settings, and a record of each finished shard. */
#pragma once

#include "base/paths.h"
#include "store/entry.h"

#define NW_MANIFEST_NAME "manifest.json"
#define NW_REST_NAME "rest.h5"
/* Text near the start of every shard. */
#define NW_SHARD_MARK "nowag_shard_version"

/* A store has the lowest version that has all its encodings, so that older readers open what they can. The
 * shards' own layout is the same in every version. */
enum { NW_FORMAT_VERSION = 4, NW_SHARD_VERSION = 1 };

/* Start from {0}. Owns its values. A block's record has "tensors" only in its text, which takes a tenth of
 * the room, and need not be printed again whenever the file is written. */
typedef struct {
    int version;
    int64_t blocks;
    bool complete;
    json_t *settings;
    json_t **shards; /* [blocks + 1]: the blocks' records and then the rest's; NULL where unfinished */
    char **lines;    /* [blocks + 1]: the text of each */
    json_t *root;    /* the file with those records, if it was read from one */
} nw_manifest;

typedef struct {
    char text[32];
} nw_shard_name;

/* The file of manifest->shards[slot]. */
nw_shard_name nw_manifest_shard_name(const nw_manifest *manifest, int64_t slot);
int64_t nw_manifest_blocks_done(const nw_manifest *manifest);

/* Whether the folder holds a manifest or a shard that we wrote, however damaged the others are. */
nw_status nw_detect_store(const char *folder, bool *is_store);

nw_status nw_manifest_create(nw_manifest *manifest, const json_t *settings, int64_t blocks);
void nw_manifest_free(nw_manifest *manifest);

/* Checks the checksum and every record. *damaged, unless NULL, tells a file that is lost or fails its
 * checksum from one that we cannot use for another reason. */
nw_status nw_manifest_read(const char *folder, nw_manifest *manifest, bool *damaged);
nw_status nw_manifest_write(const char *folder, const nw_manifest *manifest);

/* The list of the records of a finished shard's tensors. The caller owns it. */
nw_status nw_manifest_tensors(const nw_manifest *manifest, int64_t slot, json_t **tensors);
void nw_manifest_drop(nw_manifest *manifest, int64_t slot);

nw_status nw_manifest_settings_hash(const nw_manifest *manifest, uint64_t *hash);

/* Seals `record`, which has "bytes", "hash" and "tensors", and takes it over. */
nw_status nw_manifest_add(nw_manifest *manifest, int64_t slot, json_t *record);

/* Fills a new manifest with the records of a damaged file that are whole and were sealed under the same
 * settings. */
nw_status nw_manifest_salvage(const char *folder, nw_manifest *manifest);
