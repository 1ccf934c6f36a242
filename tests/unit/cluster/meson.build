executable('large_messages', 'large_messages.c', dependencies: cluster_dep)
