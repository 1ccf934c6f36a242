/* The input is a corpus file. Whatever text comes of it must be valid UTF-8. */
#include "text/documents/corpus.h"
#include "fuzz.h"

enum { ENOUGH_BYTES = 1 << 20 };

static void read_as(const char *path, const char *encoding)
{
    nw_corpus corpus = {.paths = &path, .path_count = 1, .encoding = encoding};
    nw_corpus_reader reader;
    nw_buffer text = {0};
    if (nw_corpus_open(&reader, &corpus, 1000) == NW_OK &&
        nw_corpus_read(&reader, ENOUGH_BYTES, &text) == NW_OK &&
        nw_utf8_valid_size(nw_buffer_text(&text)) != text.size)
        abort();
    nw_corpus_close(&reader);
    free(text.bytes);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    const char *path = fuzz_file("corpus", data, size);
    read_as(path, NULL);
    read_as(path, "GB18030");
    return 0;
}
