/* One YAML document from a file as people save it, within limits that keep a hostile one cheap. */
#pragma once

#include <yaml.h>

#include "base/status.h"

enum {
    NW_YAML_MAX_BYTES = 256 << 10,
    NW_YAML_MAX_DEPTH = 8,
    NW_YAML_MAX_REFERENCES = 256, /* anchors and aliases together */
};

/* On NW_OK, end the document with yaml_document_delete. `encoding` may be NULL. */
nw_status nw_yaml_load(const char *path, const char *encoding, yaml_document_t *document);
