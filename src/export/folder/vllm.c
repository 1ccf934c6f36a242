#include "export/folder/vllm.h"

#include "base/numbers.h"
#include "encoding/encoding.h"
#include "encoding/scheme.h"
#include "export/folder/packed.h"

enum { MOST_GPUS = 8, SMALLEST_GROUP = 32, LARGEST_GROUP = 128 };

/* A model this large is commonly split, so a size that fails deserves a warning. */
static const int64_t large_model_bytes = (int64_t)8 << 30;

static nw_short_text described(const nw_layout *layout)
{
    return nw_encoding_of(layout)->describe(layout);
}

/* It makes one layer of the matrices that read a site. True if it warned. */
static bool warn_of_joined(const nw_export_subject *subject, const nw_block_shape *shape, const nw_site *site)
{
    const nw_layout *first = nw_subject_layout(subject, shape->index, site->first_matrix);
    for (int matrix = site->first_matrix + 1; matrix < site->first_matrix + site->matrices; matrix++) {
        const nw_layout *layout = nw_subject_layout(subject, shape->index, matrix);
        if (nw_pack_alike(layout, first))
            continue;
        nw_warn("vLLM cannot run this checkpoint, though transformers can: it joins %s (%s) and %s (%s) in "
                "one layer, so they need the same settings",
                shape->slots[site->first_matrix].name, described(first).text, shape->slots[matrix].name,
                described(layout).text);
        return true;
    }
    return false;
}

/* It cuts the columns of each sublayer's last matrix among the GPUs, and never within a group. Gives the
 * first such matrix that cannot be cut, or NULL. A `group` of 0 stands for each matrix's own. */
static const nw_slot *find_uncut(const nw_export_subject *subject, int64_t gpus, int64_t group)
{
    const nw_model *model = subject->model;
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        for (const nw_site *site = shape->sites; site < shape->sites + shape->site_count; site++) {
            const nw_layout *layout = nw_subject_layout(subject, shape->index, site->first_matrix);
            const bool has_groups =
                layout->encoding == NW_INTEGER || (nw_scheme_of(layout) && nw_scheme_of(layout)->group);
            const bool can_change = layout->encoding == NW_INTEGER || group == 1;
            if (site->feeds_stream && site->matrices > 0 && has_groups &&
                layout->columns % (gpus * (group && can_change ? group : layout->group)) != 0)
                return &shape->slots[site->first_matrix];
        }
    return NULL;
}

/* The powers of two over which the heads can be split, and the groups too, as "1, 2 or 4". */
static nw_short_text list_sizes(const nw_export_subject *subject, int64_t group, int64_t *largest)
{
    const nw_config *config = &subject->model->config;
    nw_short_text list = {"1"};
    *largest = 1;
    for (int64_t gpus = 2;
         gpus <= MOST_GPUS && config->heads % gpus == 0 &&
         (config->kv_heads % gpus == 0 || gpus % config->kv_heads == 0) && !find_uncut(subject, gpus, group);
         gpus *= 2)
        *largest = gpus;
    for (int64_t gpus = 2; gpus <= *largest; gpus *= 2) {
        const size_t used = strlen(list.text);
        (void)snprintf(list.text + used, sizeof list.text - used, "%s%d", gpus == *largest ? " or " : ", ",
                       (int)gpus);
    }
    return list;
}

static void tell_of_gpus(const nw_export_subject *subject)
{
    int64_t largest = 0, by_heads = 0, bytes = 0;
    const nw_short_text sizes = list_sizes(subject, 0, &largest);
    (void)list_sizes(subject, 1, &by_heads);
    if (largest == by_heads) {
        nw_log("in vLLM, the checkpoint's groups allow a --tensor-parallel-size of %s", sizes.text);
        return;
    }
    char remedy[128] = "";
    for (int64_t group = LARGEST_GROUP, best = largest, reached = 0; group >= SMALLEST_GROUP; group /= 2) {
        const nw_short_text others = list_sizes(subject, group, &reached);
        if (reached > best)
            (void)snprintf(remedy, sizeof remedy, "; --group %d allows %s", (int)group, others.text);
        best = nw_max(best, reached);
    }
    const nw_slot *uncut = find_uncut(subject, 2 * largest, 0);
    (void)nw_compressed_tensors_format.size(subject, &bytes);
    (bytes > large_model_bytes ? nw_warn
                               : nw_log)("in vLLM, the checkpoint's groups allow a --tensor-parallel-size of "
                                         "only %s, since each GPU needs whole "
                                         "groups of the %lld columns of %s%s",
                                         sizes.text, (long long)uncut->layout.columns, uncut->name, remedy);
}

void nw_tell_of_vllm(const nw_export_subject *subject)
{
    const nw_model *model = subject->model;
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        for (const nw_site *site = shape->sites; site < shape->sites + shape->site_count; site++)
            if (warn_of_joined(subject, shape, site))
                return;
    tell_of_gpus(subject);
}
