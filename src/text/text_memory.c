#include "text/text_memory.h"

#include "base/log.h"
#include "base/numbers.h"

/* A record's text is in the file's buffer, in the parser's while that doubles, in the value, and in the text
 * that waits for the tokenizer. The size of a value is that of an object's member in jansson. */
enum { RECORD_COPIES = 6, VALUE_BYTES = 160, MEBIBYTE = 1 << 20 };

int64_t nw_text_memory_bytes(const nw_text_memory *memory)
{
    int64_t bytes = 0;
    for (nw_text_part part = 0; part < NW_TEXT_PARTS; part++)
        bytes += memory->peaks[part];
    return bytes;
}

nw_status nw_text_memory_take(nw_text_memory *memory, nw_text_part part, int64_t bytes)
{
    static const char *const names[] = {"its Parquet pages", "so long a record", "so long a word"};
    if (!memory)
        return NW_OK;
    memory->peaks[part] = nw_max(memory->peaks[part], bytes);
    const int64_t needed = memory->fixed + nw_text_memory_bytes(memory);
    /* Ordinary text costs so little that the job's own budget, which knows the smallest that works, judges
     * it. */
    if (needed <= memory->limit || bytes < MEBIBYTE)
        return NW_OK;
    /* What has not been read yet may need more. */
    return nw_fail(
        NW_BAD_INPUT,
        "a memory budget of %s is too small for %s; try --memory %lldM, or run `nowag plan` on this "
        "text without --memory for the smallest that works",
        nw_bytes_text(memory->limit).text, names[part],
        (long long)nw_ceil_div(needed + needed / 3, MEBIBYTE));
}

nw_status nw_text_memory_take_record(nw_text_memory *memory, int64_t text_bytes, int64_t values)
{
    return nw_text_memory_take(memory, NW_TEXT_RECORD, RECORD_COPIES * text_bytes + VALUE_BYTES * values);
}
