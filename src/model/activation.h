/* The middle of an MLP or an expert: activation(gate) * up, or activation(up) in a family without a gate. The
 * products are [gate, up] or [up], each of `width` features. Private to this folder. */
#pragma once

#include "kernels/dense/linear.h"
#include "model/parameters.h"

/* Whether a linear layer can apply it while its result is in the cache, and by which finish. */
bool nw_activation_fuses(const nw_config *config);
nw_linear_finish nw_fused_activation(const nw_config *config);

/* On the calling thread, for products that lie `count` floats apart. `result` may be the first of them. */
void nw_activate_products(const nw_config *config, int64_t count, const float *products, float *result);

/* The same on all threads. */
void nw_activate_panels(const nw_config *config, int64_t tokens, int64_t width, nw_panels products,
                        nw_panels result);

/* From the gradient of the result, replaces the products by their own. along[tokens, in whole panels], unless
 * NULL, receives each token's product of the result and its gradient. */
void nw_activate_panels_backward(const nw_config *config, int64_t tokens, int64_t width, nw_panels gradient,
                                 nw_panels products, float *along);

/* Any activation, on all threads: result = activation(gates) * factors, where `factors` may have no data. The
 * result may replace either. */
void nw_gate_panels(nw_activation activation, int64_t tokens, int64_t width, nw_panels gates,
                    nw_panels factors, nw_panels result);

/* From the result's gradient, sets that of the gates, and turns it into that of the factors. Without factors,
 * the two gradients may be one array. */
void nw_gate_panels_backward(nw_activation activation, int64_t tokens, int64_t width, nw_panels gates,
                             nw_panels factors, nw_panels gradient, nw_panels gate_gradient);
