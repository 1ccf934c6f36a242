#include "model/shape.h"

#include <stdio.h>

#include "model/config/family.h"
#include "model/sublayers/sublayer.h"

/* The sublayers are asked twice: first only to count, and then to fill in the arrays. */
struct nw_describer {
    const nw_config *config;
    nw_block_shape *shape;
    nw_sublayer sublayer;
    int expert;                              /* as in a slot */
    int64_t width;                           /* of the latest site */
    int next_matrix, next_norm, next_vector; /* slots */
};

static nw_layout vector_layout(const nw_config *config, int64_t length)
{
    nw_layout layout = {.dtype = config->dtype, .rows = 1, .columns = length, .is_vector = true};
    return length > 0 ? layout : (nw_layout){0};
}

static void fill_slot(const nw_describer *describer, int index, const char *kind, nw_slot slot)
{
    const nw_family *family = nw_family_of(describer->config);
    if (!describer->shape->slots)
        return;
    (void)snprintf(slot.kind, sizeof slot.kind, "%s", kind);
    const char *module = nw_family_module(family, kind), *mark = strchr(module, '#');
    char numbered[NW_NAME_BYTES / 2];
    if (mark)
        (void)snprintf(numbered, sizeof numbered, "%.*s%d%s", (int)(mark - module), module,
                       describer->expert - 1, mark + 1);
    const bool is_whole = module[0] == '=';
    (void)snprintf(slot.name, sizeof slot.name, "%s%s.%lld.%s%s", family->names->prefix,
                   family->names->blocks, (long long)describer->shape->index,
                   mark ? numbered : module + is_whole,
                   is_whole       ? ""
                   : slot.is_bias ? ".bias"
                                  : ".weight");
    slot.expert = describer->expert;
    describer->shape->slots[index] = slot;
}

static void fill_bias(const nw_describer *describer, int index, const char *kind, int64_t length)
{
    fill_slot(describer, index, kind,
              (nw_slot){.layout = vector_layout(describer->config, length), .bias = -1, .is_bias = true});
}

void nw_describe_site(nw_describer *describer, int64_t width, bool feeds_stream)
{
    nw_block_shape *shape = describer->shape;
    if (shape->sites)
        shape->sites[shape->site_count] =
            (nw_site){.width = width,
                      .offset = shape->features,
                      .sublayer = shape->sublayer_count,
                      .first_matrix = describer->next_matrix,
                      .reads_stream = shape->site_count == describer->sublayer.first_site,
                      .feeds_stream = feeds_stream};
    describer->sublayer.last_site = shape->site_count++;
    describer->width = width;
    shape->features += width;
}

static bool is_always_biased(const nw_family *family, const char *kind)
{
    for (const char *const *biased = family->always_biased; biased && *biased; biased++)
        if (strcmp(*biased, kind) == 0)
            return true;
    return false;
}

void nw_describe_matrix(nw_describer *describer, int role, const char *kind, int64_t rows, bool biased)
{
    const nw_family *family = nw_family_of(describer->config);
    nw_block_shape *shape = describer->shape;
    if (!nw_family_module(family, kind))
        return;
    int slot = describer->sublayer.roles[role] = describer->next_matrix++, bias = shape->matrix_count + slot;
    nw_layout layout = {.dtype = describer->config->dtype,
                        .rows = rows,
                        .columns = describer->width,
                        .transposed = family->names->transposed};
    fill_slot(describer, slot, kind,
              (nw_slot){.layout = layout, .site = shape->site_count - 1, .bias = bias});
    biased |= is_always_biased(family, kind) && !describer->config->drops_usual_biases;
    fill_bias(describer, bias, kind, biased ? rows : 0);
    if (shape->sites)
        shape->sites[shape->site_count - 1].matrices++;
}

