#include "sweep/feed.h"

#include <omp.h>
#include <stdio.h>

#include "base/memory.h"
#include "base/stop.h"
#include "cluster/cores.h"

static bool is_coordinator(const nw_feed *feed)
{
    return nw_cluster_rank(feed->cluster) == 0;
}

nw_status nw_feed_open(nw_cluster *cluster, const char *path, nw_feed *feed)
{
    *feed = (nw_feed){.cluster = cluster, .threads = omp_get_max_threads(), .wanted = -1, .ahead.index = -1};
    nw_outline *outline = &feed->outline;
    nw_status status = is_coordinator(feed) ? nw_model_open(path, &feed->model) : NW_OK;
    if (is_coordinator(feed) && status == NW_OK)
        status = nw_outline_of_model(&feed->model, outline);
    NW_TRY(nw_cluster_agree(cluster, status));
    nw_cluster_broadcast(cluster, &outline->config, sizeof outline->config, 0);
    nw_cluster_broadcast(cluster, outline->outer, sizeof outline->outer, 0);
    if (!is_coordinator(feed))
        outline->blocks = nw_alloc(outline->config.blocks, sizeof *outline->blocks);
    NW_TRY(nw_cluster_agree(cluster, outline->blocks ? NW_OK : NW_FAILED));
    nw_cluster_broadcast(cluster, outline->blocks, outline->config.blocks * (int64_t)sizeof *outline->blocks,
                         0);
    return NW_OK;
}

/* The chore comes first, since it frees memory that the read will take. */
static nw_status run_errand(nw_feed *feed)
{
    nw_chore *chore = feed->chore;
    int64_t wanted = feed->wanted;
    feed->chore = NULL;
    feed->wanted = -1;
    if (chore)
        NW_TRY(chore(feed->chore_context));
    if (wanted < 0)
        return NW_OK;
    nw_block_free(&feed->ahead);
    nw_status status = nw_model_read_block(&feed->model, wanted, &feed->ahead);
    feed->ahead.index = status == NW_OK ? wanted : -1;
    return status;
}

static void *run_in_background(void *context)
{
    nw_feed *feed = context;
    nw_cores_unpin_thread();
    omp_set_num_threads(feed->threads);
    feed->status = run_errand(feed);
    nw_release_free_memory();
    if (feed->status != NW_OK) {
        (void)snprintf(feed->message, sizeof feed->message, "%s", nw_message());
        nw_stop_request(); /* the ranks might otherwise work for an hour before anyone looks */
    }
    return NULL;
}

static nw_status wait_for_errand(nw_feed *feed)
{
    if (!feed->running)
        return NW_OK;
    pthread_join(feed->thread, NULL);
    feed->running = false;
    /* A read that was stopped is simply made again if it is wanted. */
    bool failed = feed->status != NW_OK && feed->status != NW_STOPPED;
    return failed ? nw_fail(feed->status, "%s", feed->message) : NW_OK;
}

nw_status nw_feed_settle(nw_feed *feed)
{
    NW_TRY(wait_for_errand(feed));
    feed->wanted = -1;
    return run_errand(feed);
}

void nw_feed_defer(nw_feed *feed, nw_chore *chore, void *context)
{
    feed->chore = chore;
    feed->chore_context = context;
}

void nw_feed_close(nw_feed *feed)
{
    if (feed->running)
        pthread_join(feed->thread, NULL);
    nw_block_free(&feed->ahead);
    nw_model_close(&feed->model);
    nw_free(feed->outline.blocks);
    *feed = (nw_feed){0};
}

static void send_parts(nw_cluster *cluster, const nw_tensor *tensor)
{
    nw_span parts[NW_TENSOR_PARTS];
    int count = tensor->layout.rows ? nw_tensor_parts(tensor, parts) : 0;
    for (int part = 0; part < count; part++)
        nw_cluster_broadcast(cluster, parts[part].bytes, parts[part].size, 0);
}

nw_status nw_broadcast_tensor(nw_cluster *cluster, nw_status status, nw_tensor *tensor)
{
    NW_TRY(nw_cluster_agree(cluster, status));
    nw_layout layout = tensor->layout;
    nw_cluster_broadcast(cluster, &layout, sizeof layout, 0);
    bool receives = nw_cluster_rank(cluster) != 0 && layout.rows;
    NW_TRY(nw_cluster_agree(cluster, receives ? nw_tensor_alloc(tensor, &layout) : NW_OK));
    send_parts(cluster, tensor);
    return NW_OK;
}

static nw_status take_block(nw_feed *feed, int64_t index, nw_block *block)
{
    NW_TRY(wait_for_errand(feed));
    if (feed->ahead.index != index) {
        feed->wanted = index;
        NW_TRY(run_errand(feed));
    }
    *block = feed->ahead;
    feed->ahead = (nw_block){.index = -1};
    return NW_OK;
}

static nw_status make_room(const nw_feed *feed, int64_t index, nw_block *block)
{
    const nw_layout *layouts = feed->outline.blocks[index].layouts;
    block->index = index;
    for (int slot = 0; slot < NW_SLOTS; slot++)
        if (layouts[slot].rows)
            NW_TRY(nw_tensor_alloc(&block->tensors[slot], &layouts[slot]));
    return NW_OK;
}

nw_status nw_feed_block(nw_feed *feed, int64_t index, int64_t next, nw_block *block)
{
    nw_block_free(block);
    NW_TRY(nw_cluster_agree(feed->cluster, is_coordinator(feed) ? take_block(feed, index, block)
                                                                : make_room(feed, index, block)));
    for (int slot = 0; slot < NW_SLOTS; slot++)
        send_parts(feed->cluster, &block->tensors[slot]);
    if (is_coordinator(feed) && feed->reads_ahead) {
        feed->wanted = next;
        /* If no thread can be had, the errand is run when its result is needed. */
        feed->running = pthread_create(&feed->thread, NULL, run_in_background, feed) == 0;
    }
    return NW_OK;
}

nw_status nw_feed_outer(nw_feed *feed, nw_outer which, int64_t first, int64_t count, nw_tensor *tensor)
{
    nw_tensor_free(tensor);
    nw_status status = nw_feed_settle(feed);
    if (status == NW_OK)
        status = nw_stop_status();
    if (status == NW_OK && is_coordinator(feed) && feed->model.outer[which])
        status = nw_source_read_rows(feed->model.source, feed->model.outer[which], first, count, tensor);
    return nw_broadcast_tensor(feed->cluster, status, tensor);
}
