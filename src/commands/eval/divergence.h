/* How a KL divergence is spread over windows and tokens, which its mean can hide. */
#pragma once

#include "commands/eval/score.h"

/* Local. From divergences[windows, length] of a text, whose last token in each window is not scored, sets
 * `kl_median_window`, `kl_worst_window` and `kl_p99` in `result`, and `kl_stderr` unless there is one window.
 */
nw_status nw_report_divergence_spread(const nw_sequences *sequences, const float *divergences,
                                      json_t *result);

/* Of a text's windows, which all have targets from this place to the last but one. */
int64_t nw_first_scored(const nw_sequences *sequences);
