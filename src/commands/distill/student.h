/* The model under training, spread over the ranks. Its parts are its blocks and then its final norm. Each has
 * a home rank, which keeps it packed as the store has it, with its gains and Adam's state. The two models'
 * heads are kept likewise, in slices. Calls are collective and agree on their status, unless marked local. */
#pragma once

#include "model/divergence.h"
#include "sweep/sweep.h"

/* What lasts through a distillation. Each is an nw_states, so it spills to scratch and fits a checkpoint. */
typedef enum {
    NW_SHELF_GAINS, /* by part, as the next five */
    NW_SHELF_MEANS,
    NW_SHELF_VARIANCES,
    NW_SHELF_BEST, /* the gains that have scored best */
    NW_SHELF_SUMS, /* their gradient over the step so far, as int64_t */
    NW_SHELF_PARTS,
    NW_SHELF_HEADS,      /* by slice */
    NW_SHELF_INPUTS,     /* by block, of this rank's window; every rank has them all */
    NW_SHELF_EMBEDDINGS, /* by window: the student's first states */
    NW_SHELVES
} nw_shelf;

typedef struct {
    const nw_model *models[NW_ROLES_IN_DISTILLING];
    nw_block_shape final_norm;
    int64_t parts, slices, slice_rows;
    int64_t most_gains, most_part_bytes, most_slice_bytes;

    nw_cluster *cluster;
    nw_states shelves[NW_SHELVES];
    /* What was fetched last, whose tensors lie in `bytes`. */
    nw_block part;
    nw_tensor heads[NW_ROLES_IN_DISTILLING];
    char *bytes;
    float *gains; /* [most_gains], for anyone to use between fetches */
} nw_student;

/* Local. Sets what comes before the cluster. The models are borrowed. */
nw_student nw_describe_student(const nw_model *teacher, const nw_model *student);

/* Local. Whether any of its matrices has numbers to train. */
bool nw_can_be_distilled(const nw_model *model);

/* Local. Takes the buffers from `pool`, which may only count. */
void nw_lay_out_student(nw_student *student, nw_pool *pool);

/* Local. */
const nw_block_shape *nw_part_shape(const nw_student *student, int64_t part);
bool nw_is_home(const nw_student *student, int64_t item);

/* Reads the parts and the heads on the coordinator, and takes them to their homes. */
nw_status nw_load_student(nw_student *student);

/* Gives every rank a part, with the gains of that shelf folded in. */
nw_status nw_fetch_part(nw_student *student, int64_t part, nw_shelf gains);
nw_status nw_fetch_heads(nw_student *student, int64_t slice);
