#include "model/shape.h"

#include <stdio.h>

#include "model/config/family.h"
#include "model/residual/residual.h"
#include "model/sublayers/sublayer.h"

/* The sublayers are asked twice: first only to count, and then to fill in the arrays. */
struct nw_describer {
    const nw_config *config;
    nw_block_shape *shape;
    nw_sublayer sublayer;
    int expert;                              /* as in a slot */
    int64_t width;                           /* of the latest site */
    int site_matrices;                       /* that read it */
    int next_matrix, next_norm, next_vector; /* slots */
    int64_t widened_floats, most_widened_floats;
    nw_status status;
};

/* These are faults of a family's row or of a kind of sublayer, and never of a user's model. */
static void require(nw_describer *describer, bool holds, const char *kind, const char *fault)
{
    if (!holds && describer->status == NW_OK)
        describer->status = nw_fail(NW_FAILED, "%s cannot be described: %s %s",
                                    nw_model_type(describer->config), kind, fault);
}

static nw_layout vector_layout(const nw_config *config, int64_t length)
{
    nw_layout layout = {.dtype = config->dtype, .rows = 1, .columns = length, .is_vector = true};
    return length > 0 ? layout : (nw_layout){0};
}

static bool is_named(const nw_describer *describer, const char *kind)
{
    return nw_family_module(nw_family_of(describer->config), kind) != NULL;
}

