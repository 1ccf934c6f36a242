/* From text to the token ids of a sweep's windows. */
#pragma once

#include "model/tokenizer.h"
#include "sweep/sweep.h"

enum { NW_DEFAULT_SAMPLES = 128 };

/* Local. The job's --seq-len, or the model's context up to 4096. */
nw_status nw_window_length(const nw_sweep_options *options, const nw_model *model, int64_t *length);

/* Local. Reads windows of `files` with the tokenizer of `model`. *has_bos, unless NULL, says whether the
 * first window starts with the BOS token. */
nw_status nw_read_text_windows(const nw_sweep_options *options, const char *model, nw_strings files,
                               const nw_window_request *request, nw_windows *windows, bool *has_bos);

/* Collective. Gives every rank the coordinator's array of `count` ids, in memory for free(). `status` is the
 * coordinator's from getting it. */
nw_status nw_broadcast_ids(nw_cluster *cluster, nw_status status, int32_t **ids, int64_t count);

/* Local. Refuses an id that the model has no embedding for. */
nw_status nw_check_ids(const nw_sweep *sweep, const int32_t *ids, int64_t count);

typedef enum {
    NW_FITTING,
    NW_FITTING_AND_JUDGING, /* with windows that are held out, which come first */
    NW_TRAINING_AFTER_A_FIT /* the same, but a random pick is drawn again, since a fit has learnt its own
                               windows */
} nw_calibration_use;

/* Collective. Reads the job's calibration windows into sweep->ids, and sets the extent's first stream and its
 * `held_out`. */
nw_status nw_read_calibration(nw_sweep *sweep, nw_calibration_use use);

/* Local. How many windows to hold out beside so many samples, or beside the default if that is 0. */
int64_t nw_held_out_windows(int64_t length, int64_t samples);

/* Local, on the coordinator. Adds what identifies the calibration to a store's settings. */
nw_status nw_note_calibration(const nw_sweep *sweep, json_t *settings);

/* Local, on the coordinator. The windows that nw_read_calibration would read, unsorted, but with so many
 * `samples` (0 for the default) and so many to hold out. The extent has their length. Free windows->ids. */
nw_status nw_peek_at_calibration(const nw_sweep *sweep, nw_calibration_use use, int64_t samples,
                                 int64_t held_out, nw_windows *windows);
