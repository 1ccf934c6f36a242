/* From one record of a task file to an item. Private to this folder. */
#pragma once

#include <jansson.h>

#include "text/tasks/task_file.h"

/* Appends an item. Its answer is -1 if the record leaves that to a file of labels. */
nw_status nw_task_add_item(nw_task *task, const json_t *record, const nw_text_file *file);

/* Chooses the columns that any task reads. */
nw_status nw_task_choose_columns(nw_parquet *file);

/* The answer that a label of WinoGrande, RTE or PIQA stands for. */
nw_status nw_task_parse_label(nw_task_kind kind, nw_text label, int64_t *answer);
