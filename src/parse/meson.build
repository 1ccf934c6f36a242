parse_sources = files(
  'bounded_json.c',
  'buffer.c',
  'charset.c',
  'fields.c',
  'json_pieces.c',
  'json_scan.c',
  'python_json.c',
  'unicode.c',
)
parse_needs = [base_dep, dependency('libutf8proc')]
parse_lib = static_library('parse', parse_sources, dependencies: parse_needs)
parse_dep = declare_dependency(link_with: parse_lib, dependencies: parse_needs)
