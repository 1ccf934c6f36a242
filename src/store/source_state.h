/* What the files behind source.h share. Private to this folder. */
#pragma once

#include "store/file_watch.h"
#include "store/packed_folder.h"
#include "store/read_ahead.h"
#include "store/shard/shard.h"
#include "store/source.h"

/* One file is open at a time, since a model may have hundreds. */
struct nw_source {
    nw_path path, folder; /* a GGUF has no folder */
    nw_source_need need;
    nw_entries entries;
    int64_t open_file; /* or -1 */

    nw_names files; /* of a Hugging Face folder or a GGUF */
    int descriptor;
    nw_pool packings;
    nw_packed_folder packed;
    nw_file_watch watch;       /* of `files`, in their order, and then of any other file that has been read */
    nw_read_ahead *read_ahead; /* NULL until the first hint */

    nw_manifest manifest; /* of a store */
    bool *verified;       /* [blocks + 1] */
    nw_container *container;
};

static inline bool nw_source_is_store(const nw_source *source)
{
    return source->manifest.root != NULL;
}

/* Opens that shard or weight file in place of the last. */
nw_status nw_source_use_file(nw_source *source, int64_t file);

/* Of any source but a store. */
nw_file_reader nw_source_reader(nw_source *source);

nw_status nw_refuse_unfinished(const nw_source *source);
