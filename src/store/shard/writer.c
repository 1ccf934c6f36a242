/* Writing one shard under its partial name, and committing it. */
#include <stdlib.h>

#include "base/file.h"
#include "base/hash.h"
#include "base/memory.h"
#include "base/stop.h"
#include "store/huggingface/folder.h"
#include "store/shard/shard.h"
#include "store/store_state.h"

struct nw_shard {
    nw_store *store;
    int64_t slot;
    nw_durable file;
    nw_container *container;
    json_t *tensors, *side_files;
};

nw_status nw_shard_create(nw_store *store, int64_t number, nw_shard **shard)
{
    *shard = NULL;
    if (number < NW_SHARD_REST || number >= store->manifest.blocks)
        return nw_fail(NW_FAILED, "%s has no place for shard %lld", store->folder.text, (long long)number);
    nw_shard *made = nw_alloc(1, sizeof *made);
    if (!made)
        return NW_FAILED;
    made->store = store;
    made->slot = nw_store_slot(store, number);
    const nw_shard_name name = nw_manifest_shard_name(&store->manifest, made->slot);
    made->tensors = json_array();
    made->side_files = json_array();
    nw_status status = nw_durable_create(&made->file, nw_path_join(store->folder.text, name.text).text);
    if (status == NW_OK)
        status = nw_container_create(made->file.temporary, &made->container);
    if (status != NW_OK)
        return nw_shard_close(made, status);
    if (store->skips_zstd)
        nw_container_skip_zstd(made->container);
    *shard = made;
    return NW_OK;
}

static nw_status append(json_t *list, json_t *item, const char *name)
{
    return json_array_append_new(list, item) == 0 ? NW_OK : nw_fail(NW_FAILED, "cannot record %s", name);
}

nw_status nw_shard_put(nw_shard *shard, const char *name, const nw_tensor *tensor, const json_t *notes)
{
    nw_entry entry = nw_entry_from_layout(name, &tensor->layout);
    NW_TRY(nw_shard_write_tensor(shard->container, name, tensor));
    return append(shard->tensors, nw_entry_record(&entry, notes), name);
}

typedef struct {
    nw_source *source;
    const nw_entry *entry;
} copy_input;

static nw_status supply_from_source(void *context, int64_t offset, int64_t size, void *bytes)
{
    const copy_input *input = context;
    if (nw_stop_requested())
        return nw_stop_status();
    return nw_source_read_checked(input->source, input->entry, offset, size, bytes);
}

nw_status nw_shard_copy(nw_shard *shard, nw_source *source, const nw_entry *entry, const json_t *notes)
{
    if (nw_entry_is_plain(entry)) {
        nw_array array = nw_plain_array(entry);
        NW_TRY(
            nw_container_write(shard->container, &array, supply_from_source, &(copy_input){source, entry}));
        return append(shard->tensors, nw_entry_record(entry, notes), entry->name);
    }
    if (nw_stop_requested())
        return nw_stop_status();
    nw_tensor tensor;
    NW_TRY(nw_source_read(source, entry, &tensor));
    nw_status status = nw_shard_put(shard, entry->name, &tensor, notes);
    nw_tensor_free(&tensor);
    return status;
}

static nw_status put_side_file(nw_shard *shard, const char *name, const char *bytes, int64_t size)
{
    nw_array array = nw_side_file_array(name, size);
    NW_TRY(nw_shard_write_array(shard->container, &array, bytes));
    return append(shard->side_files, json_pack("{ss sI}", "name", name, "bytes", (json_int_t)size), name);
}

static nw_status copy_side_file(nw_shard *shard, nw_source *source, const char *name)
{
    char *bytes = NULL;
    int64_t size = 0;
    NW_TRY(nw_source_read_side_file(source, name, &bytes, &size));
    nw_status status = put_side_file(shard, name, bytes, size);
    free(bytes);
    return status;
}

nw_status nw_shard_copy_side_files(nw_shard *shard, nw_source *source, const char *config)
{
    nw_names names;
    nw_status status = nw_source_side_files(source, &names);
    for (int64_t i = 0; status == NW_OK && i < names.count; i++) {
        if (config && strcmp(names.items[i], NW_CONFIG_NAME) == 0)
            status = put_side_file(shard, NW_CONFIG_NAME, config, (int64_t)strlen(config));
        else
            status = copy_side_file(shard, source, names.items[i]);
    }
    nw_names_free(&names);
    return status;
}

static nw_status commit(nw_shard *shard)
{
    nw_store *store = shard->store;
    uint64_t hash = 0;
    int64_t size = 0;
    NW_TRY(store->source ? nw_source_check_unchanged(store->source) : NW_OK);
    NW_TRY(nw_claim_confirm(shard->file.path)); /* a successor will have removed the file */
    NW_TRY(nw_hash_file(shard->file.temporary, &hash, &size));
    NW_TRY(nw_durable_close(&shard->file, NW_OK));
    json_t *record =
        json_pack("{sI ss sO sO* ss*}", "bytes", (json_int_t)size, "hash", nw_hash_hex(hash).text, "tensors",
                  shard->tensors, "side_files", json_array_size(shard->side_files) ? shard->side_files : NULL,
                  "kernels", store->kernels[0] ? store->kernels : NULL);
    NW_TRY(nw_manifest_add(&store->manifest, shard->slot, record));
    json_decref(store->read_tensors);
    store->read_tensors = NULL;
    return nw_manifest_write(store->folder.text, &store->manifest);
}

nw_status nw_shard_close(nw_shard *shard, nw_status status)
{
    if (!shard)
        return status;
    status = nw_container_close(shard->container, status);
    if (status == NW_OK)
        status = commit(shard);
    status = nw_durable_close(&shard->file, status);
    json_decref(shard->tensors);
    json_decref(shard->side_files);
    nw_free(shard);
    return status;
}