static void fill_slot(nw_describer *describer, int index, const char *kind, nw_slot slot)
{
    const nw_family *family = nw_family_of(describer->config);
    const char *module = nw_family_module(family, kind);
    require(describer, module, kind, "has no name");
    if (!describer->shape->slots || !module)
        return;
    (void)snprintf(slot.kind, sizeof slot.kind, "%s", kind);
    const char *mark = strchr(module, '#');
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

static void fill_bias(nw_describer *describer, int index, const char *kind, nw_slot_use use, int64_t length)
{
    fill_slot(
        describer, index, kind,
        (nw_slot){
            .use = use, .layout = vector_layout(describer->config, length), .bias = -1, .is_bias = true});
}

static int take_role(nw_describer *describer, int role, const char *kind, int slot)
{
    require(describer, role < NW_MAX_ROLES, kind, "is past NW_MAX_ROLES");
    if (role < NW_MAX_ROLES)
        describer->sublayer.roles[role] = slot;
    return slot;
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
    describer->site_matrices = 0;
    shape->features += width;
}

void nw_describe_site_of_heads(nw_describer *describer, int64_t width)
{
    nw_describe_site(describer, width, false);
    if (describer->shape->sites)
        describer->shape->sites[describer->sublayer.last_site].feeds_heads = true;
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
    require(describer, ++describer->site_matrices <= NW_MAX_LAYERS, kind,
            "is past NW_MAX_LAYERS at its site");
    const int slot = take_role(describer, role, kind, describer->next_matrix++),
              bias = shape->matrix_count + slot;
    nw_layout layout = {.dtype = describer->config->dtype,
                        .rows = rows,
                        .columns = describer->width,
                        .transposed = family->names->transposed};
    fill_slot(
        describer, slot, kind,
        (nw_slot){.use = NW_SLOT_MATRIX, .layout = layout, .site = shape->site_count - 1, .bias = bias});
    biased |= is_always_biased(family, kind) && !describer->config->drops_usual_biases;
    fill_bias(describer, bias, kind, NW_SLOT_MATRIX, biased ? rows : 0);
    if (shape->sites)
        shape->sites[shape->site_count - 1].matrices++;
}

void nw_describe_tensor(nw_describer *describer, int role, nw_exact_tensor tensor)
{
    /* An absent one keeps its slot if it has a name, so that a checkpoint that has it can be told. */
    if (tensor.columns == 0 && !is_named(describer, tensor.kind))
        return;
    nw_layout layout = vector_layout(describer->config, tensor.columns);
    if (tensor.rows > 0 && tensor.columns > 0)
        layout = (nw_layout){.dtype = layout.dtype, .rows = tensor.rows, .columns = tensor.columns};
    describer->widened_floats += nw_round_up(layout.rows * layout.columns, NW_PANEL);
    fill_slot(describer, take_role(describer, role, tensor.kind, describer->next_vector++), tensor.kind,
              (nw_slot){.use = tensor.use, .layout = layout, .bias = -1, .is_bias = tensor.is_bias});
}

void nw_describe_norm(nw_describer *describer, int role, const char *kind, int64_t width)
{
    nw_describe_tensor(describer, role,
                       (nw_exact_tensor){.use = NW_SLOT_NORM, .kind = kind, .columns = width});
}

void nw_describe_experts(nw_describer *describer)
{
    static const char *const kinds[][NW_MAX_EXPERT_MATRICES] = {
        {"ffn_gate_exps", "ffn_up_exps", "ffn_down_exps"},
        {"ffn_gate_shexp", "ffn_up_shexp", "ffn_down_shexp"}};
    const nw_config *config = describer->config;
    const nw_mixture *mixture = &config->mixture;
    nw_block_shape *shape = describer->shape;
    const nw_block_shape before_experts = *shape;
    const nw_sublayer sublayer = describer->sublayer;
    shape->features = 0;
    shape->expert_count = (int)mixture->routed + (mixture->shared_width > 0);
    shape->expert_matrices = nw_expert_matrix_count(config);
    for (int expert = 0; expert < shape->expert_count; expert++) {
        const bool shared = expert == mixture->routed;
        const int64_t inner = shared ? mixture->shared_width : mixture->width,
                      outer = nw_ends_of_expert(config, expert).width;
        describer->expert = shared ? 0 : expert + 1;
        nw_describe_site(describer, outer, false);
        if (config->gated)
            nw_describe_matrix(describer, 0, kinds[shared][0], inner, mixture->biased);
        nw_describe_matrix(describer, 0, kinds[shared][1], inner, mixture->biased);
        nw_describe_site(describer, inner, true);
        nw_describe_matrix(describer, 0, kinds[shared][2], outer, mixture->biased);
    }
    describer->expert = 0;
    describer->sublayer = sublayer;
    shape->expert_features = shape->features;
    shape->features = before_experts.features;
    shape->site_count = before_experts.site_count;
}

static void describe_surroundings(nw_describer *describer, const nw_sublayer_kind *kind)
{
    const nw_config *config = describer->config;
    if (kind->norm_kind && is_named(describer, kind->norm_kind)) {
        const int norm = take_role(describer, NW_ROLE_NORM, kind->norm_kind, describer->next_norm++),
                  bias = take_role(describer, NW_ROLE_NORM_BIAS, kind->norm_kind, describer->next_norm++);
        fill_slot(
            describer, norm, kind->norm_kind,
            (nw_slot){.use = NW_SLOT_NORM, .layout = vector_layout(config, config->hidden), .bias = bias});
        fill_bias(describer, bias, kind->norm_kind, NW_SLOT_NORM,
                  config->norm == NW_LAYER_NORM ? config->hidden : 0);
        describer->widened_floats += 2 * nw_round_up(config->hidden, NW_PANEL);
    }
    if (config->post_norms)
        nw_describe_norm(describer, NW_ROLE_POST_NORM, kind->post_norm_kind, config->hidden);
    nw_connection_tensors connection;
    nw_list_connection(config, kind->mixes_tokens ? "attn" : "ffn", &connection);
    for (int role = 0; role < NW_MIX_ROLES; role++)
        nw_describe_tensor(describer, NW_ROLE_MIX + role, connection.tensors[role]);
}

static void describe_sublayer(nw_describer *describer, const nw_sublayer_kind *kind)
{
    nw_block_shape *shape = describer->shape;
    nw_sublayer *sublayer = &describer->sublayer;
    const bool follows_experts = shape->expert_count > 0;
    *sublayer =
        (nw_sublayer){.kind = kind, .mixes_tokens = kind->mixes_tokens, .first_site = shape->site_count};
    memset(sublayer->roles, -1, sizeof sublayer->roles);
    describer->widened_floats = 0;
    kind->describe(describer, describer->config, shape->index);
    if (shape->site_count == sublayer->first_site)
        return;
    if (!kind->joins_streams)
        describe_surroundings(describer, kind);
    /* The last one may yet get the block's scale. */
    describer->most_widened_floats =
        nw_max(describer->most_widened_floats, describer->widened_floats + NW_PANEL);
    require(describer, shape->site_count <= NW_MAX_SITES, "a sublayer", "is past NW_MAX_SITES");
    require(describer, !follows_experts, "a sublayer", "follows the experts");
    require(describer, shape->sublayer_count < NW_MAX_SUBLAYERS, "a sublayer", "is past NW_MAX_SUBLAYERS");
    if (shape->sublayer_count < NW_MAX_SUBLAYERS)
        shape->sublayers[shape->sublayer_count++] = *sublayer;
}

static nw_status describe_sublayers(nw_describer *describer)
{
    const nw_sublayer_kind *const *kinds = nw_family_of(describer->config)->sublayers;
    nw_block_shape *shape = describer->shape;
    for (int kind = 0; kinds[kind]; kind++) {
        require(describer, kind < NW_MAX_KINDS, "a sublayer", "is past NW_MAX_KINDS");
        describe_sublayer(describer, kinds[kind]);
    }
    require(describer, shape->sublayer_count > 0, "a block", "has no sublayer");
    if (describer->config->scales_blocks && shape->sublayer_count > 0) {
        shape->sublayers[shape->sublayer_count - 1].roles[NW_ROLE_SCALE] = describer->next_vector;
        nw_describe_tensor(describer, NW_ROLE_SCALE,
                           (nw_exact_tensor){NW_SLOT_PARAMETER, "layer_output_scale", .columns = 1});
    }
    return describer->status;
}

nw_status nw_survey_blocks(nw_config *config)
{
    for (int64_t index = 0; index < config->blocks; index++) {
        nw_block_shape counted = {.index = index};
        nw_describer counts = {.config = config, .shape = &counted};
        NW_TRY(describe_sublayers(&counts));
        config->most_sublayers = (int)nw_max(config->most_sublayers, counted.sublayer_count);
        config->most_widened_floats = nw_max(config->most_widened_floats, counts.most_widened_floats);
    }
    return NW_OK;
}

nw_status nw_block_describe(const nw_config *config, int64_t index, nw_pool *pool, nw_block_shape *shape)
{
    nw_block_shape counted = {.index = index};
    nw_describer counts = {.config = config, .shape = &counted};
    NW_TRY(describe_sublayers(&counts));
    nw_describer filler = {.config = config, .shape = shape, .next_norm = 2 * counts.next_matrix};
    filler.next_vector = filler.next_norm + counts.next_norm;
    *shape = (nw_block_shape){.index = index,
                              .slot_count = filler.next_vector + counts.next_vector,
                              .matrix_count = counts.next_matrix,
                              .non_expert_matrices =
                                  counts.next_matrix - counted.expert_matrices * counted.expert_count};
    shape->slots = NW_NEW(pool, nw_slot, shape->slot_count);
    shape->sites = NW_NEW(pool, nw_site, counted.site_count + 2 * counted.expert_count);
    NW_TRY(nw_pool_status(pool));
    return describe_sublayers(&filler);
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
    const nw_site *site = nw_site_of(shape, matrix);
    return shape->sublayers[site->sublayer].mixes_tokens && !site->feeds_stream;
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
    const bool mixes = shape->sites[site].feeds_stream && sublayer->mixes_tokens;
    double flops = mixes ? sublayer->kind->mixing_flops(config, shape->index, tokens) : 0;
    for (int earlier = sublayer->first_site; earlier < site; earlier++)
        flops += nw_flops_at_site(shape, earlier, tokens);
    return flops;
}

double nw_expert_flops(const nw_config *config, const nw_block_shape *shape, int64_t tokens)
{
    const nw_mixture *mixture = &config->mixture;
    const int64_t weights =
        (mixture->routed + (mixture->is_latent ? 2 * mixture->routed_ends.width : 0)) * config->hidden +
        shape->expert_matrices * (mixture->chosen * mixture->width * mixture->routed_ends.width +
                                  mixture->shared_width * mixture->shared_ends.width);
    return shape->expert_count ? 2 * (double)weights * (double)tokens : 0;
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
