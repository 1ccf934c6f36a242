/* The regular expressions of a tokenizer.json, on PCRE2. */
#pragma once

#include "parse/unicode.h"

typedef struct nw_pattern nw_pattern;
/* One thread's scratch space, for any pattern. */
typedef struct nw_matcher nw_matcher;

nw_status nw_pattern_compile(nw_text source, bool is_literal, nw_pattern **pattern);
void nw_pattern_free(nw_pattern *pattern);
/* The regular expression as it was given, or NULL for a literal. */
const char *nw_pattern_expression(const nw_pattern *pattern);

/* NULL, with the message set, without memory. */
nw_matcher *nw_matcher_create(void);
void nw_matcher_free(nw_matcher *matcher);

/* The first match that is not empty, at or after `from`. Without one, both ends are text.size. */
nw_status nw_pattern_find(const nw_pattern *pattern, nw_matcher *matcher, nw_text text, int64_t from,
                          int64_t *start, int64_t *end);
