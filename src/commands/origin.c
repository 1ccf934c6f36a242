#include "commands/origin.h"

#include "base/hash.h"

nw_status nw_check_origin(const nw_source *store, nw_source *dense)
{
    const json_t *settings = json_object_get(nw_source_manifest(store), "settings");
    const char *origin = json_string_value(json_object_get(settings, "origin"));
    if (!origin && settings)
        return nw_fail(NW_BAD_INPUT,
                       "%s does not record the model that it was made from; give the store that nowag "
                       "compress made, or its export",
                       nw_source_path(store));
    if (!origin)
        return nw_fail(NW_BAD_INPUT, "%s is not a store; give one that nowag compress made",
                       nw_source_path(store));
    uint64_t fingerprint = 0;
    NW_TRY(nw_source_fingerprint(dense, &fingerprint));
    if (strcmp(origin, nw_hash_hex(fingerprint).text) != 0)
        return nw_fail(NW_BAD_INPUT,
                       "--dense %s is not the source of %s: its weights or config differ; give the "
                       "model that the store was made from",
                       nw_source_path(dense), nw_source_path(store));
    return NW_OK;
}
