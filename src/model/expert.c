#include "model/expert.h"

#include <math.h>

#include "model/activation.h"
#include "model/team.h"

nw_expert nw_expert_of(const nw_block *block, int expert, const nw_tensor *matrices)
{
    const int first = nw_expert_slot(block->shape, expert);
    return (nw_expert){.count = block->shape->expert_matrices,
                       .matrices = matrices ? matrices : &block->tensors[first],
                       .biases = &block->tensors[block->shape->slots[first].bias]};
}

nw_expert_room nw_expert_room_create(const nw_config *config, int64_t tokens, nw_scratch scratch,
                                     nw_precision precision, bool keeps_products, nw_pool *pool)
{
    const int64_t inner = nw_widest_expert(config);
    const bool has_products = keeps_products || !nw_activation_fuses(config);
    return (nw_expert_room){.config = config,
                            .precision = precision,
                            .scratch = scratch,
                            .team = nw_cluster_alone(),
                            .inputs = nw_panels_create(tokens, config->hidden, pool),
                            .products = nw_panels_create(tokens, has_products ? 2 * inner : 0, pool),
                            .activations = nw_panels_create(tokens, inner, pool)};
}

nw_status nw_expert_activate(const nw_expert_room *room, nw_expert expert, int64_t tokens)
{
    const int64_t width = expert.matrices->layout.rows;
    const bool keeps = room->products.data != NULL;
    nw_linear linear = {.tokens = tokens,
                        .input = room->inputs,
                        .precision = room->precision,
                        .finish = keeps ? NW_LINEAR_STORE : nw_fused_activation(room->config),
                        .activation = room->config->activation,
                        .output = keeps ? room->products : room->activations};
    for (int matrix = 0; matrix + 1 < expert.count; matrix++)
        linear.layers[matrix] = (nw_layer){&expert.matrices[matrix], &expert.biases[matrix]};
    NW_TRY(nw_team_gather_panels(room->team, nw_team_run(room->team, &room->scratch, linear), tokens,
                                 (keeps ? expert.count - 1 : 1) * width, linear.output));
    if (keeps)
        nw_activate_panels(room->config, tokens, width, room->products, room->activations);
    return NW_OK;
}

nw_status nw_expert_project(const nw_expert_room *room, nw_expert expert, int64_t tokens,
                            float *const *outputs)
{
    const nw_layer down = {&expert.matrices[expert.count - 1], &expert.biases[expert.count - 1]};
    const nw_linear linear = {.tokens = tokens,
                              .input = room->activations,
                              .layers = {down},
                              .precision = room->precision,
                              .finish = outputs ? NW_LINEAR_SCATTER : NW_LINEAR_STORE,
                              .output = room->inputs,
                              .scattered = outputs};
    return nw_team_gather_panels(room->team, nw_team_run(room->team, &room->scratch, linear), tokens,
                                 down.weights->layout.rows, room->inputs);
}

nw_status nw_expert_forward(const nw_expert_room *room, const nw_expert_pass *pass)
{
    const int64_t outer = pass->expert.matrices->layout.columns, inner = pass->expert.matrices->layout.rows;
    nw_panels_gather(pass->tokens, outer, pass->inputs, room->inputs);
    NW_TRY(nw_expert_activate(room, pass->expert, pass->tokens));
    if (pass->squares) {
        nw_panels_sum_squares(pass->tokens, outer, room->inputs, pass->squares);
        nw_panels_sum_squares(pass->tokens, inner, room->activations, pass->squares + outer);
    }
    if (pass->peaks) {
        pass->peaks[0] = fmax(pass->peaks[0], nw_panels_peak(pass->tokens, outer, room->inputs));
        pass->peaks[1] = fmax(pass->peaks[1], nw_panels_peak(pass->tokens, inner, room->activations));
    }
    if (pass->activations)
        nw_panels_to_rows(pass->tokens, inner, room->activations, pass->activations);
    return pass->outputs ? nw_expert_project(room, pass->expert, pass->tokens, pass->outputs) : NW_OK;
}
