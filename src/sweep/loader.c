#include "sweep/loader.h"

#include <omp.h>
#include <stdio.h>

#include "base/memory.h"
#include "base/numbers.h"
#include "base/stop.h"
#include "cluster/cores.h"
#include "encoding/encoding.h"
#include "export/served.h"
#include "model/weights.h"

static bool is_coordinator(const nw_loader *loader)
{
    return nw_cluster_rank(loader->cluster) == 0;
}

static nw_status open_loader(nw_cluster *cluster, const char *path, bool is_served, const char *original,
                             nw_loader *loader)
{
    *loader = (nw_loader){.cluster = cluster, .threads = omp_get_max_threads(), .wanted = -1};
    nw_model *model = &loader->model;
    NW_TRY(nw_cluster_agree(cluster, !is_coordinator(loader) ? NW_OK
                                     : is_served             ? nw_model_open_served(path, original, model)
                                                             : nw_model_open(path, model)));
    nw_config config = model->config;
    nw_cluster_broadcast(cluster, &config, sizeof config, 0);
    NW_TRY(nw_cluster_agree(cluster, is_coordinator(loader) ? NW_OK : nw_model_describe(&config, model)));
    model->path = path;
    nw_cluster_broadcast(cluster, model->outer, sizeof model->outer, 0);
    nw_cluster_broadcast(cluster, model->lookups, model->lookup_count * (int64_t)sizeof *model->lookups, 0);
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + config.blocks; shape++)
        nw_cluster_broadcast(cluster, shape->slots, shape->slot_count * (int64_t)sizeof *shape->slots, 0);
    return nw_find_readers(cluster, model, is_served, &loader->readers);
}

nw_status nw_loader_open(nw_cluster *cluster, const char *path, nw_loader *loader)
{
    return open_loader(cluster, path, false, NULL, loader);
}

nw_status nw_loader_open_served(nw_cluster *cluster, const char *path, const char *original,
                                nw_loader *loader)
{
    return open_loader(cluster, path, true, original, loader);
}

/* The write comes first, since it frees memory that the read will take. */
static nw_status run_pending(nw_loader *loader)
{
    nw_deferred_write *writer = loader->writer;
    int64_t wanted = loader->wanted;
    loader->writer = NULL;
    loader->wanted = -1;
    if (writer)
        NW_TRY(writer(loader->write_context));
    if (wanted < 0)
        return NW_OK;
    nw_block_free(&loader->ahead);
    return nw_model_read_block(&loader->model, wanted, &loader->ahead);
}

static void *run_in_background(void *context)
{
    nw_loader *loader = context;
    nw_cores_unpin_thread();
    omp_set_num_threads(loader->threads);
    loader->status = run_pending(loader);
    nw_release_free_memory();
    if (loader->status != NW_OK) {
        (void)snprintf(loader->message, sizeof loader->message, "%s", nw_message());
        nw_stop_request(); /* the ranks might otherwise work for an hour before anyone looks */
    }
    return NULL;
}

static nw_status wait_for_thread(nw_loader *loader)
{
    if (!loader->running)
        return NW_OK;
    pthread_join(loader->thread, NULL);
    loader->running = false;
    /* A read that was stopped is simply made again if it is wanted. */
    bool failed = loader->status != NW_OK && loader->status != NW_STOPPED;
    return failed ? nw_fail(loader->status, "%s", loader->message) : NW_OK;
}

nw_status nw_loader_wait(nw_loader *loader)
{
    NW_TRY(wait_for_thread(loader));
    loader->wanted = -1;
    return run_pending(loader);
}

void nw_loader_defer(nw_loader *loader, nw_deferred_write *writer, void *context)
{
    loader->writer = writer;
    loader->write_context = context;
}

void nw_loader_close(nw_loader *loader)
{
    if (loader->running)
        pthread_join(loader->thread, NULL);
    nw_block_free(&loader->ahead);
    nw_readers_close(&loader->readers);
    nw_model_close(&loader->model);
    *loader = (nw_loader){0};
}

/* Gives the tensor arrays that its node holds once. What the coordinator had moves into them. */
static nw_status move_to_node(nw_cluster *cluster, const nw_layout *layout, nw_tensor *tensor)
{
    nw_tensor shared = {.layout = *layout};
    nw_tensor_array arrays[NW_TENSOR_PARTS];
    bool failed = false;
    for (int i = 0, count = nw_layout_arrays(layout, arrays); i < count; i++) {
        const int64_t size = nw_array_memory_bytes(&arrays[i]);
        char *data = nw_cluster_alloc_shared(cluster, size + NW_TENSOR_SLACK);
        memcpy((char *)&shared + arrays[i].field, &data, sizeof data);
        if (data && tensor->layout.rows)
            nw_copy_threaded(data, nw_array_data(tensor, &arrays[i]), size);
        failed |= !data;
    }
    nw_tensor_free(tensor);
    *tensor = shared;
    if (failed)
        nw_tensor_free(tensor);
    return failed ? NW_FAILED : NW_OK;
}

static void send_parts(nw_cluster *cluster, const nw_tensor *tensor, bool shared)
{
    nw_span parts[NW_TENSOR_PARTS];
    for (int part = 0, count = nw_tensor_parts(tensor, parts); part < count; part++)
        (shared ? nw_cluster_publish : nw_cluster_broadcast)(cluster, parts[part].bytes, parts[part].size, 0);
}

