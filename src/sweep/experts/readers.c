#include "sweep/experts/readers.h"

#include <stdlib.h>
#include <unistd.h>

#include "base/log.h"
#include "base/numbers.h"
#include "export/served.h"
#include "model/weights.h"

/* What a rank finds under the path. A COPY has the same tensors in other files, and is yet to be compared. */
typedef enum { SAME, COPY, ABSENT, DIFFERENT, UNREADABLE } finding;

typedef struct {
    nw_path path;
    nw_source_marks marks;
} description;

static nw_status describe(nw_source *source, description *model)
{
    /* Ranks may start in different folders. */
    const char *path = nw_source_path(source);
    char folder[PATH_MAX] = "";
    model->path = nw_path_join(path[0] != '/' && getcwd(folder, sizeof folder) ? folder : "", path);
    return nw_source_get_marks(source, &model->marks);
}

static finding look(const description *wanted, const nw_config *config, bool is_served, nw_source **source)
{
    nw_source_marks marks;
    nw_status status = is_served ? nw_source_open_served(wanted->path.text, config, source)
                                 : nw_source_open(wanted->path.text, source);
    if (status == NW_OK)
        status = nw_source_get_marks(*source, &marks);
    if (status != NW_OK)
        return status == NW_BAD_INPUT ? ABSENT : UNREADABLE;
    if (marks.tensors != wanted->marks.tensors)
        return DIFFERENT;
    if (marks.files != wanted->marks.files)
        return COPY;
    /* The coordinator checks a shard as it reads the rest of that block, before any rank wants an expert. */
    nw_source_trust_shards(*source);
    return SAME;
}

/* A fingerprint takes many reads, so it is spared where every rank has the coordinator's very files. */
static nw_status compare_copies(nw_cluster *cluster, nw_source *source, finding *own)
{
    int64_t copies = *own == COPY;
    nw_cluster_sum(cluster, &copies, 1);
    if (copies == 0)
        return NW_OK;
    const bool coordinates = nw_cluster_rank(cluster) == 0;
    uint64_t found = 0;
    const nw_status status = coordinates || *own == COPY ? nw_source_fingerprint(source, &found) : NW_OK;
    NW_TRY(nw_cluster_agree(cluster, coordinates || status == NW_STOPPED ? status : NW_OK));
    uint64_t wanted = found;
    nw_cluster_broadcast(cluster, &wanted, sizeof wanted, 0);
    if (*own == COPY)
        *own = status != NW_OK ? UNREADABLE : found == wanted ? SAME : DIFFERENT;
    return NW_OK;
}

typedef struct {
    char text[128];
} host_name;

static host_name own_host(void)
{
    host_name host = {""};
    (void)gethostname(host.text, sizeof host.text - 1);
    return host;
}

/* Names the first rank that found `which`, and counts the others. */
static void warn_of(nw_cluster *cluster, finding own, finding which, const char *path)
{
    const int size = nw_cluster_size(cluster);
    int64_t count = own == which;
    nw_cluster_sum(cluster, &count, 1);
    if (count == 0)
        return;
    double from_end = own == which ? size - nw_cluster_rank(cluster) : 0;
    nw_cluster_max(cluster, &from_end, 1);
    const int first = size - (int)from_end;
    struct {
        host_name host;
        char cause[NW_MESSAGE_BYTES];
    } report = {own_host(), ""};
    (void)snprintf(report.cause, sizeof report.cause, "%s",
                   which == DIFFERENT ? "it is not the model that rank 0 has there" : nw_message());
    nw_cluster_broadcast(cluster, &report, sizeof report, first);
    nw_warn("%lld of %d ranks will not read %s; on rank %d (%s), %s", (long long)count, size, path, first,
            report.host.text, report.cause);
}

nw_status nw_find_readers(nw_cluster *cluster, const nw_model *model, bool is_served, nw_readers *readers)
{
    const int rank = nw_cluster_rank(cluster), size = nw_cluster_size(cluster);
    *readers = (nw_readers){0};
    if (size == 1 || !model->config.mixture.routed)
        return NW_OK;
    description wanted = {0};
    readers->reads = nw_alloc(nw_round_up(size, 8), sizeof *readers->reads);
    NW_TRY(nw_cluster_agree(cluster, !readers->reads ? NW_FAILED
                                     : rank == 0     ? describe(model->source, &wanted)
                                                     : NW_OK));
    nw_cluster_broadcast(cluster, &wanted, sizeof wanted, 0);
    finding own = rank == 0 ? SAME : look(&wanted, &model->config, is_served, &readers->source);
    NW_TRY(compare_copies(cluster, rank == 0 ? model->source : readers->source, &own));
    warn_of(cluster, own, UNREADABLE, wanted.path.text);
    warn_of(cluster, own, DIFFERENT, wanted.path.text);
    if (own != SAME) {
        nw_source_close(readers->source);
        readers->source = NULL;
    }
    nw_release_free_memory();
    readers->reads[rank] = own == SAME;
    nw_cluster_merge(cluster, readers->reads, size);
    int served = 0;
    for (int other = 0; other < size; other++)
        served += !readers->reads[other];
    if (served > 0)
        nw_log("rank 0 sends experts to the %d of %d ranks that do not see %s", served, size,
               wanted.path.text);
    return NW_OK;
}

void nw_readers_close(nw_readers *readers)
{
    nw_source_close(readers->source);
    nw_free(readers->reads);
    *readers = (nw_readers){0};
}

/* The slots are the coordinator's, and fit this rank's source because its tensors are the same. */
static nw_model own_view(const nw_readers *readers, const nw_model *model)
{
    nw_model view = *model;
    view.source = readers->source ? readers->source : model->source;
    return view;
}

nw_status nw_read_own(const nw_readers *readers, const nw_model *model, const nw_slot *slot,
                      nw_tensor *tensor)
{
    const nw_model view = own_view(readers, model);
    const nw_status status = nw_model_read_over(&view, slot, tensor);
    if (status != NW_OK && status != NW_STOPPED && readers->source)
        nw_set_message("on %s: %s", own_host().text, nw_message());
    return status;
}

void nw_expect_own(const nw_readers *readers, const nw_model *model, const nw_slot *slot)
{
    const nw_model view = own_view(readers, model);
    nw_model_expect(&view, slot);
}
