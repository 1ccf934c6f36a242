install_subdir('parts', install_dir: data_dir / 'jobs')
install_data(
  'experiments',
  'llama-2-7b-prune.yaml',
  'llama-2-7b-vq.yaml',
  'llama-2-13b-prune.yaml',
  'llama-2-13b-vq.yaml',
  'llama-2-70b-prune.yaml',
  'llama-2-70b-vq.yaml',
  'llama-2-70b-vq-refine.yaml',
  'llama-3-8b-prune.yaml',
  'llama-3-8b-vq.yaml',
  'llama-3-8b-vq-refine.yaml',
  'llama-3-70b-prune.yaml',
  'llama-3-70b-vq.yaml',
  'llama-3-70b-vq-refine.yaml',
  install_dir: data_dir / 'jobs')