void nw_describe_vector(nw_describer *describer, int role, const char *kind, int64_t length)
{
    if (!nw_family_module(nw_family_of(describer->config), kind))
        return;
    int slot = describer->sublayer.roles[role] = describer->next_vector++;
    fill_slot(describer, slot, kind,
              (nw_slot){.layout = vector_layout(describer->config, length), .bias = -1});
}

void nw_describe_router(nw_describer *describer, int role, const char *kind, int64_t rows, int64_t columns)
{
    if (!nw_family_module(nw_family_of(describer->config), kind))
        return;
    nw_layout layout = vector_layout(describer->config, columns);
    if (rows > 0 && columns > 0)
        layout = (nw_layout){.dtype = layout.dtype, .rows = rows, .columns = columns};
    const int slot = describer->sublayer.roles[role] = describer->next_vector++;
    fill_slot(describer, slot, kind,
              (nw_slot){.layout = layout, .bias = -1, .is_bias = rows == 0, .routes = true});
}

void nw_describe_experts(nw_describer *describer)
{
    static const char *const kinds[][NW_EXPERT_MATRICES] = {
        {"ffn_gate_exps", "ffn_up_exps", "ffn_down_exps"},
        {"ffn_gate_shexp", "ffn_up_shexp", "ffn_down_shexp"}};
    const nw_config *config = describer->config;
    nw_block_shape *shape = describer->shape;
    const nw_block_shape before_experts = *shape;
    const nw_sublayer sublayer = describer->sublayer;
    shape->features = 0;
    shape->expert_count = (int)config->mixture.routed + (config->mixture.shared_width > 0);
    for (int expert = 0; expert < shape->expert_count; expert++) {
        const bool shared = expert == config->mixture.routed;
        const int64_t width = shared ? config->mixture.shared_width : config->mixture.width;
        describer->expert = shared ? 0 : expert + 1;
        nw_describe_site(describer, config->hidden, false);
        nw_describe_matrix(describer, 0, kinds[shared][NW_EXPERT_GATE], width, false);
        nw_describe_matrix(describer, 0, kinds[shared][NW_EXPERT_UP], width, false);
        nw_describe_site(describer, width, true);
        nw_describe_matrix(describer, 0, kinds[shared][NW_EXPERT_DOWN], config->hidden, false);
    }
    describer->expert = 0;
    describer->sublayer = sublayer;
    shape->expert_features = shape->features;
    shape->features = before_experts.features;
    shape->site_count = before_experts.site_count;
}

static void describe_sublayer(nw_describer *describer, const nw_sublayer_kind *kind)
{
    const nw_config *config = describer->config;
    nw_block_shape *shape = describer->shape;
    nw_sublayer *sublayer = &describer->sublayer;
    *sublayer = (nw_sublayer){.kind = kind,
                              .mixes_tokens = kind->mixing_flops != NULL,
                              .first_site = shape->site_count,
                              .norm = describer->next_norm};
    memset(sublayer->roles, -1, sizeof sublayer->roles);
    kind->describe(describer, config, shape->index);
    if (shape->site_count == sublayer->first_site)
        return;
    fill_slot(describer, sublayer->norm, kind->norm_kind,
              (nw_slot){.layout = vector_layout(config, config->hidden), .bias = sublayer->norm + 1});
    fill_bias(describer, sublayer->norm + 1, kind->norm_kind,
              config->norm == NW_LAYER_NORM ? config->hidden : 0);
    describer->next_norm += 2;
    sublayer->post_norm = -1;
    if (kind->post_norm_kind && nw_family_module(nw_family_of(config), kind->post_norm_kind)) {
        sublayer->post_norm = describer->next_vector++;
        fill_slot(describer, sublayer->post_norm, kind->post_norm_kind,
                  (nw_slot){.layout = vector_layout(config, config->hidden), .bias = -1});
    }
    shape->sublayers[shape->sublayer_count++] = *sublayer;
}

