/* The commands that `plan` can plan: each one's name, and its nw_planner. The first is the default. */
#pragma once

/* clang-format off */
#define NW_PLANNED_COMMANDS(ROW) \
    ROW("compress", nw_compress_planner) \
    ROW("quantize", nw_quantize_planner) \
    ROW("distill", nw_distill_planner) \
    ROW("finetune", nw_finetune_planner) \
    ROW("stats", nw_stats_planner) \
    ROW("eval", nw_eval_planner)
/* clang-format on */
