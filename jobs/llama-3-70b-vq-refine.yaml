# The setting that we recommend: the paper's format and size, fitted to the full input covariance.
include: llama-3-70b-vq.yaml
output: llama-3-70b-vq-refine
refine: true
schedule: fast