static void describe_sublayers(nw_describer *describer)
{
    for (const nw_sublayer_kind *const *kind = nw_family_of(describer->config)->sublayers; *kind; kind++)
        describe_sublayer(describer, *kind);
}

nw_status nw_block_describe(const nw_config *config, int64_t index, nw_pool *pool, nw_block_shape *shape)
{
    nw_block_shape counted = {.index = index};
    nw_describer counts = {.config = config, .shape = &counted};
    describe_sublayers(&counts);
    nw_describer filler = {.config = config, .shape = shape, .next_norm = 2 * counts.next_matrix};
    filler.next_vector = filler.next_norm + counts.next_norm;
    *shape = (nw_block_shape){.index = index,
                              .slot_count = filler.next_vector + counts.next_vector,
                              .matrix_count = counts.next_matrix,
                              .non_expert_matrices =
                                  counts.next_matrix - NW_EXPERT_MATRICES * counted.expert_count};
    shape->slots = NW_NEW(pool, nw_slot, shape->slot_count);
    shape->sites = NW_NEW(pool, nw_site, counted.site_count + 2 * counted.expert_count);
    NW_TRY(nw_pool_status(pool));
    describe_sublayers(&filler);
    return NW_OK;
}

int nw_find_slot(const nw_block_shape *shape, const char *kind)
{
    for (int slot = 0; slot < shape->slot_count; slot++)
        if (!shape->slots[slot].is_bias && strcmp(shape->slots[slot].kind, kind) == 0)
            return slot;
    return -1;
}

bool nw_feeds_attention(const nw_block_shape *shape, int matrix)
{
    return strncmp(shape->slots[matrix].kind, "attn_", 5) == 0 && !nw_site_of(shape, matrix)->feeds_stream;
}

nw_tensor_name nw_gguf_name(const nw_slot *slot, int64_t block)
{
    nw_tensor_name name;
    char prefix[32] = "";
    if (block >= 0)
        (void)snprintf(prefix, sizeof prefix, "blk.%lld.", (long long)block);
    (void)snprintf(name.text, sizeof name.text, "%s%s.%s", prefix, slot->kind,
                   slot->is_bias ? "bias" : "weight");
    return name;
}

double nw_flops_at_site(const nw_block_shape *shape, int site, int64_t tokens)
{
    const nw_site *input = &shape->sites[site];
    double rows = 0;
    for (int matrix = input->first_matrix; matrix < input->first_matrix + input->matrices; matrix++)
        rows += (double)shape->slots[matrix].layout.rows;
    return 2 * rows * (double)input->width * (double)tokens;
}

double nw_flops_to_site(const nw_config *config, const nw_block_shape *shape, int site, int64_t tokens)
{
    const nw_sublayer *sublayer = nw_sublayer_of(shape, site);
    bool mixes = shape->sites[site].feeds_stream && sublayer->kind->mixing_flops;
    double flops = mixes ? sublayer->kind->mixing_flops(config, shape->index, tokens) : 0;
    for (int earlier = sublayer->first_site; earlier < site; earlier++)
        flops += nw_flops_at_site(shape, earlier, tokens);
    return flops;
}

double nw_expert_flops(const nw_config *config, const nw_block_shape *shape, int64_t tokens)
{
    const nw_mixture *mixture = &config->mixture;
    const int64_t rows =
        mixture->routed + NW_EXPERT_MATRICES * (mixture->chosen * mixture->width + mixture->shared_width);
    return shape->expert_count ? 2 * (double)rows * (double)config->hidden * (double)tokens : 0;
}

double nw_block_flops(const nw_config *config, const nw_block_shape *shape, int64_t tokens)
{
    double flops = 0;
    for (int sublayer = 0; sublayer < shape->sublayer_count; sublayer++) {
        int site = shape->sublayers[sublayer].last_site;
        flops += nw_flops_to_site(config, shape, site, tokens) + nw_flops_at_site(shape, site, tokens);
    }
    return flops + nw_expert_flops(config, shape, tokens);
}
