text_sources = files(
  'added.c',
  'bpe.c',
  'bpe_parse.c',
  'buffer.c',
  'byte_stream.c',
  'corpus.c',
  'cuts.c',
  'decode.c',
  'detokenize.c',
  'encode.c',
  'fields.c',
  'json_scan.c',
  'pair_map.c',
  'pattern.c',
  'steps.c',
  'task_file.c',
  'task_items.c',
  'text_file.c',
  'token_stream.c',
  'tokenizer.c',
  'unicode.c',
  'vocabulary.c',
  'windows.c',
)
text_needs = [base_dep, zstd, dependency('zlib'), dependency('libpcre2-8'), dependency('libutf8proc')]
text_lib = static_library('text', text_sources, dependencies: text_needs)
text_dep = declare_dependency(link_with: text_lib, dependencies: text_needs)
