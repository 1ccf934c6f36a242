#include "model/expert.h"

nw_expert_room nw_expert_room_create(const nw_config *config, int64_t tokens, int threads,
                                     nw_precision precision, nw_pool *pool)
{
    const int64_t padded = nw_round_up(tokens, NW_PANEL), floats = nw_linear_scratch_floats(tokens);
    return (nw_expert_room){
        config->activation,
        precision,
        {NW_NEW(pool, float, floats *threads), floats, threads},
        {NW_NEW(pool, float, padded * config->hidden), config->hidden * NW_PANEL},
        {NW_NEW(pool, float, padded *nw_widest_expert(config)), nw_widest_expert(config) * NW_PANEL}};
}

nw_status nw_expert_forward(const nw_expert_room *room, const nw_expert_pass *pass)
{
    const nw_tensor *matrices = pass->matrices;
    const int64_t hidden = matrices->layout.columns, width = matrices->layout.rows;
    nw_linear linear = {
        .tokens = pass->tokens,
        .input = room->inputs,
        .layers = {{.weights = &matrices[NW_EXPERT_GATE]}, {.weights = &matrices[NW_EXPERT_UP]}},
        .precision = room->precision,
        .finish = NW_LINEAR_GATE,
        .activation = room->activation,
        .output = room->activations};
    nw_panels_gather(pass->tokens, hidden, pass->inputs, room->inputs);
    NW_TRY(nw_linear_run(&linear, &room->scratch));
    if (pass->squares) {
        nw_panels_sum_squares(pass->tokens, hidden, room->inputs, pass->squares);
        nw_panels_sum_squares(pass->tokens, width, room->activations, pass->squares + hidden);
    }
    if (pass->activations)
        nw_panels_to_rows(pass->tokens, width, room->activations, pass->activations);
    linear = (nw_linear){.tokens = pass->tokens,
                         .input = room->activations,
                         .layers = {{.weights = &matrices[NW_EXPERT_DOWN]}},
                         .precision = room->precision,
                         .finish = NW_LINEAR_SCATTER,
                         .scattered = pass->outputs};
    return pass->outputs ? nw_linear_run(&linear, &room->scratch) : NW_OK;
}
