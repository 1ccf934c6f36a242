/* Between an option's value as typed and its field in a request. */
#pragma once

#include "request/options.h"

/* Stores `text`, which is borrowed, in the option's field; a repeatable option gains an item. The message of
 * a refusal starts with "expects", for the caller to say who does. */
nw_status nw_option_assign(const nw_option *option, const char *text, nw_request *request);

typedef struct {
    char text[256];
} nw_option_text;

/* What stands for the value in help: "N", "random|first", or nothing for a flag. */
nw_option_text nw_option_placeholder(const nw_option *option);
/* The default for help, or nothing if there is none to speak of. */
nw_option_text nw_option_default(const nw_option *option);
