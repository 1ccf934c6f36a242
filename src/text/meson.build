text_sources = files(
  'shares.c',
  'text_memory.c',
  'token_stream.c',
  'window_sample.c',
  'windows.c',
  'documents/byte_stream.c',
  'documents/corpus.c',
  'documents/file_list.c',
  'documents/record.c',
  'documents/table.c',
  'documents/text_file.c',
  'parquet/codecs.c',
  'parquet/column.c',
  'parquet/footer.c',
  'parquet/integers.c',
  'parquet/parquet.c',
  'parquet/thrift.c',
  'parquet/values.c',
  'tasks/task_file.c',
  'tasks/task_items.c',
  'tokenizer/added.c',
  'tokenizer/additions.c',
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
  'tokenizer/tiktoken.c',
  'tokenizer/tokenizer.c',
  'tokenizer/vocabulary.c',
)
# Snappy's own build installs no pkg-config file.
snappy = dependency('snappy', method: 'pkg-config', required: false)
if not snappy.found()
  snappy = cc.find_library('snappy', has_headers: 'snappy-c.h')
endif
text_needs = [parse_dep, zstd, snappy, dependency('liblz4'), dependency('zlib'), dependency('libpcre2-8')]
text_lib = static_library('text', text_sources, dependencies: text_needs)
text_dep = declare_dependency(link_with: text_lib, dependencies: text_needs)
