/* The chat formats for which we have a Go template. A format is chosen only by the fingerprint (jinja.h) of a
 * template that tests/optin/test_ollama.py has compared with ours, so a match is never a guess. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { NW_MOST_REVISIONS = 4, NW_MOST_PASSAGES = 12, NW_MOST_TEMPLATE_PARTS = 6 };

/* Each list ends with a zero, or where it is full. */
typedef struct {
    const char *name;
    uint64_t fingerprints[NW_MOST_REVISIONS];
    /* The Go variable that holds each passage of the model's template, or NULL if the parts do not use it. */
    const char *passages[NW_MOST_PASSAGES];
    /* Go text, to be joined. It may also use $eos, the tokenizer's EOS token. */
    const char *parts[NW_MOST_TEMPLATE_PARTS];
    const char *stop; /* what ends a turn, or NULL if that is $eos */
    bool starts_with_bos;
} nw_chat_format;

/* NULL if there is none. */
const nw_chat_format *nw_chat_format_for(uint64_t fingerprint);
