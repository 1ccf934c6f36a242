/* A name for a process that holds across nodes and reuse of process ids, and whether that process lives. */
#pragma once

#include <stdint.h>

typedef struct {
    uint64_t node;     /* a hash of the host's name, its boot and the namespace of `id` */
    int64_t id, start; /* the start is in clock ticks since boot, or 0 if /proc does not tell */
} nw_process;

typedef enum { NW_PROCESS_UNKNOWN, NW_PROCESS_LIVES, NW_PROCESS_ENDED } nw_process_state;

nw_process nw_process_self(void);

/* Unknown for a process of another node. */
nw_process_state nw_process_probe(const nw_process *process);

/* The Slurm job that this process is part of, or 0. */
int64_t nw_slurm_job(void);
