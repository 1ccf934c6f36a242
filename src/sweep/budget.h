/* Fitting a sweep into the memory of a rank. */
#pragma once

#include "model/model.h"
#include "sweep/options.h"

/* A stream is the hidden states of some windows, as one version of the model gives them. Most sweeps have one
 * or two. More are for compressions that share a calibration, and have as many windows as the second. */
enum { NW_STREAMS = 7 };

/* The size of a sweep. */
typedef struct {
    int ranks, threads;
    int ranks_sharing_memory; /* the fewest ranks that share the memory of any node */
    nw_precision precision;
    int64_t length;              /* tokens in a window */
    int64_t windows[NW_STREAMS]; /* in each stream of hidden states; the first has them all */
    int64_t
        held_out; /* the first so many of every stream are only to judge by, and nothing is fitted to them */
    /* The floats that the step keeps for each token of each stream but the first, in states of its own. It
     * may send them to the experts, beside the token as that stream and the first have it. */
    int64_t kept_floats;
    int64_t shared_floats;  /* more that it keeps for each of those tokens, once for all those streams */
    bool halves_tokens;     /* they go to the experts and back in 16 bits, on one rank as on many */
    int64_t text_bytes;     /* what reading the text took beyond the usual: long records, words and pages */
    bool scratch_in_memory; /* it is a tmpfs, so what would spill is counted as memory */
    /* What `ulimit -v` leaves any rank, or 0 without it. There, a rank pays in full for what it shares. */
    int64_t address_space;
} nw_extent;

/* What the coordinator, which needs the most, holds at its peak besides hidden states and the process itself.
 */
typedef struct {
    int64_t work;
    int64_t read_ahead;  /* more, if it reads ahead; negative if it must not */
    int64_t teams;       /* more, if ranks split into teams */
    int64_t shared;      /* how much less `work` is without what a node's ranks hold once between them */
    int64_t scratch;     /* its files in scratch, besides the streams */
    int64_t kept;        /* more, if it keeps all that it would otherwise work out twice */
    int64_t team_copies; /* more, if it keeps the states that it would otherwise be sent again */
} nw_needs;

typedef struct {
    int64_t limit;                  /* the one given, or less under `ulimit -v` */
    int64_t peak, minimum, scratch; /* bytes on the coordinator */
    int64_t resident_bytes;         /* of states that may be in memory, and that no states have taken yet */
    int64_t kept_bytes;             /* of the needs' `kept` */
    int64_t team_copies_bytes;      /* all of the needs' `team_copies`, or none */
    bool reads_ahead, uses_teams;
} nw_budget;

/* Local. The floats of a token in a stream: its state, and in a model with experts what they read of it,
 * since their outputs are added to the state meanwhile. */
int64_t nw_stream_floats(const nw_config *config);

/* Local. All that the step keeps for each token of the second stream's windows. */
int64_t nw_step_floats(const nw_extent *extent);

/* Local. The bytes of the streams and of the states that the step keeps, over all ranks. */
int64_t nw_states_bytes(const nw_config *config, const nw_extent *extent);

/* Local. What grows with the number of tensors, which is 45,000 in DeepSeek-V3: the records that an open
 * model keeps of them, and those of a store that is written and then described. A budget counts the sweep's
 * own model. */
int64_t nw_model_records_bytes(const nw_model *model);
int64_t nw_store_records_bytes(const nw_model *model);

/* Local. What a process of its own holds while it reads ordinary text. */
int64_t nw_reading_bytes(int64_t vocabulary, int threads);

/* Local. Bytes that a block, or the model's largest block takes in memory, without its experts. */
int64_t nw_block_bytes(const nw_block_shape *shape);
int64_t nw_largest_block_bytes(const nw_model *model);

/* Local. The most columns of any matrix of a block. */
int64_t nw_widest_input(const nw_model *model);

/* Local. Rows of the embedding or the head to handle at a time, which take no more bytes than a block; and
 * the bytes of up to `rows` of them. */
int64_t nw_slice_rows(const nw_model *model, nw_outer table);
int64_t nw_slice_bytes(const nw_model *model, nw_outer table, int64_t rows);

/* Local. Rows to compress at a time: half the weights of the largest matrix, so that a slice takes no more
 * memory than the blocks did. */
int64_t nw_table_slice_rows(const nw_model *model);

/* Local. What the coordinator holds for a moment: a window on its way to a checkpoint, and the copy that
 * transposing a matrix makes. */
int64_t nw_passing_bytes(const nw_model *model, const nw_extent *extent);

/* Local. Of a sweep that only takes its first stream through each block. */
nw_needs nw_forward_needs(const nw_model *model, const nw_extent *extent);

/* Local. Spends `limit` bytes on the work, then on reading ahead, on teams, on hidden states, and on
 * what is kept.
 * NW_BAD_INPUT, with the smallest budget that would do, if the work does not fit.
 *
 * The ranks of a node pool their budgets, so that each bears only its part of what they hold once. A limit
 * that the user gave is pooled only if it is too small otherwise. */
nw_status nw_budget_fit(const nw_model *model, const nw_extent *extent, nw_needs needs, int64_t limit,
                        bool was_given, nw_budget *budget);

/* Local. That refusal alone, for a job that needs `minimum`. */
nw_status nw_check_minimum(const nw_extent *extent, int64_t limit, int64_t minimum);

/* The launcher and the page cache live within a rank's limit too, so its budget is this share of that. */
#define NW_BUDGET_SHARE 0.9

/* Collective. The job's --memory, or else the least that Slurm, the cgroup and the node leave any rank. */
int64_t nw_memory_limit(nw_cluster *cluster, const nw_sweep_options *options);

/* Collective. Sets the extent's `scratch_in_memory` and `address_space`, from the worst placed rank. */
void nw_note_memory_rules(nw_cluster *cluster, const nw_sweep_options *options, nw_extent *extent);
