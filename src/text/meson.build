text_sources = files(
  'token_stream.c',
  'windows.c',
  'documents/byte_stream.c',
  'documents/corpus.c',
  'documents/text_file.c',
  'tasks/task_file.c',
  'tasks/task_items.c',
  'tokenizer/added.c',
  'tokenizer/bpe.c',
  'tokenizer/bpe_parse.c',
  'tokenizer/cuts.c',
  'tokenizer/detokenize.c',
  'tokenizer/encode.c',
  'tokenizer/outline.c',
  'tokenizer/pair_map.c',
  'tokenizer/pattern.c',
  'tokenizer/sentencepiece.c',
  'tokenizer/steps.c',
  'tokenizer/tokenizer.c',
  'tokenizer/vocabulary.c',
)
text_needs = [parse_dep, zstd, dependency('zlib'), dependency('libpcre2-8')]
text_lib = static_library('text', text_sources, dependencies: text_needs)
text_dep = declare_dependency(link_with: text_lib, dependencies: text_needs)
