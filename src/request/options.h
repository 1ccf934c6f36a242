/* The commands and their options, as data. Flags, job keys, help, the manual page and completion all come
 * from these two tables. */
#pragma once

#include "base/status.h"

typedef struct nw_request nw_request;

typedef enum {
    NW_COMMAND_QUANTIZE,
    NW_COMMAND_COMPRESS,
    NW_COMMAND_PLAN,
    NW_COMMAND_EVAL,
    NW_COMMAND_FINETUNE,
    NW_COMMAND_DISTILL,
    NW_COMMAND_STATS,
    NW_COMMAND_IMPORT,
    NW_COMMAND_EXPORT,
    NW_COMMAND_INFO,
    NW_COMMAND_REPORT,
    NW_COMMAND_GENERATE,
    NW_COMMAND_TOKENIZE,
    NW_COMMANDS
} nw_command_id;

enum { NW_OPERANDS = 2, NW_NEEDS = 2 };

typedef struct {
    nw_command_id id;
    const char *name;
    const char *operands[NW_OPERANDS]; /* the second may be NULL, or in brackets if it is optional */
    const char *needs[NW_NEEDS][2];    /* of each pair of options, one is required */
    const char *summary, *details;
    bool stoppable; /* it heeds nw_stop_requested */
} nw_command;

typedef enum {
    NW_VALUE_FLAG,     /* bool */
    NW_VALUE_TEXT,     /* const char * */
    NW_VALUE_PATH,     /* const char * */
    NW_VALUE_PATHS,    /* nw_strings; the option may be repeated */
    NW_VALUE_INTEGER,  /* int64_t */
    NW_VALUE_SIZE,     /* int64_t */
    NW_VALUE_REAL,     /* double */
    NW_VALUE_DURATION, /* double */
    NW_VALUE_CHOICE,   /* an enum */
    NW_VALUE_SPARSITY, /* nw_sparsity */
    NW_VALUE_SHARES,   /* nw_shares */
    NW_VALUE_QUANTS,   /* nw_quants; the option may be repeated */
} nw_value_kind;

typedef struct {
    const char *name;
    const char *placeholder; /* NULL for a flag or a choice */
    nw_value_kind kind;
    size_t offset;     /* of its field in nw_request */
    unsigned commands; /* a bit for each nw_command_id that takes it */
    const char *help;
    const char *fallback; /* the default in words, where the field's default means "not given" */
    const char *const *choices;
    double least, most; /* of a number */
    unsigned methods;   /* unless 0, a bit for each nw_method that heeds it */
    bool operand;       /* a job key, but on the command line a position */
    bool flag_only;     /* no job key */
} nw_option;

/* A bit for each row of nw_options. */
__extension__ typedef unsigned __int128 nw_option_set;

extern const nw_command nw_commands[NW_COMMANDS];
/* Ends with a row that has no name. Operand i is row i. */
extern const nw_option nw_options[];

/* The commands that `plan` can plan, and then NULL. */
extern const char *const nw_planned_names[];

/* NULL if there is none of that name. */
const nw_command *nw_command_find(const char *name);
const nw_option *nw_option_find(const char *name);

bool nw_option_applies(const nw_option *option, const nw_command *command);
/* Whether it is part of nw_settings, and so can differ from matrix to matrix. */
bool nw_option_is_setting(const nw_option *option);

static inline nw_option_set nw_option_bit(const nw_option *option)
{
    return (nw_option_set)1 << (option - nw_options);
}

static inline bool nw_option_repeats(const nw_option *option)
{
    return option->kind == NW_VALUE_PATHS || option->kind == NW_VALUE_QUANTS;
}
