/* Fitting a distillation into the memory of a rank. All calls are local. */
#pragma once

#include "commands/distill/course.h"
#include "commands/distill/passes.h"

typedef struct {
    int64_t items, floats; /* over all ranks, and of each */
    int64_t resident;      /* how many of a rank's are in memory */
} nw_shelf_size;

typedef struct {
    nw_shelf_size shelves[NW_SHELVES];
    nw_reuse reuse;
} nw_allotment;

/* Of the teacher's sweep and of the training that follows it, with the least reuse. */
nw_needs nw_distilling_needs(const nw_student *student, const nw_extent *extent);

/* Spends what a budget for those needs has left, and brings its peak and its scratch up to date. */
nw_allotment nw_allot(const nw_student *student, const nw_extent *extent, bool limit_was_given,
                      nw_budget *budget);

/* What training adds to a checkpoint. */
int64_t nw_distilling_checkpoint_bytes(const nw_student *student);