/* The coordinator has a tensor of that layout, and the others none. */
static nw_status send_tensor(nw_cluster *cluster, const nw_layout *layout, bool may_share, nw_tensor *tensor)
{
    const bool shared = may_share && layout->rows > 1;
    if (!layout->rows)
        return NW_OK;
    if (shared && nw_cluster_ranks_sharing_memory(cluster) > 1)
        NW_TRY(nw_cluster_agree(cluster, move_to_node(cluster, layout, tensor)));
    else
        NW_TRY(nw_cluster_agree(cluster,
                                nw_cluster_rank(cluster) == 0 ? NW_OK : nw_tensor_alloc(tensor, layout)));
    send_parts(cluster, tensor, shared);
    return NW_OK;
}

static nw_status send_unknown(nw_cluster *cluster, nw_status status, bool may_share, nw_tensor *tensor)
{
    NW_TRY(nw_cluster_agree(cluster, status));
    nw_layout layout = tensor->layout;
    nw_cluster_broadcast(cluster, &layout, sizeof layout, 0);
    return send_tensor(cluster, &layout, may_share, tensor);
}

nw_status nw_broadcast_tensor(nw_cluster *cluster, nw_status status, nw_tensor *tensor)
{
    return send_unknown(cluster, status, false, tensor);
}

static nw_status take_block(nw_loader *loader, int64_t index, nw_block *block)
{
    NW_TRY(wait_for_thread(loader));
    if (loader->ahead.shape != &loader->model.blocks[index]) {
        loader->wanted = index;
        NW_TRY(run_pending(loader));
    }
    *block = loader->ahead;
    loader->ahead = (nw_block){0};
    return NW_OK;
}

/* `status` is the coordinator's from reading them, and the other ranks' from making the block. */
static nw_status send_slots(const nw_loader *loader, nw_status status, nw_range slots, nw_block *block)
{
    NW_TRY(nw_cluster_agree(loader->cluster, status));
    for (int64_t slot = slots.first; slot < slots.first + slots.count; slot++)
        NW_TRY(send_tensor(loader->cluster, &block->shape->slots[slot].layout, true, &block->tensors[slot]));
    return NW_OK;
}

nw_status nw_load_slots(nw_loader *loader, nw_range slots, nw_block *block)
{
    nw_status status = nw_loader_wait(loader);
    for (int64_t slot = slots.first;
         slot < slots.first + slots.count && is_coordinator(loader) && status == NW_OK; slot++)
        status = nw_model_read(&loader->model, &block->shape->slots[slot], &block->tensors[slot]);
    return send_slots(loader, status, slots, block);
}

nw_status nw_load_block(nw_loader *loader, int64_t index, int64_t next, nw_block *block)
{
    nw_block_free(block);
    const nw_block_shape *shape = &loader->model.blocks[index];
    nw_status status =
        is_coordinator(loader) ? take_block(loader, index, block) : nw_block_create(shape, block);
    NW_TRY(send_slots(loader, status, (nw_range){0, shape->non_expert_matrices}, block));
    NW_TRY(send_slots(loader, NW_OK, (nw_range){shape->matrix_count, shape->slot_count - shape->matrix_count},
                      block));
    if (is_coordinator(loader) && loader->reads_ahead) {
        loader->wanted = next;
        /* If no thread can be had, the pending work is done when its result is needed. */
        loader->running = pthread_create(&loader->thread, NULL, run_in_background, loader) == 0;
    }
    return NW_OK;
}

nw_status nw_load_rows(nw_loader *loader, const nw_slot *slot, nw_range rows, nw_tensor *tensor)
{
    nw_tensor_free(tensor);
    nw_status status = nw_loader_wait(loader);
    if (status == NW_OK)
        status = nw_stop_status();
    if (status == NW_OK && is_coordinator(loader))
        status = nw_model_read_rows(&loader->model, slot, rows, tensor);
    return send_unknown(loader->cluster, status, true, tensor);
}

nw_status nw_load_outer(nw_loader *loader, nw_outer which, int64_t first, int64_t count, nw_tensor *tensor)
{
    return nw_load_rows(loader, &loader->model.outer[which], (nw_range){first, count}, tensor);
}

nw_status nw_load_outer_values(nw_loader *loader, nw_outer_values *outer)
{
    const nw_model *model = &loader->model;
    *outer = (nw_outer_values){.config = &model->config};
    nw_tensor tensor = {0};
    nw_status status = NW_OK;
    for (nw_outer which = 0; which < NW_OUTERS && status == NW_OK; which++) {
        if (nw_is_table(which) || !model->outer[which].layout.rows)
            continue;
        status = nw_load_outer(loader, which, 0, model->outer[which].layout.rows, &tensor);
        if (status == NW_OK)
            status = nw_cluster_agree(loader->cluster, nw_keep_outer(model, which, &tensor, outer));
    }
    nw_tensor_free(&tensor);
    return status;
}

nw_status nw_move_tensor(nw_cluster *cluster, nw_status status, nw_tensor *tensor, int from, int to)
{
    NW_TRY(nw_cluster_agree(cluster, status));
    if (from == to)
        return NW_OK;
    const int rank = nw_cluster_rank(cluster);
    nw_layout layout = tensor->layout;
    nw_cluster_move(cluster, &layout, sizeof layout, from, to);
    const bool needs_room = rank == to && memcmp(&tensor->layout, &layout, sizeof layout) != 0;
    if (needs_room)
        nw_tensor_free(tensor);
    NW_TRY(nw_cluster_agree(cluster, needs_room ? nw_tensor_alloc(tensor, &layout) : NW_OK));
    nw_span parts[NW_TENSOR_PARTS];
    for (int part = 0, count = rank == from || rank == to ? nw_tensor_parts(tensor, parts) : 0; part < count;
         part++)
        nw_cluster_move(cluster, parts[part].bytes, parts[part].size, from, to);
    if (rank == from)
        nw_tensor_free(tensor);
    return NW_OK;
}
