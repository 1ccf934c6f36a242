/* The input is a manifest up to its checksum, which is added so that the parser is reached. */
#include "store/manifest.h"

#include <unistd.h>

#include "base/hash.h"
#include "fuzz.h"
#include "parse/bounded_json.h"
#include "store/store.h"

/* Describing a store needs shards of the right sizes, and no more. */
static void describe(const nw_manifest *manifest)
{
    for (int64_t slot = 0; slot <= manifest->blocks; slot++) {
        int64_t bytes = nw_json_count(json_object_get(manifest->shards[slot], "bytes"));
        if (bytes >= 0 && truncate(fuzz_file(nw_manifest_shard_name(manifest, slot).text, "", 0), bytes) != 0)
            return;
    }
    json_t *description = NULL;
    if (nw_store_describe(fuzz_folder(), false, &description) == NW_OK)
        json_decref(description);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    char *text = nw_format("%*s%s\"}\n", (int)size, "", nw_hash_hex(nw_hash(data, size, 0)).text);
    size_t length = strlen(text);
    memcpy(text, data, size);
    fuzz_file(NW_MANIFEST_NAME, text, length);
    free(text);

    nw_manifest manifest;
    if (nw_manifest_read(fuzz_folder(), &manifest, NULL) == NW_OK)
        describe(&manifest);
    json_t *settings = manifest.settings ? json_incref(manifest.settings) : json_object();
    nw_manifest salvaged;
    if (nw_manifest_create(&salvaged, settings, manifest.blocks) == NW_OK)
        (void)nw_manifest_salvage(fuzz_folder(), &salvaged);
    nw_manifest_free(&salvaged);
    nw_manifest_free(&manifest);
    json_decref(settings);
    return 0;
}
