/* The sweep: one walk over a model's blocks, holding one block and the hidden states of the windows. A
 * command supplies the step. Calls are collective and agree on their status, unless marked local. */
#pragma once

#include "model/routing.h"
#include "store/job_record.h"
#include "sweep/budget.h"
#include "sweep/checkpoint/checkpoint.h"
#include "sweep/kept_inputs.h"
#include "sweep/loader.h"
#include "sweep/meter.h"
#include "sweep/team_copies.h"

/* A job longer than this is worth an estimate up front. */
#define NW_LONG_SECONDS 120.0

typedef struct nw_sweep nw_sweep;

/* The windows that one --calib gave: to fit or train on, and to judge by. */
typedef struct {
    int64_t windows, held_out;
} nw_text_use;

typedef struct {
    void *self;
    /* Takes sweep->block and the streams from sweep->at to the end of the block. Whenever it reaches a safe
     * point or returns NW_STOPPED, its state and sweep->at must be fit to go on from. */
    nw_status (*run_block)(nw_sweep *sweep, void *self);
    /* Saves or loads the step's own state at sweep->at. This and the next are NULL if it has none. */
    void (*checkpoint)(nw_sweep *sweep, void *self, nw_checkpoint *checkpoint);
    /* Local. Resets the step to the start of a block, after a checkpoint has loaded only in part. */
    void (*reset)(void *self);
    double block_seconds, replay_seconds, back_seconds; /* estimates, for progress */

    /* The rest may be zero. */
    int64_t checkpoint_bytes; /* the most that its own state adds to a checkpoint */
    int64_t shard_bytes;      /* of a block, on average */
    int64_t end_bytes;        /* of what run_end writes */
    bool wants_final_states;  /* the streams are taken through the last block too */
    /* Like run_block, for what follows the blocks, where sweep->at.block is their number. */
    nw_status (*run_end)(nw_sweep *sweep, void *self);
    /* Like run_block, for each block again, from the last to the first, after run_end. */
    nw_status (*run_back)(nw_sweep *sweep, void *self);
    /* Gives every rank the embeddings that one stream starts from, in place of the rows of the model's table
     * that `dense` holds. A stream for which it leaves *own zeroed starts from those. */
    nw_status (*embeddings)(nw_sweep *sweep, void *self, int stream, int64_t first_row,
                            const nw_tensor *dense, nw_tensor *own);
    /* Likewise for the whole table of positions. */
    nw_status (*positions)(void *self, int stream, nw_tensor *own);
} nw_step;

typedef struct {
    int64_t block;
    int64_t stage;     /* the step's own count */
    int64_t window;    /* those before it have been through this stage */
    int64_t replaying; /* the block's shard exists, and only the hidden states are wanted */
    double spent;      /* the share of the block's work that is done */
    bool has_routed;   /* sweep->routed is in use */
    bool backward;     /* the walk is on its way back */
    /* Within a stage: how many experts are done, in their order; and for each stream, how many batches of
     * each expert's outputs it has had added. */
    int32_t experts_done, batches_added[NW_STREAMS][NW_MAX_EXPERTS + 1];
} nw_position;

struct nw_sweep {
    nw_cluster *cluster;
    const nw_sweep_options *options;
    bool coordinates;
    nw_loader loader;
    const nw_model *model; /* the loader's */
    const nw_config *config;

    nw_extent extent;
    int32_t *ids;             /* [windows, length], for free() */
    const int32_t *positions; /* NULL, or the same shape; borrowed */
    /* What a fit multiplies this token by where it starts a sequence, in the first so many windows. */
    struct {
        int32_t id;
        float factor;
        int64_t windows;
    } weighted_bos;
    /* The calibration as the user asked for it, before any window was held out or changed. */
    struct {
        int64_t windows;
        uint64_t hash;        /* on the coordinator */
        nw_text_use *by_text; /* likewise: NULL, or one for each --calib, for free() */
    } picked;
    nw_states streams[NW_STREAMS];
    nw_states
        routed[NW_STREAMS]; /* each token of those as a pass leaves it for the experts, if there are any */
    nw_kept_inputs kept;    /* of the second stream */
    nw_team_copies team_copies;

    /* On the coordinator. */
    const char *checkpoint_path; /* NULL if it keeps none */
    const char *output_path;     /* NULL if it writes no store */
    uint64_t identity;
    nw_job_record *record; /* the store's, or NULL */

    nw_budget budget;
    bool makes_store, resumes;
    int64_t end;                  /* one past the last block to do */
    bool finished[NW_MAX_BLOCKS]; /* the store has the block's shard */
    const nw_step *step;
    nw_block block;
    nw_position at;
    bool unsaved;
    double checkpoint_due;
    nw_meter meter;
};

/* Opens the model. Closing is local, and due even after a failure. */
nw_status nw_sweep_open(nw_sweep *sweep, nw_cluster *cluster, const nw_sweep_options *options,
                        const char *model);
/* For a model that is only scored: see export/served.h. */
nw_status nw_sweep_open_served(nw_sweep *sweep, nw_cluster *cluster, const nw_sweep_options *options,
                               const char *model, const char *original);
void nw_sweep_close(nw_sweep *sweep);

/* Fits sweep->extent into the memory budget, and makes room for the streams. */
nw_status nw_sweep_fit(nw_sweep *sweep, nw_needs needs);
/* Local. Makes states of `token_floats` for each token of so many windows, in memory as far as the budget's
 * resident bytes go. */
nw_status nw_sweep_new_states(nw_sweep *sweep, int64_t windows, int64_t token_floats, nw_states *states);
/* Local. Gives the streams' room back, so that the sweep can be fitted again. */
void nw_sweep_drop_streams(nw_sweep *sweep);

/* Goes on from the checkpoint or else from the embeddings, to the last block that lacks a shard. */
nw_status nw_sweep_run(nw_sweep *sweep, const nw_step *step);

/* Agrees on `status`. If all is well, counts `share` of the block as done, and checkpoints when that is due.
 * Without `doing`, it shows no progress. */
nw_status nw_sweep_safe_point(nw_sweep *sweep, nw_status status, double share, const char *doing);

/* Writes the checkpoint now. The step that the sweep ran must still exist. */
nw_status nw_sweep_save(nw_sweep *sweep);

/* Local. The shape of the block at sweep->at, or of the last one once the walk has ended. */
const nw_block_shape *nw_sweep_shape(const nw_sweep *sweep);

/* Local. Whether anything will use the streams after the current block. */
bool nw_sweep_goes_on(const nw_sweep *sweep);

/* Local. Moves on to the step's next stage. */
void nw_sweep_next_stage(nw_sweep *sweep);
