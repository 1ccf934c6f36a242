/* The input is a Parquet file, read as a corpus by each kind of column. Text must come out as valid UTF-8,
 * and ids within the vocabulary. */
#include "fuzz.h"
#include "text/documents/corpus.h"

enum { VOCABULARY = 1000, ENOUGH_BYTES = 1 << 16, ENOUGH_READS = 100 };

static void read_column(const char *path, const char *key)
{
    nw_corpus corpus = {.paths = &path, .path_count = 1, .text_key = key};
    nw_corpus_reader reader;
    nw_buffer text = {0};
    nw_tokens *ids = &reader.document.ids;
    nw_status status = nw_corpus_open(&reader, &corpus, VOCABULARY);
    for (int i = 0; i < ENOUGH_READS && status == NW_OK && !reader.has_ended && text.size < ENOUGH_BYTES;
         i++) {
        status = nw_corpus_read(&reader, ENOUGH_BYTES, &text);
        for (; ids->count > 0; ids->count--)
            if (ids->ids[ids->count - 1] < 0 || ids->ids[ids->count - 1] >= VOCABULARY)
                abort();
    }
    if (status == NW_OK && nw_utf8_valid_size(nw_buffer_text(&text)) != text.size)
        abort();
    nw_corpus_close(&reader);
    free(text.bytes);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    const char *path = fuzz_file("parquet", data, size);
    read_column(path, NULL);
    read_column(path, "messages");
    read_column(path, "input_ids");
    return 0;
}
