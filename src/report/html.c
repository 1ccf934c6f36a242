#include "report/html.h"

#include <string.h>

static const char colours[] =
    ":root{color-scheme:light dark;--paper:#f6f7f9;--card:#fff;--ink:#17202b;--soft:#596575;--rule:#e0e4ea;"
    "--accent:#1f63c6;--warn:#9a4a00;--c0:#1f63c6;--c1:#e08600;--c2:#0b9a74;--c3:#d1435b;--c4:#8657c9;"
    "--c5:#38a9db;--c6:#7a6a55;--c7:#8993a1}\n"
    "@media(prefers-color-scheme:dark){:root{--paper:#11151b;--card:#1a2029;--ink:#e6eaf0;--soft:#9ba7b7;"
    "--rule:#2e3744;--accent:#6ea8ff;--warn:#ffb561;--c0:#5c97f5;--c4:#ab86e8;--c6:#b8a58a}}\n"
    ".c0{color:var(--c0)}.c1{color:var(--c1)}.c2{color:var(--c2)}.c3{color:var(--c3)}\n"
    ".c4{color:var(--c4)}.c5{color:var(--c5)}.c6{color:var(--c6)}.c7{color:var(--c7)}\n";

static const char layout[] =
    "*{box-sizing:border-box}\n"
    "body{margin:0 auto;max-width:1120px;padding:32px clamp(12px,3vw,32px);background:var(--paper);"
    "color:var(--ink);font:15px/1.5 system-ui,sans-serif;overflow-wrap:anywhere}\n"
    "h1{margin:0;font-size:clamp(24px,4vw,34px);line-height:1.2}h2{margin:0;font-size:19px}\n"
    "h3{margin:20px 0 8px;font-size:15px}p{margin:4px 0 14px;color:var(--soft)}\n"
    ".brand{margin:0 0 4px;color:var(--accent);font-weight:600}.warning{color:var(--warn);font-weight:600}\n"
    "section,.tiles div{background:var(--card);border:1px solid var(--rule);border-radius:10px}\n"
    "section{margin-top:16px;padding:clamp(12px,2.4vw,22px)}\n"
    ".tiles,.pairs,.pictures{display:grid;gap:12px;margin:0}dd{margin:0}dt{color:var(--soft)}\n"
    ".tiles{grid-template-columns:repeat(auto-fit,minmax(150px,1fr))}.tiles div{padding:12px "
    "clamp(10px,2vw,16px)}\n"
    ".tiles dd{font-size:clamp(20px,3vw,26px);font-weight:650;line-height:1.3}.tiles dt,.pairs "
    "dt{font-size:13px}\n"
    ".pairs{grid-template-columns:repeat(auto-fill,minmax(140px,1fr))}\n"
    ".pictures{grid-template-columns:repeat(4,minmax(0,1fr))}\n"
    "@media(max-width:720px){.pictures{grid-template-columns:repeat(2,minmax(0,1fr))}}\n"
    "figure{margin:0}figcaption,footer{font-size:13px;color:var(--soft)}footer{margin-top:20px}\n"
    "figcaption b{display:block;color:var(--ink)}\n"
    "img{display:block;width:100%;aspect-ratio:1;margin-bottom:6px;border:1px solid var(--rule);"
    "border-radius:6px}img.coarse{image-rendering:pixelated}\n"
    ".scroll{overflow-x:auto}table{width:100%;border-collapse:collapse;font-size:14px;"
    "font-variant-numeric:tabular-nums}\n"
    "th,td{padding:6px 10px;border-bottom:1px solid var(--rule);text-align:right;white-space:nowrap}\n"
    "th{color:var(--soft);font-weight:500}tr>:first-child{padding-left:0;text-align:left}\n"
    "td.bar{width:26%;min-width:90px}.bar i{display:block;height:10px;border-radius:3px;"
    "background:currentColor}\n"
    "summary{cursor:pointer;color:var(--accent)}\n"
    ".legend{display:flex;flex-wrap:wrap;gap:2px 16px;margin:6px 0 "
    "0;padding:0;list-style:none;font-size:13px}\n"
    ".key{display:inline-block;width:10px;height:10px;margin-right:6px;border-radius:3px;"
    "background:currentColor}\n"
    ".plot{height:290px;padding:26px 12px 42px 46px}\n"
    ".plot>svg{display:block;width:100%;height:100%}svg{overflow:visible}\n"
    "svg text{fill:var(--soft);font-size:12px}svg line{stroke:var(--rule)}circle{fill:currentColor}\n"
    "polyline{fill:none;stroke:currentColor;stroke-width:2;stroke-linejoin:round;"
    "vector-effect:non-scaling-stroke}\n"
    "@media(max-width:720px){.crowded circle{fill-opacity:0}.crowded polyline{stroke-width:1.25}}\n";

void nw_html_text(FILE *page, const char *text)
{
    for (const unsigned char *at = (const unsigned char *)text; at && *at; at++) {
        if (strchr("<>&\"'", *at))
            fprintf(page, "&#%d;", *at);
        else if (*at < ' ' || *at == 0x7F)
            fprintf(page, "\\x%02x", *at);
        else
            fputc(*at, page);
    }
}

void nw_html_element(FILE *page, const char *tag, const char *text)
{
    fprintf(page, "<%s>", tag);
    nw_html_text(page, text);
    fprintf(page, "</%s>", tag);
}

void nw_html_section(FILE *page, const char *heading, const char *introduction)
{
    fprintf(page, "<section><h2>%s</h2><p>%s</p>\n", heading, introduction);
}

void nw_html_tile(FILE *page, const char *label, const char *value)
{
    fputs("<div>", page);
    nw_html_element(page, "dt", label);
    nw_html_element(page, "dd", value);
    fputs("</div>\n", page);
}

void nw_html_table(FILE *page, const char *const *headings)
{
    fputs("<div class=\"scroll\"><table><tr>", page);
    for (; *headings; headings++)
        nw_html_element(page, "th", *headings);
    fputs("</tr>\n", page);
}

void nw_html_begin(FILE *page, const char *title)
{
    fputs(NW_PAGE_SIGNATURE "<html lang=\"en\"><head><meta charset=\"utf-8\">\n"
                            "<meta name=\"viewport\" content=\"width=device-width,initial-scale=1\">\n"
                            "<meta http-equiv=\"Content-Security-Policy\" "
                            "content=\"default-src 'none'; style-src 'unsafe-inline'; img-src data:\">\n",
          page);
    nw_html_element(page, "title", title);
    fprintf(page, "\n<style>\n%s%s</style></head>\n<body>\n", colours, layout);
}

void nw_html_end(FILE *page)
{
    fputs("<footer>Made by nowag " NW_VERSION ".</footer>\n</body></html>\n", page);
}
