/* The files of the zero-shot tasks, turned into the prompts of lm-evaluation-harness. */
#pragma once

#include "text/documents/file_list.h"
#include "text/documents/text_file.h"

typedef enum { NW_WINOGRANDE, NW_RTE, NW_PIQA, NW_ARC_EASY, NW_ARC_CHALLENGE, NW_TASK_KINDS } nw_task_kind;

/* A context and its continuation: text[start, split) and text[split, end). No context ends in white space. */
typedef struct {
    int64_t start, split, end;
    int64_t characters; /* what acc_norm divides by; 1 where the harness has no acc_norm */
} nw_choice;

typedef struct {
    const char *path; /* one of the task's files */
    nw_text_format format;
    int64_t line;
    int64_t first_choice, choice_count;
    int64_t answer; /* counted from first_choice */
} nw_task_item;

typedef struct {
    nw_task_kind kind;
    const char *path; /* borrowed; a file, a folder or a pattern */
    nw_file_list files;
    nw_buffer text;
    nw_task_item *items;
    int64_t count, capacity;
    struct {
        nw_choice *items;
        int64_t count, capacity;
    } choices;
} nw_task;

const char *nw_task_name(nw_task_kind kind);

/* `argument` is NAME=FILE, and is borrowed. `encoding` is as for nw_decode_bytes. The task is to be freed
 * even after a failure; freeing is harmless on a zeroed struct. */
nw_status nw_task_read(const char *argument, const char *encoding, nw_task *task);
void nw_task_free(nw_task *task);

/* Puts the item's file, and its line or row, before the message. */
nw_status nw_task_blame(const nw_task_item *item, nw_status status);
