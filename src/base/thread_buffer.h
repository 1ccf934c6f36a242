/* Working room for a kernel that cannot fail, and needs more than belongs on a stack. */
#pragma once

enum { NW_THREAD_BUFFER_BYTES = 352 << 10 };

/* This thread's buffer, 64-byte aligned and with any contents. Give it back before taking it again. If memory
 * has run out, threads take turns with one spare buffer. */
void *nw_thread_buffer_take(void) __attribute__((returns_nonnull, assume_aligned(64)));
void nw_thread_buffer_give_back(const void *buffer);
