/* The frame of the page, and text inside it. Write errors stay in the stream, to be checked once. */
#pragma once

#include <stdio.h>

#include "base/status.h"

/* How every report starts, whatever its version. */
#define NW_PAGE_SIGNATURE "<!DOCTYPE html>\n<!-- nowag report -->\n"

/* Text for an element or a quoted attribute. Control characters are spelt \xNN. NULL writes nothing. */
void nw_html_text(FILE *page, const char *text);

/* <tag>text</tag>; the tag is trusted. */
void nw_html_element(FILE *page, const char *tag, const char *text);

/* Opens a section with a heading and an introduction, both trusted. */
void nw_html_section(FILE *page, const char *heading, const char *introduction);

/* A label and a value, in a list of tiles or pairs. Both are text. */
void nw_html_tile(FILE *page, const char *label, const char *value);

/* Opens a table that scrolls, under headings that end with NULL. */
void nw_html_table(FILE *page, const char *const *headings);

void nw_html_begin(FILE *page, const char *title);
void nw_html_end(FILE *page);
