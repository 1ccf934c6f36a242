/* Calibration text that is too poor to stand for what a model will see. The error that a job prints is
 * measured on that same text, so it falls as the text gets worse, and cannot show this. */
#pragma once

#include "base/status.h"

/* Warns of few distinct tokens, of repetition, and of fewer tokens than the widest matrix has `columns`. */
nw_status nw_judge_calibration(const int32_t *ids, int64_t count, int64_t columns);
