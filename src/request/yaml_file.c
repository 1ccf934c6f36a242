#include "request/yaml_file.h"

#include <stdlib.h>
#include <string.h>

#include "base/file.h"
#include "parse/charset.h"

typedef struct {
    int depth, references, documents;
} tally;

static nw_status refuse_syntax(const char *path, const yaml_parser_t *parser)
{
    if (parser->error == YAML_MEMORY_ERROR)
        return nw_fail(NW_FAILED, "%s: out of memory", path);
    if (parser->error == YAML_READER_ERROR)
        return nw_fail(NW_BAD_INPUT, "%s: byte %zu: %s; a job file is YAML text", path,
                       parser->problem_offset, parser->problem);
    return nw_fail(
        NW_BAD_INPUT,
        "%s: line %zu: not valid YAML: %s. Write \"key: value\", indent with spaces, and quote a value "
        "that starts with * or another symbol",
        path, parser->problem_mark.line + 1, parser->problem);
}

static nw_status count_event(const char *path, const yaml_event_t *event, tally *seen)
{
    bool has_content = true;
    switch (event->type) {
    case YAML_DOCUMENT_START_EVENT:
        seen->documents++;
        return NW_OK;
    case YAML_SEQUENCE_END_EVENT:
    case YAML_MAPPING_END_EVENT:
        seen->depth--;
        return NW_OK;
    case YAML_SEQUENCE_START_EVENT:
        seen->depth++;
        seen->references += event->data.sequence_start.anchor != NULL;
        break;
    case YAML_MAPPING_START_EVENT:
        seen->depth++;
        seen->references += event->data.mapping_start.anchor != NULL;
        break;
    case YAML_SCALAR_EVENT:
        seen->references += event->data.scalar.anchor != NULL;
        has_content = event->data.scalar.length > 0;
        break;
    case YAML_ALIAS_EVENT:
        seen->references++;
        break;
    default:
        return NW_OK;
    }
    size_t line = event->start_mark.line + 1;
    if (seen->documents > 1 && has_content)
        return nw_fail(NW_BAD_INPUT, "%s: line %zu: a second YAML document; keep one job in a file", path,
                       line);
    if (seen->depth > NW_YAML_MAX_DEPTH)
        return nw_fail(NW_BAD_INPUT, "%s: line %zu: nesting is over the limit of %d levels", path, line,
                       NW_YAML_MAX_DEPTH);
    if (seen->references > NW_YAML_MAX_REFERENCES)
        return nw_fail(NW_BAD_INPUT, "%s: line %zu: anchors and aliases are over the limit of %d", path, line,
                       NW_YAML_MAX_REFERENCES);
    return NW_OK;
}

/* libyaml's loader takes quadratic time in depth and in anchors, so they are counted first. */
static nw_status check_limits(const char *path, yaml_parser_t *parser)
{
    tally seen = {0};
    nw_status status = NW_OK;
    for (bool ended = false; !ended && status == NW_OK;) {
        yaml_event_t event;
        if (!yaml_parser_parse(parser, &event))
            return refuse_syntax(path, parser);
        ended = event.type == YAML_STREAM_END_EVENT;
        status = count_event(path, &event, &seen);
        yaml_event_delete(&event);
    }
    return status;
}

/* It comes with text copied from a web page, cannot be seen, and makes libyaml blame a later line. */
static void mention_no_break_space(const char *text)
{
    const char *found = strstr(text, ":\xC2\xA0");
    if (!found)
        return;
    size_t line = 1;
    for (; text < found; text++)
        line += *text == '\n';
    nw_set_message("%s. Line %zu has a no-break space after its colon: type a plain one", nw_message(), line);
}

/* Without a document, only checks the limits. */
static nw_status parse(const char *path, const char *text, int64_t size, yaml_document_t *document)
{
    yaml_parser_t parser;
    if (!yaml_parser_initialize(&parser))
        return nw_fail(NW_FAILED, "%s: out of memory", path);
    yaml_parser_set_input_string(&parser, (const unsigned char *)text, (size_t)size);
    nw_status status = NW_OK;
    if (!document)
        status = check_limits(path, &parser);
    else if (!yaml_parser_load(&parser, document))
        status = refuse_syntax(path, &parser);
    if (parser.error == YAML_SCANNER_ERROR || parser.error == YAML_PARSER_ERROR)
        mention_no_break_space(text);
    yaml_parser_delete(&parser);
    return status;
}

nw_status nw_yaml_load(const char *path, const char *encoding, yaml_document_t *document)
{
    char *bytes, *text = NULL;
    int64_t byte_count, size = 0;
    NW_TRY(nw_read_file(path, NW_YAML_MAX_BYTES, &bytes, &byte_count));
    nw_status status = nw_decode_bytes(bytes, byte_count, NULL, path, &text, &size);
    /* --encoding is first of all about the corpus, which need not be saved as the job file is. */
    if (status == NW_BAD_INPUT && encoding)
        status = nw_decode_bytes(bytes, byte_count, encoding, path, &text, &size);
    else if (status == NW_BAD_INPUT)
        nw_set_message("%s, or name its encoding with --encoding", nw_message());
    if (status == NW_OK)
        status = parse(path, text, size, NULL);
    if (status == NW_OK)
        status = parse(path, text, size, document);
    free(text);
    free(bytes);
    return status;
}
