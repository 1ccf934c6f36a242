/* How every call reports its outcome: a status, and one message for the user. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* The values are the program's exit statuses. */
typedef enum { NW_OK = 0, NW_FAILED = 1, NW_BAD_INPUT = 2, NW_STOPPED = 75 } nw_status;

enum { NW_MESSAGE_BYTES = 2048 };

#define NW_PRINTF(format_at) __attribute__((format(printf, format_at, (format_at) + 1)))

/* Sets this thread's message. An argument may be nw_message(), to add context to it. */
void nw_set_message(const char *format, ...) NW_PRINTF(1);
const char *nw_message(void);

/* A copy of the message, to set again after cleaning up, which may itself fail. */
typedef struct {
    char text[NW_MESSAGE_BYTES];
} nw_kept_message;

nw_kept_message nw_keep_message(void);

/* Sets this thread's message and evaluates to `status`. */
#define nw_fail(status, ...) (nw_set_message(__VA_ARGS__), (status))

#define NW_TRY(call)                                                                                         \
    do {                                                                                                     \
        nw_status tried_ = (call);                                                                           \
        if (tried_ != NW_OK)                                                                                 \
            return tried_;                                                                                   \
    } while (0)
